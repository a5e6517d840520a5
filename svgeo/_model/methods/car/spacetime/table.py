"""The rows laid out on a full (area, period, stratum) grid, in standard units.

The grid makes every result independent of the order of the rows. Within the package the linear
predictor is measured from ``offset`` in steps of ``unit``, so no prior or tolerance depends on
the data's own units. The *fixed effects* are the levels, period by period, and then the
coefficients of the whitened covariates.
"""

import numpy as np

from svgeo._errors import InputError
from svgeo._model.hidden_counts import whole_range
from svgeo._model.methods.car.spacetime.cells import Cells
from svgeo._model.methods.car.spacetime.field import Neighbours

_CHUNK_VALUES = 200_000  # in a temporary array, so that it stays in the processor's cache


class Table:
    """Arrays named for the data (``response``, ``n``, ...) cover the ``observed`` cells only."""

    def __init__(self, cells: Cells) -> None:
        self.family = cells.family
        self.shape = (cells.adjacency.shape[0], len(cells.times), int(cells.stratum.max()) + 1)
        self.size = int(np.prod(self.shape))
        #: Each row's place in the flattened grid.
        self.place = np.ravel_multi_index((cells.area, cells.period, cells.stratum), self.shape)
        if np.bincount(self.place).max() > 1:
            raise InputError("Two rows have the same area, period and stratum. Keep one of them.")
        rows = np.flatnonzero(cells.n > 0)
        if not len(rows):
            raise InputError("No row has data, so there is nothing to fit.")
        rows = rows[np.argsort(self.place[rows])]
        self.observed = self.place[rows]
        self._read_data(cells, rows)

        self.seen = self.on_grid(np.ones(len(rows))) > 0
        self.seen_levels = self.seen.sum(axis=0) > 0
        self.seen_periods = self.seen_levels.sum(axis=1) > 0
        self.n_periods = int(self.seen_periods.sum())
        self.n_strata = int(self.seen_levels.any(axis=0).sum())
        self.times = _standard_times(np.asarray(cells.times, float), self.seen_periods)
        self.n_levels = self.seen_levels.size
        self._read_design(np.asarray(cells.design, float), rows)
        self.n_fixed = self.n_levels + self.design.shape[-1]
        self.neighbours = Neighbours(cells.adjacency, self.n_periods)

    def _read_data(self, cells: Cells, rows: np.ndarray) -> None:
        family = self.family
        self.n, self.response = cells.n[rows].astype(float), cells.response[rows].astype(float)
        self.low, self.high = cells.low[rows].astype(float), cells.high[rows].astype(float)
        self.hidden = hidden = ~np.isnan(self.low)
        low, high = whole_range(family, self.low[hidden], self.high[hidden], self.n[hidden])
        # A suppressed count gets a value near the foot of its range, only to start from.
        self.response[hidden] = (low + np.minimum(high, low + 2)) / 2
        self.unit = family.eta_unit(self.response, self.n)
        self.start = np.zeros(len(rows))
        stratum = self.observed % self.shape[2]
        for code in np.unique(stratum):
            own = stratum == code
            # A made-up cell keeps the start finite in a stratum with no events.
            size = self.n[own].mean()
            events = min(1.0, size * family.bounds[1]) / 2
            rough = family.rough_mean(np.r_[self.response[own], events], np.r_[self.n[own], size])
            self.start[own] = family.link(rough[:-1])
        self.offset = float(self.start.mean())
        self.start = (self.start - self.offset) / self.unit

    def _read_design(self, design: np.ndarray, rows: np.ndarray) -> None:
        """Centre and whiten the covariates over the cells with data."""
        seen = design[rows]
        self.design_mean = seen.mean(axis=0)
        spread = np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), np.inf)
        standard = (seen - self.design_mean) / spread
        self.whitening = np.zeros((design.shape[1], 0))
        if design.shape[1]:
            _, sizes, turn = np.linalg.svd(standard / np.sqrt(len(rows)), full_matrices=False)
            kept = sizes > 1e-9
            self.whitening = turn[kept].T / sizes[kept] / spread[:, None]
        whitened = np.zeros((self.size, self.whitening.shape[1]))
        whitened[self.place] = np.nan_to_num(design - self.design_mean) @ self.whitening
        self.design = whitened.reshape(*self.shape, self.whitening.shape[1])

        level = self.observed % self.n_levels
        #: The covariates of one cell of each level.
        self.level_design = np.zeros((self.n_levels, design.shape[1]))
        self.level_design[level] = seen
        self.confounded = (np.abs(self.level_design[level] - seen) / spread < 1e-9).all(axis=0)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values of the observed cells, with zeros elsewhere."""
        grid = np.zeros(self.size)
        grid[self.observed] = values
        return grid.reshape(self.shape)

    def expand(self, fixed: np.ndarray) -> np.ndarray:
        """What (fixed effect, column) adds to each (area, period, stratum, column)."""
        levels = fixed[: self.n_levels].reshape(*self.shape[1:], -1)
        if self.n_fixed == self.n_levels:
            return np.broadcast_to(levels, (*self.shape, fixed.shape[1]))
        slopes = self.design.reshape(self.size, -1) @ fixed[self.n_levels :]
        return levels + slopes.reshape(*self.shape, -1)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``expand``."""
        design = self.design.reshape(self.size, self.design.shape[-1])
        levels = values.sum(axis=0).reshape(self.n_levels, -1)
        return np.vstack([levels, design.T @ values.reshape(self.size, -1)])

    def area_chunks(self) -> list[slice]:
        """Runs of areas, for work that needs an (area, period, fixed effect) array."""
        # With many fixed effects, longer runs keep the matrix products efficient.
        values = max(_CHUNK_VALUES, self.n_fixed**2)
        step = max(1, values // (self.shape[1] * self.n_fixed))
        return [slice(first, first + step) for first in range(0, self.shape[0], step)]


def _standard_times(times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Times that run from 0 to 1 over the periods with data."""
    since = times - times[seen][0]
    if seen.sum() > 1:
        return since / since[seen][-1]
    # With one, the nearest other period is taken to be a tenth of a span away.
    return 0.1 * since / np.abs(since[~seen]).min() if len(times) > 1 else since
