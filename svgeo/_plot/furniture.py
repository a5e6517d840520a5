"""Draw the legend, the scale bar and notes around a map, where they cover no area."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Patch
from matplotlib.transforms import IdentityTransform, blended_transform_factory

from svgeo._errors import InputError, listing
from svgeo._plot.areas import BORDER_COLOUR, hatched
from svgeo._plot.classes import SHADES, range_labels
from svgeo._plot.digits import write
from svgeo._plot.projection import MapView
from svgeo._plot.themes import Theme, ink_on

# Names and labels come from the user, so a $ in them must not start mathematical text.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
NOTE_SIZE = 8
NOTE_STYLE = {"fontsize": NOTE_SIZE, "alpha": 0.8, **PLAIN}


def wrap(text: str, inches: float, font_size: float) -> str:
    characters = max(int(inches * 72 / (0.56 * font_size)), 12)
    return "\n".join(textwrap.fill(line, characters) for line in text.splitlines())


def add_legend(
    ax: Axes, theme: Theme, options: Mapping[str, Any], alpha: float | None
) -> list[Artist]:
    """Add the legend to the right of the Axes, with a colour bar if the colours are continuous."""
    options = dict(options)
    fills = theme.fills
    labels = _class_labels(theme, options.pop("labels", None), options.pop("fmt", None))
    if options.pop("interval", False):
        labels = _as_intervals(labels)
    title = options.pop("title", options.pop("label", wrap(theme.unit, 1.9, 9) or None))
    artists: list[Artist] = []
    if theme.classes.continuous:
        artists.append(_add_colour_bar(ax, theme, title, alpha, options))
        options = {}
        fills = {code: fill for code, fill in fills.items() if code < 0 or fill[0]}
        title = None
    outline: dict[str, Any] = {"edgecolor": BORDER_COLOUR, "linewidth": 0.35}
    entries: list[tuple[Any, str]] = [
        (Patch(facecolor=colour, alpha=alpha, **outline), labels[code] if code >= 0 else label)
        for code, (label, colour) in fills.items()
    ]
    last_fill = len(entries) - 1
    for mark in theme.marks:
        lines = hatched(Patch(fill=False), mark.hatch, mark.ink or ink_on("white"))
        if mark.label is None:
            entries[last_fill] = ((entries[last_fill][0], lines), theme.missing_label)
        else:
            entries.append(((lines, Patch(fill=False, **outline)), mark.label))
    if not entries:
        return artists

    usual: dict[str, Any] = {"frameon": False, "fontsize": 9, "title_fontsize": 9}
    usual |= {"alignment": "left", "handlelength": 1.7, "handleheight": 1.2, "labelspacing": 0.35}
    if "loc" not in options and "bbox_to_anchor" not in options:
        corner = ("lower left", (1.01, 0)) if artists else ("upper left", (1.01, 1))
        usual |= {"loc": corner[0], "bbox_to_anchor": corner[1]}
    try:
        # Labels are set afterwards, as matplotlib skips one that starts with an underscore.
        legend = ax.legend(
            [handle for handle, _ in entries], [" "] * len(entries), **usual | options
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"legend_kwds cannot be used ({error}). See Axes.legend.") from error
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=textwrap.fill(label, 32), **PLAIN)
    legend.set_title(title)
    legend.get_title().set(multialignment="left", **PLAIN)
    return [*artists, legend]


def _class_labels(theme: Theme, given: Any, fmt: str | None) -> list[str]:
    classes = theme.classes
    if given is not None:
        if len(given) != len(classes.labels):
            raise InputError(
                f"legend_kwds has {len(given)} labels for {len(classes.labels)} classes "
                f"({'; '.join(classes.labels)}). Give one for each."
            )
        return [str(label) for label in given]
    labels = list(classes.labels)
    finite = [i for i, (low, _) in enumerate(classes.ranges) if math.isfinite(low)]
    if fmt is None or not finite or classes.continuous:
        return labels
    if "{" not in fmt:
        raise InputError(f"legend_kwds has fmt={fmt!r}. Use a format such as '{{:.1f}}'.")
    lows, highs = zip(*(classes.ranges[i] for i in finite), strict=True)
    edges = [*lows, highs[-1]]
    texts = [fmt.format(edge) for edge in edges]
    written = texts[:-1] if classes.single_values else range_labels(edges, texts)
    labels[finite[0] : finite[-1] + 1] = written
    return labels


def _as_intervals(labels: list[str]) -> list[str]:
    """Rewrite the labels as intervals such as (1, 2], which show the end that is included."""
    ends = [label.removeprefix("over ").split(" to ") for label in labels]
    return [
        f"{'(' if i else '['}{pair[0]}, {pair[1]}]" if len(pair) == 2 else labels[i]
        for i, pair in enumerate(ends)
    ]


def _add_colour_bar(
    ax: Axes, theme: Theme, title: str | None, alpha: float | None, options: Mapping[str, Any]
) -> Axes:
    if unknown := [name for name in options if name not in ("format", "ticks")]:
        raise InputError(
            f"The colour bar has no option {listing(unknown)}. With scheme=None, legend_kwds takes "
            "label, format and ticks."
        )
    classes = theme.classes
    first = classes.labels.index("")
    shades = slice(first, first + SHADES)
    ends = classes.ranges[shades][0][0], classes.ranges[shades][-1][1]
    mappable = ScalarMappable(Normalize(*ends), ListedColormap(classes.colours[shades]))
    bar_axes = ax.inset_axes((1.04, 0.4, 0.03, 0.58))
    bar = ax.figure.colorbar(mappable, cax=bar_axes, extend=classes.extend, alpha=alpha, **options)
    bar.set_label(title or "", fontsize=9, **PLAIN)
    bar_axes.tick_params(labelsize=9)
    return bar_axes


def add_scale_bar(ax: Axes, view: MapView) -> None:
    """Add a scale bar under the map's left corner. It is in data units, so it follows a zoom."""
    if view.metres_per_unit is None or not np.ptp(view.shapes.coordinates, axis=0).any():
        return
    longest = view.size[0] * view.metres_per_unit / 3.5
    power = 10.0 ** math.floor(math.log10(longest))
    metres = power * max(step for step in (1, 2, 5) if step * power <= longest * (1 + 1e-9))
    label = f"{write(metres / 1000)} km" if metres >= 1000 else f"{write(metres)} m"
    bar = AuxTransformBox(blended_transform_factory(ax.transData, IdentityTransform()))
    line = Line2D([0, metres / view.metres_per_unit], [0, 0], gid="scale-bar")
    line.set(color=rcParams["text.color"], linewidth=2.5, solid_capstyle="butt", snap=False)
    bar.add_artist(line)
    text = TextArea(label + view.scale_qualifier, textprops=NOTE_STYLE)
    box = AnchoredOffsetbox(
        "upper left",
        child=HPacker(children=[bar, text], align="center", pad=0, sep=4),
        bbox_to_anchor=(0.02, 0),
        bbox_transform=ax.transAxes,
        pad=0.2,
        borderpad=0,
        frameon=False,
    )
    ax.add_artist(box).set_clip_on(False)
