"""The variation test, exceedance, compare, diagnostics and the summary."""

import esda
import numpy as np
import pytest
from libpysal.weights import Queen
from mgwr.gwr import GWR
from scipy import stats

import real_data
from support import FAMILIES, METHODS, fit_grid, grid_areas, shared_file
from svgeo._engine.runner import Runner
from svgeo._inputs.model_input import model_input
from svgeo._model.inference.thinning import Study, thinning_errors
from svgeo._results.restore import restore_inputs


def test_the_statistic_is_the_papers(fit):
    result = fit.svnef.test_variation(n_boot=19)
    assert result.index.tolist() == ["intercept", "aff", "nu"]
    bounded = 1 / (1 + fit["expected"].median() / fit["sv_nu"])
    expected = [
        np.cov(values, aweights=fit["expected"], ddof=0)
        for values in (fit["sv_beta_intercept"], fit["sv_beta_aff"], bounded)
    ]
    np.testing.assert_allclose(result["statistic"], expected, rtol=2e-3)
    assert result["p_value"].between(0.05, 1).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_strongly_varying_slope_is_found(family):
    fit = fit_grid(grid_areas(family, side=7, trend=3), family, mse="naive")
    one, two = (fit.svnef.test_variation(n_boot=39, n_jobs=n) for n in (1, 2))
    assert one.loc["x", "p_value"] <= 0.05
    assert one.equals(two)


def test_p_values_are_uniform_under_a_constant_model():
    fits = [
        fit_grid(grid_areas(side=6, seed=s, trend=0), bandwidth=25, seed=s, mse="naive")
        for s in range(120)
    ]
    p = np.array([fit.svnef.test_variation(n_boot=19)["p_value"] for fit in fits])
    np.testing.assert_allclose(p[:, :2].mean(axis=0), 0.525, atol=0.08)


def test_no_variation_is_reported_where_the_constant_model_wins():
    areas = grid_areas()
    result = fit_grid(areas.assign(y=areas["n"]), method="constant").svnef.test_variation()
    assert result.to_numpy().tolist() == [[0, 1]] * 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_exceedance_and_intervals_share_a_distribution(family, method):
    fit = fit_grid(grid_areas(family, side=6), family, method=method, level=0.8).iloc[5:]
    np.testing.assert_allclose(fit.svnef.exceedance("sv_lower")["sv_exceedance"], 0.9, atol=1e-9)
    np.testing.assert_allclose(fit.svnef.exceedance("sv_upper")["sv_exceedance"], 0.1, atol=1e-9)
    assert (fit.svnef.exceedance(-99)["sv_exceedance"] == 1).all()


def test_with_many_areas_exceedance_is_the_conjugate_posteriors():
    fit = fit_grid(grid_areas(side=50, trend=0), method="constant", mse="naive")
    law = stats.gamma(
        fit["y"] + fit["sv_nu"] * fit["sv_prior_mean"], scale=1 / (fit["n"] + fit["sv_nu"])
    )
    np.testing.assert_allclose(fit.svnef.exceedance(0.6)["sv_exceedance"], law.sf(0.6), atol=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_thinning_estimates_the_true_error(family):
    fit = fit_grid(grid_areas(family, side=40), family, method="constant", mse="naive")
    study = Study(
        *model_input(fit, restore_inputs(fit)), {"flat": lambda *_: np.full(1600, 0.3)}, 0.3, 0
    )
    truth = fit["truth"]
    variance = {"poisson": truth, "binomial": truth * (1 - truth), "gaussian": 1}[family]
    expected = [
        np.average(e, weights=fit["n"]) for e in (variance / (0.3 * fit["n"]), (truth - 0.3) ** 2)
    ]
    np.testing.assert_allclose(thinning_errors(study, 10, Runner()).total, expected, rtol=0.08)


@pytest.mark.parametrize("family", FAMILIES)
def test_compare_finds_a_clear_winner_and_admits_a_tie(family):
    table = fit_grid(grid_areas(family, side=16, trend=1.5), family).svnef.compare(n_splits=3)
    assert table.index.tolist() == ["direct", "constant", "sveb", "car", "multiscale"]
    assert table.loc["direct", "verdict"] == "worse than the best"
    assert table["error"].idxmin() in ("sveb", "multiscale")
    assert table.loc["constant", "ratio_to_constant"] == 1
    flat = fit_grid(grid_areas(family, trend=0), family).svnef.compare(["sveb"], n_splits=3)
    assert set(flat["verdict"][1:]) == {"best", "within noise of the best"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_diagnostics_match_esda_and_the_definitions(family, method):
    areas = grid_areas(family)
    fit = fit_grid(areas, family, method=method)
    checks, by_area = fit.svnef.diagnostics(), fit.svnef.diagnostics(by_area=True)
    moran = esda.Moran(
        by_area["residual"], Queen.from_dataframe(areas, use_index=False), permutations=0
    )
    assert checks.loc["morans_i", ["statistic", "p_value"]].tolist() == pytest.approx(
        [moran.I, moran.p_norm]
    )
    mean = fit["sv_estimate"]
    variance = {"poisson": mean, "binomial": mean * (1 - mean), "gaussian": 1}[family] / fit["n"]
    brown = ((fit["sv_direct"] - mean) ** 2 / (variance + fit["sv_mse"])).sum()
    assert checks.loc["brown_test", "statistic"] == pytest.approx(brown)
    assert checks.loc["residual_sd", "statistic"] == pytest.approx(1, abs=0.15)
    constant = fit_grid(areas, family, method="constant", mse="naive")
    np.testing.assert_allclose(by_area["constant_estimate"], constant["sv_estimate"], rtol=1e-6)
    assert method in str(fit.svnef.summary())


def test_local_diagnostics_match_mgwr_and_a_refit_without_the_area():
    areas = grid_areas("gaussian").assign(w=lambda f: f.index / 50 + f["x"] ** 2)
    areas.loc[44, "y"] += 2
    options = {"formula": "y ~ x + w", "bandwidth": 25e3, "distance": "planar", "mse": "naive"}
    found = fit_grid(areas, "gaussian", **options).svnef.diagnostics(by_area=True)
    xy, columns = areas.centroid.get_coordinates().to_numpy(), areas[["y", "x", "w"]].to_numpy()
    peer = GWR(
        xy, columns[:, :1], columns[:, 1:], 25e3, kernel="gaussian", fixed=True, n_jobs=1
    ).fit()
    np.testing.assert_allclose(
        found["condition_number"], peer.local_collinearity()[2].ravel(), 1e-6
    )
    np.testing.assert_allclose(found["effective_n"], peer.W.sum(axis=1), rtol=1e-6)
    without = fit_grid(
        areas.assign(y=areas["y"].mask(areas.index == 44)), "gaussian", **options
    ).loc[44]
    residual = (areas["y"][44] - without["sv_estimate"]) / (
        1 / without["sv_nu"] + without["variance"]
    ) ** 0.5
    assert found["residual"][44] == pytest.approx(residual, rel=1e-3)
    assert found.index[found["outlier"]].tolist() == [44]


def test_the_summary_gives_the_fit_and_its_flags(fit):
    text = " ".join(str(fit.svnef.summary(cv_threshold=0.25)).split())
    # A Poisson count has a CV under 25% from 17 events on.
    counts = f"With CV under 25% {(fit['cases'] > 16).sum()} {(fit['sv_cv'] < 0.25).sum()}"
    for words in ("64.6 km", "neighbours", "aff 5.18", counts, "2 areas flagged 'boundary'"):
        assert words in text


def test_the_summary_keeps_names_as_text(scotland):
    areas = scotland.rename(columns={"aff": "<b>x</b>"})
    fit = areas.svnef.fit("cases ~ `<b>x</b>`", family="poisson", exposure="expected", mse="naive")
    page = fit.svnef.summary()._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;x" in page


def test_the_summary_points_out_a_flat_cv_curve():
    """Spain: 0.09 above the constant model, by the notes in ../shared."""
    files = shared_file("data/incomedata.rda"), shared_file("data/spain_provinces.gpkg")
    areas, call = real_data.spain(*files)
    fit = areas.svnef.fit(**call, distance="standardized", mse="naive")
    assert fit.svnef.model.bandwidth == pytest.approx(2.52, rel=0.02)
    assert "nearly flat" in str(fit.svnef.summary())
