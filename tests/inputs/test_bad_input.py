"""Bad input is refused with its column, rows, cause and fix; odd but clear input is understood."""

import numpy as np
import pandas as pd
import pytest

import svgeo
from support import fit_grid, grid_areas


def with_value(column, value, family="poisson"):
    areas = grid_areas(family).set_index("name")
    areas[column] = areas[column].astype(object).mask(areas.index == "area 7", value)
    return areas


@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        ("poisson", "y", -1, "'y' is negative"),
        ("poisson", "n", -1, "'n', is negative"),
        ("poisson", "n", 0, "has events but column 'n' is zero"),
        ("poisson", "n", np.nan, "'n' is missing"),
        ("binomial", "y", 1000, "above its trials"),
        ("gaussian", "variance", 0, "'variance' is not positive"),
        ("poisson", "y", "Suppressed", "Suppressed"),
        ("poisson", "y", "<5", "<5"),
        ("poisson", "x", "(X)", r"\(X\)"),
        ("gaussian", "y", -666666666, "666666666"),
        ("gaussian", "x", np.inf, "'x'"),
    ],
)
def test_a_bad_value_is_named(family, column, value, message):
    with pytest.raises(svgeo.SvgeoError, match=message) as caught:
        fit_grid(with_value(column, value, family), family)
    assert "area 7" in str(caught.value)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ X"}, "no column 'X'.*Did you mean 'x'"),
        ({"exposure": "pop"}, "no column 'pop'"),
        ({"exposure": None}, "needs exposure="),
        ({"trials": "n"}, "got exposure= and trials="),
        ({"exposure": [1, 2]}, "100 rows"),
        ({"exposure": pd.Series(1.0, range(50, 150))}, "no value for 50 rows"),
        ({"formula": "y"}, "'~'"),
        ({"formula": "y ~ x +"}, "cannot be read"),
        ({"formula": "y ~ x | half"}, "several parts"),
        ({"formula": "y / n ~ x"}, "one response"),
        ({"formula": "y ~ x + I(2 * x + 1)"}, "collinear with 'x'"),
        ({"formula": "y ~ I(x * 0 + 3)"}, "same value"),
        ({"formula": "y ~ np.log(x)"}, r"log\(x\) is infinite or undefined in \d+ rows"),
        ({"formula": "y ~ C(half, 'north')"}, "no category 'north'"),
        ({"formula": "y ~ " + "*".join(f"I(x+{k})" for k in range(30))}, "too many terms"),
        ({"method": "gwr"}, "'sveb'"),
        ({"kernel": "box"}, "'bisquare'"),
        ({"bandwidth": -1}, "positive"),
        ({"bandwidth": 10, "method": "car"}, "takes no bandwidth"),
        ({"bandwidth": 7.5, "adaptive": True}, "whole number"),
        ({"bandwidth": 500, "adaptive": True}, "more than the 100 sampled"),
        ({"n_boot": 10**9}, "n_boot.*100,000"),
        ({"level": 95}, "between 0 and 1"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"coords": "x"}, "pair of column names"),
        ({"client": "localhost"}, "Client"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(svgeo.InputError, match=message):
        fit_grid(grid_areas(), **options)


@pytest.mark.parametrize("rows", [0, 4])
def test_too_few_sampled_areas(rows):
    with pytest.raises(svgeo.InputError, match=f"Too few sampled areas: {rows} of"):
        fit_grid(grid_areas().head(rows))


def test_one_category_for_each_area_is_refused():
    with pytest.raises(svgeo.InputError, match=r"with C\(name\) it has 3,025.*limit is 100"):
        fit_grid(grid_areas(side=55), formula="y ~ C(name)")


def test_too_many_areas_are_refused(monkeypatch):
    monkeypatch.setattr("svgeo._inputs.rows.MAX_AREAS", 99)
    with pytest.raises(svgeo.InputError, match="100 rows, and the limit is 99"):
        fit_grid(grid_areas())


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(open('made', 'w'))",
        "{open('made', 'w')}",
        "np.save('made', x)",
        "x.to_csv('made')",
        "I(x.real)",
        "I([v for v in x])",
        "C(half, open('made', 'w'))",
        "I(9 ** 9 ** 9 ** 9)",
    ],
)
def test_a_formula_runs_no_code_whether_typed_or_stored(term, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(svgeo.InputError, match="not allowed|infinite"):
        fit_grid(grid_areas(), formula=f"y ~ {term}")
    fit = fit.assign(x=1.0, half="a")
    fit.attrs["svnef"]["model"]["formula"] = f"cases ~ {term}"
    with pytest.raises(svgeo.InputError, match="not allowed|infinite"):
        fit.svnef.benchmark()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("key", ["size_argument", "fingerprint", "on_earth"])
def test_a_damaged_record_is_reported(fit, key):
    del fit.attrs["svnef"]["inputs"][key]
    with pytest.raises(svgeo.InputError, match="damaged"):
        fit.svnef.benchmark()


@pytest.mark.parametrize(
    ("family", "base"), [("poisson", 1), ("poisson", 100_000), ("binomial", 1), ("binomial", 100)]
)
def test_a_rate_in_place_of_a_count_is_refused(family, base):
    areas = grid_areas(family)
    with pytest.raises(svgeo.InputError, match="looks like a rate.*multiply it by column 'n'"):
        fit_grid(areas.assign(y=base * areas["y"] / areas["n"]), family)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_fractional_counts_get_one_warning(family):
    areas = grid_areas(family)
    with pytest.warns(svgeo.SvgeoWarning, match="fractional counts") as caught:
        fit = fit_grid(areas.assign(y=areas["y"] / 3, n=areas["n"] * 3), family)
    assert len(caught) == 1
    assert "fractional counts" in str(fit.svnef.summary())


@pytest.mark.parametrize("dtype", [str, object, "Float64", "double[pyarrow]", "string[pyarrow]"])
def test_dtypes_give_the_clean_result(dtype):
    areas = grid_areas()
    other = areas.astype(dict.fromkeys(["y", "x", "n"], dtype))
    np.testing.assert_allclose(fit_grid(other)["sv_mse"], fit_grid(areas)["sv_mse"], rtol=1e-6)


def test_spellings_of_one_dummy_agree():
    areas = grid_areas().rename(columns={"x": "densité 2020"})
    areas = areas.assign(flag=areas["half"] == "west", kind=areas["half"].astype("category"))
    areas["nullable"], areas["code"] = areas["flag"].astype("boolean"), areas["flag"] * 1.0 + 1
    terms = ["half", "flag", "kind", "nullable", "C(code)", "I(half == 'west')", "C(half, 'west')"]
    fits = [fit_grid(areas, formula=f"y ~ `densité 2020` + {t}", method="constant") for t in terms]
    for fit in fits:
        np.testing.assert_allclose(fit["sv_estimate"], fits[1]["sv_estimate"], rtol=1e-7)
    assert {"sv_beta_densite_2020", "sv_beta_half_west"} <= set(fits[0])
    np.testing.assert_allclose(fits[-1]["sv_beta_half_east"], -fits[0]["sv_beta_half_west"])


def test_terms_never_share_a_column():
    areas = grid_areas()
    areas = areas.assign(X=areas["x"] ** 2, nu=areas["x"] ** 3, intercept=areas.index % 7)
    model = fit_grid(areas, formula="y ~ x + X + nu + intercept", method="constant").svnef.model
    assert list(model.terms.values()) == ["intercept", "x", "X_2", "nu", "intercept_2"]
    assert len(model.constant) == 6


@pytest.mark.parametrize("name", ["población", "\N{MICRO SIGN}g", "m\N{SUPERSCRIPT TWO} total"])
def test_names_beyond_ascii(name):
    areas, written = grid_areas(), f"`{name}`" if " " in name else name
    expected = fit_grid(areas, formula="y ~ np.abs(x)", method="constant")
    found = fit_grid(
        areas.rename(columns={"x": name}), formula=f"y ~ np.abs({written})", method="constant"
    )
    assert found["sv_estimate"].equals(expected["sv_estimate"])
