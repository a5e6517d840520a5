"""Whether a fit's estimates lie systematically above or below the direct ones."""

from typing import NamedTuple

import numpy as np
from scipy import stats

#: How a note on the level begins.
SYSTEMATIC_GAP = "The estimates lie systematically"


class LevelGap(NamedTuple):
    estimate: float  # the two means
    direct: float
    p_value: float


def level_gap(
    area: np.ndarray, direct: np.ndarray, estimate: np.ndarray, variance: np.ndarray
) -> LevelGap:
    """Compare the plain means of the sampled rows, whose differences have this model ``variance``.

    No row is weighted: weights that come from the sampling errors are the usual cause of a gap,
    and would hide it. An area's rows may err together, so the areas are the units of the test.
    Their differences are taken to vary as much as the model or the data say, whichever is more,
    since a few very small areas can make either an understatement.
    """
    gaps = np.bincount(np.unique(area, return_inverse=True)[1], estimate - direct)
    spread = max(len(gaps) * gaps.var(ddof=1), variance.sum(), 1e-300) if len(gaps) > 1 else np.inf
    p_value = 2 * stats.t.sf(abs(gaps.sum()) / np.sqrt(spread), max(len(gaps) - 1, 1))
    return LevelGap(float(estimate.mean()), float(direct.mean()), float(p_value))
