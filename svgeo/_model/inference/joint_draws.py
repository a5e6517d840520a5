"""From correlated normal scores to draws of the true values, and to what is worked out from them.

Every function here takes the draws a block at a time, as (row, draw), so that all of them are
never in memory at once.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from svgeo._model.mixture import Mixture
from svgeo._model.posterior import Posterior

_KNOTS_EACH_SIDE = 8


def draw_values(
    posterior: Posterior, level: float, scores: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """Pass each row's scores through its own quantile function.

    That function is interpolated between knots, two of which are the ends of the row's interval.
    """
    end = ndtri(0.5 + level / 2)
    spacing = end / max(round(end / 0.5), 1)
    count = max(_KNOTS_EACH_SIDE, min(int(np.ceil(3.9 / spacing)), 4 * _KNOTS_EACH_SIDE))
    knots = [posterior.quantile(p) for p in ndtr(spacing * np.arange(-count, count + 1))]
    table = np.nan_to_num(np.column_stack(knots))
    rises, starts = np.diff(table).ravel(), table[:, :-1].ravel()
    first = 2 * count * np.arange(len(table))[:, None]
    # Far below the first knot a straight line would leave the family's range.
    low, high = posterior.family.bounds
    floor = (low + table[:, :1]) / 2 if np.isfinite(low) else low
    ceiling = (high + table[:, -1:]) / 2 if np.isfinite(high) else high
    for block in scores:
        position = block.T / spacing + count
        knot = np.clip(position, 0, 2 * count - 1).astype(np.int64)
        position -= knot
        knot += first
        position *= rises.take(knot)
        position += starts.take(knot)
        yield np.clip(position, floor, ceiling, out=position)


class Spread:
    """The variances of weighted sums of rows, from their draws.

    The rows' own variances are known. So the draws are used only for the factor by which
    correlation changes a sum's variance, which removes much of their noise: a sum of one row has
    exactly that row's variance.
    """

    def __init__(self, weights: Any, posterior: Posterior) -> None:
        self._weights, self._squares = weights, weights.power(2)
        self._posterior, self._rows, self._sums = posterior, Mixture(), Mixture()

    def add(self, values: np.ndarray) -> np.ndarray:
        """Returns the sums' own draws."""
        sums = self._weights @ values
        for moments, draws in ((self._rows, values), (self._sums, sums)):
            moments.add(draws.shape[1], draws.mean(axis=1), draws.var(axis=1))
        return sums

    @property
    def posterior(self) -> Posterior:
        family, rows = self._posterior.family, self._posterior
        mean, alone = self._weights @ np.nan_to_num(rows.mean), self._squares @ self._rows.variance
        factor = np.divide(self._sums.variance, alone, out=np.ones(len(mean)), where=alone > 0)
        return Posterior(family, mean, factor * (self._squares @ np.nan_to_num(rows.variance)))


class Change(NamedTuple):
    """A change is normal: a difference as it is, and a ratio on the log scale."""

    estimate: np.ndarray
    centre: np.ndarray
    sd: np.ndarray


def change_between(
    spread: Spread, draws: Iterable[np.ndarray], before: np.ndarray, after: np.ndarray, ratio: bool
) -> Change:
    """The change from the sums ``before`` to the sums ``after``."""
    changes = Mixture()
    for values in draws:
        sums = spread.add(values)
        sums = np.log(np.maximum(sums, 1e-300)) if ratio else sums
        moved = sums[after] - sums[before]
        changes.add(moved.shape[1], moved.mean(axis=1), moved.var(axis=1))
    mean, variance, sd = spread.posterior.mean, spread.posterior.variance, np.sqrt(changes.variance)
    if not ratio:
        return Change(mean[after] - mean[before], mean[after] - mean[before], sd)
    mean = np.where(mean > 0, mean, np.nan)
    # The mean of a log, as for a log-normal distribution, has none of the draws' noise.
    logs = np.log(mean) - 0.5 * np.log1p(variance / mean**2)
    return Change(mean[after] / mean[before], logs[after] - logs[before], sd)


class Ranks(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    prob_top: np.ndarray


def rank_draws(
    sums: Iterable[np.ndarray], rivals: list[np.ndarray], top: int, level: float, n_draws: int
) -> Ranks:
    """Rank each draw within each set of ``rivals``. Only the tails of a row's ranks are kept."""
    tail, in_top = int((1 - level) / 2 * n_draws) + 1, np.zeros(1)
    waiting: list[np.ndarray] = []

    def tails() -> np.ndarray:
        ordered = np.concatenate(waiting, axis=1)
        ordered.sort(axis=1)
        return ordered if ordered.shape[1] <= 2 * tail else ordered[:, np.r_[:tail, -tail:0]]

    for block in sums:
        ranks = np.zeros(block.shape, np.int32)
        for rows in rivals:
            order = np.argsort(-block[rows].T.copy(), axis=1)
            places = np.empty(order.shape, np.int32)
            np.put_along_axis(places, order, np.arange(1, len(rows) + 1, dtype=np.int32), axis=1)
            ranks[rows] = places.T
        in_top = in_top + (ranks <= top).sum(axis=1)
        waiting.append(ranks)
        if sum(part.shape[1] for part in waiting) > 8 * tail:
            waiting = [tails()]
    ends = tails()
    return Ranks(ends[:, tail - 1], ends[:, -tail], in_top / n_draws)
