"""Each panel plots the numbers that its labels name."""

import numpy as np
import pytest
from scipy import stats

from map_support import (
    close_figures,  # noqa: F401
    small_fit,
    with_results,
    words_on,
)
from support import FAMILIES, METHODS
from svgeo import InputError


def points_of(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


def test_the_papers_figures_two_and_three(scotland, fit):
    constant = scotland.svnef.fit(
        "cases ~ aff", family="poisson", exposure="expected", method="constant", mse="naive"
    )
    n, estimate = fit["expected"], fit["sv_estimate"]
    frame = fit.assign(sv_benchmarked=estimate * 1.02, sv_excess_mse=fit["sv_mse"] * n / 1000)
    panels = ["difference", "rmse", "benchmark", "excess_mse"]
    difference, rmse, benchmark, excess = frame.svnef.plot_diagnostics(panels).axes
    expected = 100 * (constant["sv_estimate"] - estimate) / estimate
    np.testing.assert_allclose(points_of(difference), [n, expected], atol=1e-3)
    np.testing.assert_allclose(points_of(rmse), [n, np.sqrt(fit["sv_mse"])])
    np.testing.assert_allclose(points_of(benchmark)[1], 2)
    assert sum(bar.get_height() for bar in excess.patches) == 56
    assert excess.patches[0].get_x() == pytest.approx(n.min() / 10)


def test_the_cv_curve_peaks_at_the_marked_bandwidth(fit):
    (ax,) = fit.svnef.plot_diagnostics("cv").axes
    curve, constant, chosen = ax.lines
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == chosen.get_xdata()[0]
    assert chosen.get_xdata()[0] == pytest.approx(64.5, rel=0.02)
    assert constant.get_ydata()[0] == fit.svnef.model.constant_cv_score


@pytest.mark.parametrize(
    ("curve", "words"),
    [([], "no finite bandwidth"), ([[20, -1], ["inf", 0]], "Chosen: \N{INFINITY} km")],
)
def test_a_short_cv_curve(fit, curve, words):
    record = fit.attrs["svnef"]
    fit.attrs["svnef"] = record | {
        "model": record["model"] | {"cv_curve": curve, "bandwidth": "inf"}
    }
    assert words in words_on(fit.svnef.plot_diagnostics("cv"))


def test_the_qq_plot_pairs_sorted_residuals_with_normal_quantiles(fit):
    (ax,) = fit.svnef.plot_diagnostics("qq").axes
    residuals = fit.svnef.diagnostics(by_area=True)["residual"]
    expected = [stats.norm.ppf((np.arange(1, 57) - 0.5) / 56), np.sort(residuals)]
    np.testing.assert_allclose(points_of(ax), expected)
    # The largest of 56 normal draws is below q with probability cdf(q) ** 56.
    top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
    assert stats.norm.cdf(top) ** 56 == pytest.approx(0.975)


def test_direct_against_model_needs_no_record_and_counts_what_it_leaves_out():
    frame = with_results([1, 2, 3, np.nan], direct=[0, 4, np.nan, 5])
    figure = frame.svnef.plot_diagnostics("direct")
    np.testing.assert_array_equal(points_of(figure.axes[0]), [[0, 4], [1, 2]])
    assert "1 area with no finite value not shown" in words_on(figure)
    with pytest.raises(InputError, match="no model record"):
        frame.svnef.plot_diagnostics()


def test_benchmarking_runs_only_for_its_panels(fit, monkeypatch):
    monkeypatch.delattr(
        next(c for c in type(fit.svnef).__mro__ if "benchmark" in vars(c)), "benchmark"
    )
    assert len(fit.svnef.plot_diagnostics(["rmse", "qq"]).axes) == 2


@pytest.mark.parametrize("panels", ["histogram", []])
def test_unknown_panels_are_refused_with_the_known_ones(fit, panels):
    with pytest.raises(InputError, match="excess_mse"):
        fit.svnef.plot_diagnostics(panels)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_panel_for_every_family_and_method(family, method):
    figure = small_fit(family, method).svnef.plot_diagnostics()
    panels = {ax.get_label(): ax for ax in figure.axes}
    for name in ("direct", "qq", "difference", "rmse", "benchmark"):
        assert points_of(panels[name]).shape == (2, 35), name
    assert sum(bar.get_height() for bar in panels["excess_mse"].patches) == 36
