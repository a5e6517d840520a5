"""The options that a map shares with GeoPandas, and bad ones."""

import mapclassify
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from map_support import (
    SPREAD,
    assert_key_is_true,
    close_figures,  # noqa: F401
    colours_of,
    hatching_of,
    key_of,
    rgb,
    with_results,
)
from svgeo import InputError


@pytest.mark.parametrize(
    ("scheme", "classifier"),
    [
        ("quantiles", lambda y: mapclassify.Quantiles(y, k=4)),
        ("equal_interval", lambda y: mapclassify.EqualInterval(y, k=4)),
        ("MaximumBreaks", lambda y: mapclassify.MaximumBreaks(y, k=4)),
        ("StdMean", mapclassify.StdMean),
    ],
)
def test_a_scheme_groups_areas_as_mapclassify_does(scheme, classifier):
    frame = with_results(SPREAD)
    ax = frame.svnef.plot(scheme=scheme, k=4)
    drawn = pd.Series(colours_of(ax, frame)).factorize()[0]
    np.testing.assert_array_equal(drawn, pd.factorize(classifier(SPREAD).yb)[0])
    assert_key_is_true(ax, frame, SPREAD)


@pytest.mark.parametrize(
    "scheme", ["NaturalBreaks", "FisherJenksSampled", "JenksCaspallSampled", "MaxP"]
)
def test_a_random_scheme_gives_one_legend_and_leaves_the_random_state(scheme):
    values = np.random.default_rng(1).uniform(size=200)
    options = {"classification_kwds": {"initial": 2}} if scheme == "MaxP" else {}
    legends = set()
    for seed in range(4):
        np.random.seed(seed)
        frame = with_results(np.roll(values, seed))
        legends.add(tuple(key_of(frame.svnef.plot(scheme=scheme, **options))))
        assert np.random.random() == np.random.RandomState(seed).random()
    assert len(legends) == 1


def test_the_usual_geopandas_options():
    frame = with_results([0.5, 1, 1.5, 9, np.nan])
    ax = frame.svnef.plot(
        scheme="UserDefined",
        classification_kwds={"bins": [1, 2, 3]},
        cmap=["red", "blue", "lime", "yellow"],
        legend_kwds={"title": "Rate", "fmt": "{:.2f}"},
        missing_kwds={"color": "cyan", "label": "Withheld"},
        edgecolor="white",
        lw=2,
        figsize=(7, 3),
    )
    expected = ["0.50 to 1.00", "1.00 to 2.00", "2.00 to 3.00", "3.00 to 9.00", "Withheld"]
    assert list(key_of(ax)) == expected
    assert colours_of(ax, frame) == [rgb(c) for c in ("red", "red", "blue", "yellow", "cyan")]
    assert ax.get_legend().get_title().get_text() == "Rate"
    assert tuple(ax.figure.get_size_inches()) == (7, 3)
    brackets = frame.svnef.plot(vmin=0, vmax=10, k=2, legend_kwds={"interval": True})
    assert list(key_of(brackets))[:2] == ["[0, 5]", "(5, 10]"]
    assert frame.svnef.plot(legend=False).get_legend() is None
    assert hatching_of(frame.svnef.plot(missing_kwds={"hatch": "////"}), frame)[3:] == ["", "/"]


def test_limits_give_two_maps_the_same_classes_and_hide_no_value():
    keys = [key_of(with_results(v).svnef.plot(vmin=0, vmax=10)) for v in ([1, 2], [3, 9, 9.5])]
    assert keys[0] == keys[1]
    assert list(keys[0]) == ["0 to 2", "2 to 4", "4 to 6", "6 to 8", "8 to 10"]
    assert list(key_of(with_results([1, 25]).svnef.plot(vmin=0, vmax=10)))[-1] == "8 to 25"


def test_continuous_colours_follow_the_colormap_and_show_that_they_are_clipped():
    frame = with_results([0, 2.5, 5, 10, 40, np.nan])
    ax = frame.svnef.plot(scheme=None, cmap="viridis", vmax=10)
    expected = [rgb(plt.get_cmap("viridis")(x)) for x in (0, 0.25, 0.5, 1.0, 1.0)]
    np.testing.assert_allclose(colours_of(ax, frame)[:5], expected, atol=5)
    assert ax.child_axes[0].get_ylim() == (0, 10)
    assert ax.child_axes[0]._colorbar.extend == "max"
    assert list(key_of(ax)) == ["No value"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "estimat"}, "no column 'estimat'"),
        ({"column": "exceedance"}, r"svnef.exceedance\(threshold\)"),
        ({"column": [1, 2]}, "name of a column"),
        ({"scheme": "jenks"}, "fisherjenks"),
        ({"scheme": "JenksCaspallSampled"}, "cannot class these values"),
        ({"scheme": "UserDefined"}, "bins"),
        ({"classification_kwds": {"bins": [2, 1]}}, "ascending"),
        ({"k": 0}, "k=0"),
        ({"cmap": "nope"}, "cmap='nope'"),
        ({"cmap": ["red", "blue"]}, "2 colours for 5 classes"),
        ({"vmin": 5, "vmax": 1}, "no range"),
        ({"center": "middle"}, "center="),
        ({"cv_threshold": -1}, "cv_threshold="),
        ({"significance": 0.95}, "significance="),
        ({"edgecolor": "nope"}, "not a colour"),
        ({"legend_kwds": {"fmt": "%.1f"}}, "fmt="),
        ({"scheme": None, "legend_kwds": {"shrink": 0.5}}, "no option 'shrink'"),
        ({"color": "red"}, "no option 'color'"),
        ({"legend_kwds": {"labels": ["a"]}}, "1 labels for 5 classes"),
        ({"figsize": (1, 1)}, "no room"),
        ({"ax": "left"}, "Axes"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(options, message):
    with pytest.raises(InputError, match=message):
        with_results(SPREAD).svnef.plot(**options)
    assert plt.get_fignums() == []


def test_an_unfitted_frame_or_a_plain_table_is_refused(scotland):
    with pytest.raises(InputError, match="svnef.fit first"):
        scotland.svnef.plot()
    with pytest.raises(InputError, match="no geometry"):
        pd.DataFrame(with_results([1, 2])).svnef.plot()
