"""Formulas: undefined values, powers and sizes, and that any text gives a design or an error."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import svgeo
from support import fit_grid, grid_areas
from svgeo import InputError, SvgeoWarning
from svgeo._inputs.formula import Formula, require_full_rank

SHARE = "I(nonwhite74 / births74)"


def fit_sids(counties, term):
    options = {"family": "poisson", "exposure": "births74", "method": "constant", "mse": "naive"}
    return counties.svnef.fit(f"sids74 ~ {term}", **options)


def sids_with(**row_7):
    counties = svgeo.datasets.nc_sids().astype({"sids74": float})
    counties.loc[7, list(row_7)] = list(row_7.values())
    return counties


@pytest.mark.parametrize(
    ("term", "row"),
    [
        (SHARE, {"sids74": 0, "births74": 0, "nonwhite74": 0}),
        (SHARE, {"sids74": 0, "births74": 0, "nonwhite74": 3}),
        ("np.log(births74)", {"sids74": 0, "births74": 0}),
        ("scale(log(births74))", {"sids74": 0, "births74": 0}),
        ("C(nonwhite74 / births74 > 0.3)", {"sids74": 0, "births74": 0, "nonwhite74": 0}),
        ("sqrt(nonwhite74)", {"sids74": np.nan, "nonwhite74": -1}),
        # The row has data, but a share of nothing has no value under any transformation.
        ("I(nonwhite74 / (nonwhite74 + sids74))", {"sids74": 0, "nonwhite74": 0}),
    ],
)
def test_a_row_without_a_value_is_flagged_and_the_rest_are_fitted_as_without_it(term, row):
    counties = sids_with(**row)
    with pytest.warns(SvgeoWarning, match=r"missing covariate in 1 row \(index 7\)"):
        fit = fit_sids(counties, term)
    assert "missing_covariate" in fit.loc[7, "sv_flag"]
    assert np.isnan(fit.loc[7, "sv_estimate"])
    expected = fit_sids(counties.drop(7), term)["sv_estimate"]
    np.testing.assert_allclose(fit["sv_estimate"].drop(7), expected, rtol=1e-9)
    assert np.isfinite(fit.svnef.benchmark()["sv_benchmarked"].drop(7)).all()


@pytest.mark.parametrize(
    "term", ["log(nonwhite74)", "I(births74 / nonwhite74)", "sqrt(nonwhite74 - 1)"]
)
def test_a_transformation_that_fails_on_real_data_is_refused(term):
    counties = sids_with(nonwhite74=0)
    counties.loc[20, ["sids74", "births74", "nonwhite74"]] = 0
    with pytest.raises(InputError, match=r"undefined in 1 row \(index 7\)"):
        fit_sids(counties, term)


def test_an_undefined_response_is_refused_unless_it_is_zero_over_zero():
    areas = grid_areas("gaussian").assign(total=lambda a: a["y"] * a["n"])
    areas.loc[7, ["total", "n"]] = 0
    fit = fit_grid(areas, "gaussian", "I(total / n) ~ x", method="constant")
    assert np.flatnonzero(~fit["sv_sampled"]).tolist() == [7]
    areas.loc[7, "total"] = 1
    with pytest.raises(InputError, match=r"undefined in 1 row \(index 7\)"):
        fit_grid(areas, "gaussian", "I(total / n) ~ x", method="constant")


def test_a_row_to_predict_without_a_value_is_flagged():
    counties = sids_with(births74=0)
    fit = fit_sids(counties[10:], "log(births74)")
    with pytest.warns(SvgeoWarning, match="missing covariate in 1 row"):
        predicted = fit.svnef.predict(counties[:10])
    assert predicted.index[predicted["sv_estimate"].isna()].tolist() == [7]


_random = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {name: _random.normal(size=300) for name in ("y", "a", "b", "c")}
    | {"g": _random.choice(list("pqr"), 300), "h": _random.choice(list("st"), 300)}
    | {"k": _random.integers(0, 10, 300)}
)


def design_of(text):
    formula = Formula(text)
    formula.response(TABLE)
    factors = formula.factors(TABLE, has_data=True)
    formula.learn_levels(factors, np.ones(len(TABLE), bool))
    design, terms, _ = formula.matrix(factors)
    require_full_rank(design, terms)
    return design, terms


@pytest.mark.parametrize(
    "right", ["(a + b + c)**2", "(a + g + h)^(3)", "g / a", "0 + g:h", "a:g:h + b", "(a + b)**6"]
)
def test_the_design_is_that_of_formulaic(right):
    expected = formulaic.model_matrix(right, TABLE)
    np.testing.assert_allclose(design_of(f"y ~ {right}")[0], expected.to_numpy(float))


def test_the_limit_on_terms_is_exact():
    steps = [f"I(a > {cut})" for cut in np.sort(TABLE["a"])[2:202:2]]
    assert len(design_of("y ~ " + " + ".join(steps[:99]))[1]) == 100
    with pytest.raises(InputError, match="it has 101"):
        design_of("y ~ " + " + ".join(steps))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *(
            (f"(a + b + c)**{power}", "positive whole number")
            for power in ["(30 + 30)", "(1 - 1)", "(1 + 1)", "2.5", "b", "2**3"]
        ),
        ("(a + b + c)**0", "cannot be read"),
        ("(a + b + c)**-1", "cannot be read"),
        ("a**(1 - 1)", "positive whole number"),
        ("(a + b + c)^(+60)", "positive whole number"),
        ("(a + b + c)**60", "too many terms"),
        ("a**" + "9" * 400, "too many terms"),
        ("(" * 9 + "a + b" + ")**20" * 9, "too many terms"),
        ("(a + b + c)**60 : .", "too many terms"),
        ("(a + b + c)**6" + ":k" * 200, "too many terms"),
        (":".join(f"C(a > {k / 100})" for k in range(40)), "too many terms"),
        ("(a - a) / b", "no terms to work on"),
        ("(" * 2_000 + "a" + " + b)" * 500 + ")" * 100, "cannot be read"),
        ("I(" + "-" * 4_000 + "a)", "cannot be read|not allowed"),
        ("I(a * 1e200)", "too large"),
        ("I(a * 1e200):I(b * 1e200)", "too large"),
    ],
    ids=lambda text: text[:30],
)
def test_a_formula_that_cannot_be_built_is_refused(right, message):
    with pytest.raises(InputError, match=message):
        design_of(f"y ~ {right}")


ATOMS = [*"abcghk012.", "30", "1e308", "1e999", "2.5", "'p'", "`a`", "``", "z", "True", "None"]
OPERATORS = [*"+-*/:^|~%,<", "**", "//", "==", " %in% ", " in "]
WRAPPERS = ["({})", "I({})", "C({})", "Q({})", "log({})", "scale({})", "{{{}}}", "[{}]", "-{}"]
EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map(" ".join)
        | st.builds(str.format, st.sampled_from(WRAPPERS), inner)
    ),
    max_leaves=8,
)
SCRAMBLED = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *"()[]{}`'\"\\ \n\0", "I(", "C("]))


@settings(max_examples=500)
@given(st.just("y") | EXPRESSIONS, EXPRESSIONS | SCRAMBLED.map("".join) | st.text(max_size=8))
def test_any_formula_gives_a_design_or_an_input_error(left, right):
    for text in (f"y ~ {right}", f"{left} ~ a"):
        try:
            design, terms = design_of(text)
        except InputError:
            continue
        assert design.shape == (len(TABLE), len(terms))
        assert np.isfinite(design).all()
