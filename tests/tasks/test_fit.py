"""What ``fit`` and ``predict`` promise: columns, invariance, seeds, the record."""

import dataclasses
import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal.graph import Graph
from scipy import stats

import svgeo
from support import FAMILIES, METHODS, fit_grid, grid_areas

SCOTTISH = {"family": "poisson", "exposure": "expected"}
RESULTS = ["sv_estimate", "sv_mse", "sv_lower", "sv_upper", "sv_shrinkage"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_results_are_coherent_and_the_input_is_untouched(family, method):
    areas = grid_areas(family)
    areas["y"] = areas["y"].mask(areas.index % 9 == 0)
    before = areas.copy()
    fit = fit_grid(areas, family, method=method)
    assert_geodataframe_equal(areas, before)
    assert areas.attrs == {}
    assert type(fit) is gpd.GeoDataFrame
    assert_geodataframe_equal(fit[areas.columns], areas)
    json.dumps(fit.attrs, allow_nan=False)

    sampled, estimate = fit["sv_sampled"], fit["sv_estimate"]
    assert (sampled == areas["y"].notna()).all()
    assert (fit["sv_flag"].str.contains("non_sampled") == ~sampled).all()
    assert (fit["sv_mse"] > 0).all()
    assert ((fit["sv_lower"] < estimate) & (estimate < fit["sv_upper"])).all()
    assert family == "gaussian" or fit["sv_lower"].min() >= 0
    assert family != "binomial" or fit["sv_upper"].max() <= 1
    np.testing.assert_allclose(fit["sv_cv"], fit["sv_mse"] ** 0.5 / estimate.abs())
    weight = fit["sv_shrinkage"]
    blend = weight * fit["sv_prior_mean"] + (1 - weight) * fit["sv_direct"].fillna(0)
    np.testing.assert_allclose(
        estimate, blend, rtol=0.06 if method == "car" else 1e-9, atol=0.03 * (method == "car")
    )
    assert areas["truth"].between(fit["sv_lower"], fit["sv_upper"]).mean() > 0.85
    errors = fit.loc[sampled, ["sv_estimate", "sv_direct"]].sub(areas["truth"], axis=0) ** 2
    assert errors["sv_estimate"].mean() < errors["sv_direct"].mean()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("epsg", [4326, 3857])
def test_crs_does_not_matter(scotland, method, epsg):
    options = SCOTTISH | {"method": method, "mse": "naive"}
    expected = scotland.svnef.fit("cases ~ aff", **options)["sv_estimate"]
    found = scotland.to_crs(epsg).svnef.fit("cases ~ aff", **options)["sv_estimate"]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@settings(max_examples=24)
@given(
    seed=st.integers(0, 1000),
    family=st.sampled_from(FAMILIES),
    method=st.sampled_from(METHODS),
    unit=st.sampled_from([1e-6, 0.37, 1e5]),
    epsg=st.sampled_from([32632, 4326, 3035]),
)
def test_order_index_units_and_crs_do_not_matter(seed, family, method, unit, epsg):
    areas = grid_areas(family, side=7, seed=seed)
    expected = fit_grid(areas, family, method=method, mse="naive")
    order = np.random.default_rng(seed).permutation(len(areas))
    other = areas.iloc[order].to_crs(epsg).set_axis(list("aabbcde" * 7))
    other["x"] = (other["x"] + 50) * unit
    if family == "poisson":
        other["n"] = other["n"] / unit
    elif family == "gaussian":
        other["y"], other["variance"] = other["y"] * unit, other["variance"] * unit**2
    found = fit_grid(other, family, method=method, mse="naive")
    assert found.index.equals(other.index)
    scale = 1 if family == "binomial" else unit
    for column in ("sv_estimate", "sv_upper"):
        np.testing.assert_allclose(found[column] / scale, expected[column][order], atol=2e-4)


def test_the_bootstrap_ignores_order_and_units(scotland, fit):
    other = scotland.sample(frac=1, random_state=0).assign(expected=lambda f: f["expected"] * 100)
    found = other.svnef.fit("cases ~ aff", **SCOTTISH).sort_index()
    np.testing.assert_allclose(found["sv_mse"] * 100**2, fit["sv_mse"], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("approximate", [False, True])
def test_one_seed_gives_one_result_for_any_n_jobs(method, approximate):
    areas = grid_areas(side=24)
    one, three = (fit_grid(areas, method=method, approximate=approximate, n_jobs=n) for n in (1, 3))
    pd.testing.assert_frame_equal(one, three, check_exact=True)


def test_another_seed_moves_only_the_mse(scotland, fit):
    other = scotland.svnef.fit("cases ~ aff", **SCOTTISH, seed=1)
    assert other["sv_estimate"].equals(fit["sv_estimate"])
    assert not other["sv_mse"].equals(fit["sv_mse"])


def test_a_near_zero_bootstrap_mse_is_corrected_and_flagged():
    fits = [fit_grid(grid_areas(seed=seed), n_boot=1, bandwidth=15) for seed in range(3)]
    assert any(fit["sv_flag"].str.contains("mse_corrected").any() for fit in fits)
    assert all((fit["sv_mse"] > 0).all() for fit in fits)


def test_se_and_moe_are_other_spellings_of_the_variance():
    areas = grid_areas("gaussian")
    error = areas["variance"] ** 0.5
    expected = fit_grid(areas, "gaussian")[RESULTS]
    for size in (
        {"se": error.iloc[::-1]},
        {"moe": (error * stats.norm.ppf(0.95)).to_numpy()},
        {"moe": list(error * stats.norm.ppf(0.975)), "moe_level": 0.95},
    ):
        found = areas.svnef.fit("y ~ x", family="GAUSSIAN", n_boot=30, **size)
        np.testing.assert_allclose(found[RESULTS], expected, rtol=1e-6)


def test_the_constant_model_is_a_candidate():
    bandwidths = [
        fit_grid(grid_areas(seed=seed, trend=0), mse="naive").svnef.model.bandwidth
        for seed in range(8)
    ]
    assert np.inf in bandwidths
    assert np.isfinite(fit_grid(grid_areas(trend=2), mse="naive").svnef.model.bandwidth)


@pytest.mark.parametrize(
    "options", [{"kernel": "exponential"}, {"kernel": "bisquare", "adaptive": True}]
)
def test_the_search_finds_the_best_of_a_fine_scan(scotland, options):
    options = SCOTTISH | options | {"mse": "naive"}
    chosen = scotland.svnef.fit("cases ~ aff", **options).svnef.model
    scan = np.unique(np.rint(np.geomspace(20, 56, 15)))
    fits = (scotland.svnef.fit("cases ~ aff", bandwidth=b, **options) for b in scan)
    assert chosen.cv_score > max(fit.svnef.model.cv_score for fit in fits) - 0.3


def test_a_refit_replaces_its_own_columns_only(fit):
    fit = fit.svnef.exceedance(1).assign(sv_notes="mine", sv_beta_mine=1.0)
    second = fit.svnef.fit("cases ~ 1", **SCOTTISH, prefix="flat_", mse="naive")
    merged = second.merge(pd.DataFrame({"name": fit["name"]}))
    for frame in (second, merged):
        again = frame.svnef.fit("cases ~ 1", **SCOTTISH, mse="naive")
        assert {"sv_notes", "sv_beta_mine", "flat_estimate"} <= set(again)
        assert not {"sv_beta_aff", "sv_se_aff", "sv_exceedance"} & set(again)
        assert again["sv_estimate"].equals(again["flat_estimate"])


def test_a_users_column_is_never_overwritten(scotland, fit):
    with pytest.raises(svgeo.InputError, match="'sv_estimate'.*prefix="):
        scotland.assign(sv_estimate=1).svnef.fit("cases ~ aff", **SCOTTISH)
    with pytest.raises(svgeo.InputError, match="sv_exceedance"):
        fit.assign(sv_exceedance="mine").svnef.exceedance(1)
    with pytest.raises(svgeo.InputError, match="'sv_prior_mean', which its own results"):
        fit.svnef.fit("cases ~ sv_prior_mean", **SCOTTISH)


def test_the_model_is_frozen(fit, scotland):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.svnef.model.bandwidth = 1
    with pytest.raises(TypeError):
        fit.svnef.model.constant["nu"] = 1
    with pytest.raises(svgeo.InputError, match="Call svnef.fit"):
        scotland.svnef.summary()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_predict_agrees_with_non_sampled_rows(family, method):
    areas = grid_areas(family)
    held = areas.index % 11 == 3
    options = {"formula": "y ~ scale(x) + half", "method": method}
    inside = fit_grid(areas.assign(y=areas["y"].mask(held)), family, **options)[held]
    fit = fit_grid(areas[~held], family, **options)
    predicted = fit.iloc[::-1].svnef.predict(areas[held].drop(columns=["y", "n"]).to_crs(4326))
    assert predicted.crs == 4326
    # The CAR field is rebuilt when areas leave the map; the other methods are unaffected.
    tolerance = 0.25 if method == "car" else 1e-4
    gap = (predicted["sv_estimate"] - inside["sv_estimate"]) / inside["sv_posterior_sd"]
    assert gap.abs().max() < tolerance
    np.testing.assert_allclose(predicted["sv_rmse"], inside["sv_rmse"], rtol=tolerance)
    np.testing.assert_allclose(predicted.svnef.exceedance("sv_upper")["sv_exceedance"], 0.025)


def test_zero_trials_with_zero_count_is_non_sampled():
    areas = grid_areas("binomial")
    as_missing = fit_grid(areas.assign(y=areas["y"].mask(areas.index == 4)), "binomial")
    areas.loc[4, ["y", "n"]] = 0
    np.testing.assert_array_equal(fit_grid(areas, "binomial")[RESULTS], as_missing[RESULTS])


def test_a_refit_finds_inputs_that_were_not_columns(scotland):
    points = scotland.representative_point().to_crs(4326)
    fit = scotland.svnef.fit(
        "cases ~ aff", family="poisson", exposure=scotland["expected"].to_numpy(), coords=points
    )
    moved = fit.drop(columns="expected").sort_values("name").to_crs(3857)
    found = moved.svnef.benchmark(n_boot=10).sort_index()
    np.testing.assert_allclose(
        found["sv_excess_mse"], fit.svnef.benchmark(n_boot=10)["sv_excess_mse"]
    )


@pytest.mark.parametrize("distance", ["earth", "planar", "standardized"])
def test_a_refit_accepts_sorting_and_reprojection(scotland, distance):
    fit = scotland.svnef.fit("cases ~ aff", **SCOTTISH, distance=distance, mse="naive")
    found = fit.sort_values("name").to_crs(4326).svnef.diagnostics(by_area=True).sort_index()
    expected = fit.svnef.diagnostics(by_area=True)
    np.testing.assert_allclose(found["residual"], expected["residual"], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.iloc[1:], "had 56 rows and now has 55"),
        (lambda f: f.assign(cases=f["cases"] + (f.index == 3)), "'cases' differ"),
        (lambda f: f.assign(aff=f["aff"].to_numpy()[::-1]), "moved between rows"),
        (lambda f: f.drop(columns="aff"), "no column 'aff'"),
        (lambda f: f.set_geometry(f.geometry.values[::-1]), "locations differ"),
    ],
)
def test_a_refit_says_what_changed(fit, change, message):
    with pytest.raises(svgeo.InputError, match=f"changed since the fit.*{message}"):
        change(fit).svnef.benchmark()


@pytest.mark.parametrize("method", ["car", "multiscale"])
def test_a_users_graph_is_matched_by_index(method):
    areas = grid_areas().set_index("name")
    queen, rook = (Graph.build_contiguity(areas, rook=flag) for flag in (False, True))
    default, shuffled = fit_grid(areas, method=method), areas.sample(frac=1, random_state=0)
    same = fit_grid(shuffled, method=method, graph=queen).loc[areas.index]
    np.testing.assert_allclose(same["sv_estimate"], default["sv_estimate"], rtol=1e-6)
    other = fit_grid(areas, method=method, graph=rook)
    assert not np.allclose(other["sv_estimate"], default["sv_estimate"], rtol=1e-5)
    assert other.svnef.predict(areas.head(2), graph=rook)["sv_estimate"].notna().all()
    assert len(other.iloc[::-1].svnef.plot_diagnostics("qq", graph=rook).axes) == 1
    for wrong in (None, queen):
        with pytest.raises(svgeo.InputError, match="same graph="):
            other.svnef.predict(areas.head(2), graph=wrong)
    with pytest.raises(svgeo.InputError, match="graph= lacks 100 rows"):
        fit_grid(areas.reset_index(), method=method, graph=rook)
