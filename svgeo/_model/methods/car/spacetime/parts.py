"""The areas' random effects: which parts there are, their priors, and their shape in time."""

from typing import NamedTuple

import numpy as np

from svgeo._model.methods.car.spacetime.table import Table


class Deviations(NamedTuple):
    """The standard deviation of each part, in standard units."""

    lasting_spatial: float  # of an area in all periods and strata; shared with its neighbours
    lasting_own: float
    change_spatial: float  # a random walk of an area; shared with its neighbours
    change_own: float
    area_period: float  # of an area in one period, common to its strata
    area_stratum: float  # of an area in one stratum, common to all periods
    cell: float


#: Each SD has an exponential prior with this mean, whose peak at zero shrinks unneeded parts away.
PRIOR_MEANS = np.array(Deviations(0.5, 0.5, 0.25, 0.25, 0.25, 0.25, 0.25))
SMALLEST_DEVIATION = 2e-4  # bounds the weights, so that eliminating effects leaves some digits


class Parts:
    """The parts that a table can identify (``active``), and the random walk over its periods."""

    def __init__(self, table: Table) -> None:
        areas, periods, strata = table.shape[0] > 1, table.n_periods > 1, table.n_strata > 1
        lasting, both = areas and (periods or strata), areas and periods and strata
        changing = areas and periods
        self.active = np.array([areas, lasting, changing, changing, both, both, True])
        self.names = [name for name, on in zip(Deviations._fields, self.active, strict=True) if on]
        self.prior_means = PRIOR_MEANS[self.active]
        # One period says nothing of change, so other periods get the prior's mean variance.
        self._inactive = np.zeros(len(self.active))
        if not periods:
            self._inactive[2:4] = np.sqrt(2) * PRIOR_MEANS[2:4]

        # The walk is centred on the periods with data, so that the lasting effect is their mean,
        # and scaled to a mean variance of one over them.
        gaps, seen = np.diff(table.times), table.seen_periods
        steps = np.tri(len(seen), len(gaps), -1) * np.sqrt(gaps)
        steps -= steps[seen].mean(axis=0)
        #: (period, step): the walk is this times independent standard normals.
        self.walk = steps / np.sqrt((steps[seen] ** 2).sum(axis=1).mean() if periods else 1.0)

    def deviations(self, active: np.ndarray) -> Deviations:
        values = self._inactive.copy()
        values[self.active] = np.maximum(active, SMALLEST_DEVIATION)
        return Deviations(*values)

    def spatial_root(self, sd: Deviations) -> np.ndarray:
        """A square root of the spatial effect's covariance over periods; lasting column first."""
        return np.c_[np.full(len(self.walk), sd.lasting_spatial), sd.change_spatial * self.walk]

    def own_covariances(self, sd: Deviations) -> np.ndarray:
        """Over periods, of ``lasting_own``, ``change_own`` and ``area_period``."""
        size = len(self.walk)
        return np.array(
            [
                np.full((size, size), sd.lasting_own**2),
                sd.change_own**2 * self.walk @ self.walk.T,
                sd.area_period**2 * np.eye(size),
            ]
        )
