"""Figures are built outside pyplot, so that a report or a failed call leaves none open."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from svgeo._errors import InputError


def new_figure(size: Any, layout: Any = "none") -> Figure:
    if np.shape(size) != (2,) or not all(side > 0 for side in size):
        raise InputError(f"figsize={size!r} is not usable. Give a width and height in inches.")
    figure = Figure(figsize=size, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def register_with_pyplot(figure: Any) -> Figure:
    """Register a finished figure, so that plt.show(), plt.savefig() and notebooks find it."""
    from matplotlib import pyplot

    finished: Any = lambda *_, **__: figure  # noqa: E731
    return pyplot.figure(FigureClass=finished)
