"""What the model takes, and what it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from svgeo._model.families import Family

#: The fitted variances, as a small JSON-safe dict. It holds no value for any row.
State = dict[str, Any]


@dataclass(frozen=True)
class Cells:
    """A long table, with at most one row for each area, period and stratum."""

    family: Family
    #: The count or direct estimate. It is ignored where ``n`` is zero or the count is suppressed.
    response: np.ndarray
    #: Exposure, trials or precision. A row with zero is predicted, and changes no other row.
    n: np.ndarray
    #: The inclusive range of a suppressed count, and NaN in other rows. ``high`` may be infinite.
    low: np.ndarray
    high: np.ndarray
    #: (row, covariate), without an intercept and in the user's units.
    design: np.ndarray
    #: Integer codes from zero: into ``adjacency``, into ``times``, and of the strata.
    area: np.ndarray
    period: np.ndarray
    stratum: np.ndarray
    #: When each period is: strictly ascending, in any unit.
    times: np.ndarray
    #: A symmetric sparse matrix over the areas, which connects them all.
    adjacency: Any
    #: The coefficients to report, as rows of weights on the intercept and the design's columns.
    #: By default they are those of the design.
    reported: np.ndarray | None = None


@dataclass(frozen=True)
class CellPosterior:
    """The first five arrays have a value for each row; moments are on the scale of the rate."""

    mean: np.ndarray
    variance: np.ndarray
    #: Given all the other cells.
    prior_mean: np.ndarray
    prior_variance: np.ndarray
    #: Of the row's count or range, given all the other cells. It is zero in a row with no data.
    log_density: np.ndarray
    #: One for each column of the design.
    coefficients: np.ndarray
    coefficient_variances: np.ndarray
    #: Which columns vary only between periods and strata. The data cannot tell such a column from
    #: the levels, so its coefficient is the least-squares slope of the fitted levels on it.
    confounded: np.ndarray
    #: The mean level of the periods and strata that have data, with all covariates at zero.
    intercept: float
    intercept_variance: float
    #: The SD of each part that the data can identify, and ``degrees_of_freedom``.
    details: dict[str, float]
    converged: bool
    state: State
