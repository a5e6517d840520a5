"""Diagnostics, against esda, mgwr and their definitions."""

import esda
import numpy as np
import pytest
from libpysal.weights import Queen
from mgwr.gwr import GWR
from scipy import stats

from support import FAMILIES, METHODS, fit_grid, grid_areas
from svgeo._model.methods import method_named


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
    assert method_named(method).title in " ".join(str(fit.svnef.summary()).split())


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


def test_browns_test_is_calibrated_and_finds_understated_variances():
    areas, rng = grid_areas("gaussian", side=8, trend=0), np.random.default_rng(1)
    areas["variance"] = np.geomspace(0.01, 1, 64)

    def p_value(factor):
        y = rng.normal(areas["x"], np.sqrt(0.05 + factor * areas["variance"]))
        fit = fit_grid(areas.assign(y=y), "gaussian", method="constant", mse="naive")
        return fit.svnef.diagnostics().loc["brown_test", "p_value"]

    # Under the hypothesis, p-values are uniform.
    assert stats.kstest([p_value(1) for _ in range(60)], "uniform").pvalue > 0.01
    assert np.mean([p_value(4) <= 0.05 for _ in range(10)]) >= 0.8


def test_browns_test_says_when_it_has_nothing_to_test():
    fit = fit_grid(grid_areas("gaussian").assign(variance=0.03), "gaussian", mse="naive")
    row = fit.svnef.diagnostics().loc["brown_test"]
    assert np.isnan(row["p_value"]) and "equally precise" in row["note"]
