"""Scoring the methods by splitting each area's data."""

import numpy as np
import pytest

from support import FAMILIES, fit_grid, grid_areas
from svgeo._engine.runner import Runner
from svgeo._inputs.model_input import model_input
from svgeo._model.inference.thinning import Study, thinning_errors
from svgeo._results.restore import restore_inputs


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


@pytest.mark.filterwarnings("ignore:The errors are small")
def test_a_ratio_to_an_error_near_zero_is_left_out():
    """With one true rate everywhere, the constant model's error is nil beside the direct one's."""
    areas = grid_areas(side=30)
    areas["y"] = np.random.default_rng(0).poisson(0.02 * areas["n"])
    table = fit_grid(areas, formula="y ~ 1", mse="naive").svnef.compare(["sveb"], n_splits=2)
    assert table["ratio_to_constant"].isna().all()
    np.testing.assert_allclose(table["difference_share"], [1, 0, 0], atol=0.1)
