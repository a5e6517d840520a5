"""Rows that share a shape, of which a map can show only one."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svgeo._errors import name_rows, warn
from svgeo._geography.sameness import same_shape
from svgeo._plot.digits import count_of
from svgeo._plot.ground import Ground
from svgeo._plot.shapes import require_geometry


@dataclass(frozen=True)
class Stacks:
    """Of the rows that share a shape the last is shown, as in GeoPandas and QGIS."""

    is_hidden: np.ndarray

    @property
    def notes(self) -> list[str]:
        hidden = int(self.is_hidden.sum())
        note = f"Hidden: {count_of(hidden, 'row')}. Where rows share a shape, the last is shown."
        return [note] if hidden else []

    def top_of(self, ground: Ground) -> Ground:
        """Without the hidden rows, whose colours and hatching would mix with those of the last."""
        if not self.is_hidden.any():
            return ground
        shapes = ground.shapes.of_rows(~self.is_hidden)
        return replace(ground, shapes=shapes, notes=[*self.notes, *ground.notes])


def find_stacks(frame: pd.DataFrame) -> Stacks:
    """Warns if a map of the frame hides any row."""
    shapes = same_shape(require_geometry(frame).array)
    is_hidden = pd.Series(shapes).duplicated(keep="last").to_numpy() & (shapes >= 0)
    if is_hidden.any():
        warn(
            "Several rows have the same geometry, and a map shows only the last of each, so "
            f"it hides {name_rows(frame.index, is_hidden)}. Select one row for each area, such "
            "as one year's, or drop the duplicated rows."
        )
    return Stacks(is_hidden)
