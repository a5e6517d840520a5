"""No map hides a row under another of the same shape without saying so."""

from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

import svgeo
from map_support import (
    SPREAD,
    assert_key_is_true,
    assert_nothing_overlaps_or_is_cut_off,
    close_figures,  # noqa: F401
    hatching_of,
    with_results,
    words_on,
)
from svgeo import SvgeoWarning
from svgeo._plot.qgis import default_style

NOTE = "Hidden: 40 rows. Where rows share a shape, the last is shown."
WARNING = r"hides 40 rows \(index 0, 1, 2.*one row for each area"
REWRITTEN = {
    "the same": lambda shapes: shapes,
    "reversed": shapely.reverse,
    "from another corner": shapely.normalize,
    "with more vertices": lambda shapes: shapely.segmentize(shapes, 3_000),
    "as multipolygons": lambda shapes: [shapely.MultiPolygon([shape]) for shape in shapes],
}


def two_years(rewrite=REWRITTEN["the same"]):
    """The first year alone is hatched, and has the values in the opposite order."""
    first = with_results(SPREAD[::-1], cv=0.9, nu=5.0, beta_x=1.0)
    last = with_results(SPREAD, rewrite(first.geometry.to_numpy()), nu=5.0, beta_x=1.0)
    return pd.concat([first, last], ignore_index=True)


@pytest.mark.parametrize("form", REWRITTEN)
def test_the_last_row_of_a_shape_is_shown_and_the_rest_are_counted(form):
    frame = two_years(REWRITTEN[form])
    with pytest.warns(SvgeoWarning, match=WARNING):
        ax = frame.svnef.plot()
    assert NOTE in words_on(ax.figure)
    assert_key_is_true(ax, frame[40:], SPREAD)
    assert hatching_of(ax, frame[40:]) == [""] * 40
    assert_nothing_overlaps_or_is_cut_off(ax.figure)


@pytest.mark.parametrize(
    "draw",
    [
        lambda frame: frame.svnef.plot(ax=plt.subplots()[1]).figure,
        lambda frame: frame.set_geometry(frame.centroid).svnef.plot().figure,
        lambda frame: frame.svnef.plot_comparison(),
        lambda frame: frame.svnef.plot_parameters(),
    ],
    ids=["on given axes", "points", "comparison", "parameters"],
)
def test_every_figure_says_so_once(draw):
    with pytest.warns(SvgeoWarning, match=WARNING) as caught:
        words = words_on(draw(two_years()))
    assert [warning.filename for warning in caught] == [__file__]
    assert words.count(NOTE) == 1
    assert "without a geometry" not in words


def test_the_report_says_so_with_one_warning(tmp_path):
    with pytest.warns(SvgeoWarning) as caught:
        page = two_years().svnef.report(tmp_path / "report.html").read_text("utf-8")
    assert sum("hides 40 rows" in str(warning.message) for warning in caught) == 1
    assert NOTE in page


def test_the_qgis_legend_says_so():
    with pytest.warns(SvgeoWarning, match=WARNING):
        style = ElementTree.fromstring(default_style(two_years()))
    assert [entry.get("label") for entry in style.iter("range")][-1] == NOTE


def test_different_and_missing_shapes_hide_nothing():
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    halves = [shapely.Polygon(np.array(square)[corners]) for corners in ([0, 1, 2], [0, 2, 3])]
    shapes = [*halves, None, None, shapely.Polygon(), shapely.Polygon()]
    frame = with_results(np.arange(6), shapes, crs=None)
    assert "Hidden" not in words_on(frame.svnef.plot().figure)
    tokyo = svgeo.datasets.tokyo_mortality().assign(sv_estimate=1.0)
    assert "Hidden" not in words_on(tokyo.svnef.plot().figure)
