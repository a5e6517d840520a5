"""What intervals add to a posterior variance, when the spread between areas is itself estimated.

docs/method.md, under "MSE and intervals", gives the reasons. The constants were set by simulation.
"""

from typing import Any

import numpy as np

from svgeo._model.families import Family
from svgeo._model.local.map_data import MapData

#: The squared coefficient of variation of the risk at which the data say little of the spread.
FULL_DOUBT = 0.75
_MARGIN = 3.2
_SLOPE_SHARE = 1.5  # of the variance between areas, for each unit of excess leverage
_MIN_SHAPE = 0.05


def with_margin(variance: np.ndarray, doubt: np.ndarray, share_of_map: Any) -> np.ndarray:
    """Widen the intervals of a fit that only just detects differences between areas.

    ``doubt`` is the squared coefficient of variation of the risk, and ``share_of_map`` is the share
    of the areas that the fit rests on. The margin vanishes both where the spread is well determined
    and where the data show none.
    """
    return variance * (1 + _MARGIN * share_of_map * doubt * np.exp(-doubt / FULL_DOUBT))


def extrapolation_variance(
    data: MapData, estimate: np.ndarray, between: Any, rows: Any = slice(None)
) -> np.ndarray:
    """The further variance of non-sampled rows whose leverage exceeds every sampled area's.

    ``between`` is the variance between areas on the link's scale. Some of it may come from slopes
    that vary, and that part grows with the squared distance from the middle of the covariates.
    """
    x = data.x[rows]
    excess = np.maximum(np.einsum("ij,ij->i", x, x) / data.scale.farthest - 1, 0)
    on_link = _SLOPE_SHARE * excess * between * (data.n[rows] == 0)
    return on_link * data.family.variance(estimate) ** 2


def largest_variance(family: Family, mean: np.ndarray) -> Any:
    """Beyond this variance, the interval of a gamma or beta distribution gets shorter again."""
    if not family.counts:
        return np.inf
    return family.prior_variance(mean, family.variance(mean) / _MIN_SHAPE)


def widened(
    family: Family, estimate: np.ndarray, variance: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Raise ``variance`` toward ``wanted``, as far as that lengthens the interval."""
    return np.maximum(np.minimum(wanted, largest_variance(family, estimate)), variance)
