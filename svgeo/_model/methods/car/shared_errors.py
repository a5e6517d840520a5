"""Joint draws for the methods that fit one map at a time.

Each row keeps its own method's posterior. What is needed here is only how the rows' errors go
together, and that is taken from a BYM model of the same data: its errors are shared through the
coefficients and between neighbours. A fit's error has two sources. Sampling noise is new in each
period. The true area effects, toward whose mean the fit shrinks, may last from one period to the
next, and the data say how much they do.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from svgeo._engine.runner import Runner
from svgeo._errors import InputError
from svgeo._limits import MAX_CAR_AREAS
from svgeo._model.graph import connect
from svgeo._model.local.map_data import prepare_map
from svgeo._model.matrices import independent_columns
from svgeo._model.methods.by_period import periods_with_data
from svgeo._model.methods.car.bym import Bym
from svgeo._model.methods.car.one_map import most_probable
from svgeo._model.methods.pooling import pool
from svgeo._model.observations import Geography, Observations, take_rows
from svgeo._model.options import Options
from svgeo._model.posterior import Posterior

_BLOCK_VALUES = 2_000_000
# Each period estimates its own bandwidth and shrinkage. Their noise is new in each period, however
# much the true effects last, and without this discount changes would look too certain.
_DISCOUNT = 0.6


class _Period:
    """One period's cells, pooled on the map of all the areas."""

    def __init__(
        self, given: Observations, geography: Geography, posterior: Posterior, runner: Runner
    ) -> None:
        pooled, family = pool(given, geography), given.family
        own, areas, size = pooled.observations, np.unique(given.area), len(geography.points)

        def on_map(values: np.ndarray) -> np.ndarray:
            whole = np.zeros((size, *values.shape[1:]))
            whole[areas] = values
            return whole

        design = np.column_stack([np.ones(size), on_map(own.design)])
        design = design[:, independent_columns(design[on_map(own.n) > 0])]
        terms, added = ("intercept",) * design.shape[1], np.zeros(size, bool)
        whole = Observations.of_map(
            family, on_map(own.response), on_map(own.n), design, terms, added
        )
        if (cells := own.breakdown) is not None:
            grids: Any = {
                k: on_map(getattr(cells, k)) for k in ("response", "n", "low", "high", "offset")
            }
            cells = replace(cells, hidden=on_map(cells.hidden) > 0, **grids)
        self._data = data = prepare_map(replace(whole, breakdown=cells), geography)
        model = Bym(data)
        hyper, mode, _ = most_probable(model, runner, quick=True)
        self._errors, self._row = model.error_sampler(hyper, mode.eta), np.argsort(data.order)
        self._area, self.time = given.area, given.times[given.period[0]]

        # The levels of the strata have errors of their own, which all the areas share.
        link_variance = posterior.variance / family.variance(posterior.mean) ** 2 + 1e-300
        self._of_levels = pooled.offset_root / np.sqrt(link_variance)[:, None]
        share = (self._of_levels**2).sum(axis=1)
        self._of_levels /= np.sqrt(np.maximum(share, 1))[:, None]
        self._of_area = np.sqrt(1 - np.minimum(share, 1))

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each area's standardised residual from one regression, and the SD of its true part."""
        data = self._data
        mean, tau = data.prior(data.constant.theta)
        direct, unknown = data.expected_direct(mean, tau)
        n, family = np.maximum(data.n, 1e-300), data.family
        true_variance = family.prior_variance(mean, tau)
        variance = true_variance + family.variance(mean) / n
        residual = np.where(data.n > 0, (direct - mean) / np.sqrt(variance), 0.0)
        signal = np.sqrt(true_variance / variance) * np.maximum(1 - unknown / variance, 0)
        return np.clip(residual, -4, 4)[self._row], signal[self._row]

    def scores(self, rng: np.random.Generator, field: np.ndarray, own: np.ndarray) -> np.ndarray:
        """(draw, cell), given (draw, area) of the true effects' standardised parts."""
        order = self._data.order
        areas = self._errors(rng, field[:, order], own[:, order])[:, self._row[self._area]]
        levels = rng.standard_normal((len(field), self._of_levels.shape[1]))
        return areas * self._of_area + levels @ self._of_levels.T


def _persistence(periods: list[_Period]) -> tuple[float, np.ndarray]:
    """The share of the true effects' variance that carries over, and how much survives each step.

    Their correlation is taken to fall exponentially with time, and is fitted to the products of
    each area's residuals by least squares.
    """
    times = np.array([period.time for period in periods])
    if len(times) < 2:
        return 0.0, np.zeros(1)
    residual, signal = map(np.array, zip(*(period.residuals() for period in periods), strict=True))
    pairs = np.triu_indices(len(times), 1)
    products = ((residual * signal) @ (residual * signal).T)[pairs]
    weights = (signal**2 @ signal.T**2)[pairs]
    lags = np.abs(times[:, None] - times)[pairs] / np.ptp(times)
    rates = np.r_[0.0, np.geomspace(0.05, 50, 30)]
    curves = np.exp(-rates[:, None] * lags)
    # The added one draws the share toward zero where the data say little, which widens intervals.
    shares = np.clip(curves @ products / (curves**2 @ weights + 1), 0, 1)
    best = np.argmax(2 * shares * (curves @ products) - shares**2 * (curves**2 @ weights))
    survival = np.exp(-rates[best] * np.diff(times) / np.ptp(times))
    return _DISCOUNT * float(shares[best]), np.r_[0.0, survival]


def _renewed(rng: np.random.Generator, normals: np.ndarray, correlation: float) -> np.ndarray:
    """New standard normals that have this correlation with the given ones."""
    return correlation * normals + np.sqrt(1 - correlation**2) * rng.standard_normal(normals.shape)


def map_scores(
    given: Observations,
    geography: Geography,
    options: Options,
    runner: Runner,
    posterior: Posterior,
    n_draws: int,
) -> Iterator[np.ndarray]:
    """Yield blocks of (draw, row): correlated standard normal scores."""
    size = len(geography.points)
    if size > MAX_CAR_AREAS:
        raise InputError(
            f"Joint draws take up to {MAX_CAR_AREAS:,} areas, not {size:,}. Fit the map by region."
        )
    geography = Geography(geography.points, connect(geography.contiguity, geography.points)[0])
    links: Any = sparse.coo_array(sparse.triu(geography.contiguity))
    identity = sparse.eye_array(size, format="csr")
    differences = (identity[links.row] - identity[links.col]).T
    rows = [
        r for r, _ in periods_with_data(given, options) if not np.isnan(posterior.mean[r]).any()
    ]
    rng, block = np.random.default_rng(options.seed), max(_BLOCK_VALUES // len(given.n), 4)
    with runner.stage("Joint draws", 2, whole_steps=True) as advance:
        periods = []
        for part in rows:
            periods.append(
                _Period(take_rows(given, part), geography, take_rows(posterior, part), runner)
            )
            advance(1 / len(rows))
        share, survival = _persistence(periods)
        for first in range(0, n_draws, block):
            count = min(block, n_draws - first)
            scores, lasting = np.zeros((count, len(given.n))), np.zeros((links.nnz + size, count))
            for part, period, kept in zip(rows, periods, survival, strict=True):
                if share and kept < 1:
                    lasting = _renewed(rng, lasting, kept)
                effects = _renewed(rng, lasting, np.sqrt(share))
                field = (differences @ effects[size:]).T
                scores[:, part] = period.scores(rng, field, effects[:size].T)
            advance(count / n_draws)
            yield scores
