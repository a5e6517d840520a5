"""The fine scale: each area's prior mean under a BYM model with shrunken extra terms."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._model.graph import join_isolated
from svgeo._model.local.map_data import MapData
from svgeo._model.methods.car.bym import Bym
from svgeo._model.methods.car.one_map import most_probable

MAX_CURVES = 10  # with more covariates, their extra terms would be slow and mostly noise
# Prior standard deviations on the link scale. The data then multiply each by one of _MULTIPLES.
_CURVE_SD, _NEIGHBOUR_SD, _SIZE_SD = 0.3, 0.1, 0.1
_MULTIPLES = np.array([0.1, 0.3, 1.0, 3.0])
_PRIOR_ON_MULTIPLES = np.array([0.4, 0.3, 0.2, 0.1])
_KNOTS, _CURVE_LENGTH = np.arange(-3.0, 4.0), 1.5  # in standard deviations of the covariate
_MIN_SIZE_SPREAD = 0.1  # keeps rounding in nearly equal sizes from becoming a covariate
_QUICK_BELOW = 500  # areas


class FieldPrior(NamedTuple):
    """One value for each area."""

    mean: np.ndarray  # given all the other areas
    size_variance: np.ndarray  # on the link scale, from not knowing a non-sampled area's size
    islands: np.ndarray


class ShrunkenBym(Bym):
    """A BYM model with more terms, whose coefficients have independent normal priors of mean zero.

    Each of the ``terms`` is an array of (area, column), scaled so that its coefficients have prior
    variance one. They come before the formula's own.
    """

    def __init__(self, data: MapData, terms: list[np.ndarray]) -> None:
        super().__init__(data)
        widths = [term.shape[1] for term in terms]
        self._term = np.repeat([*range(len(terms)), -1], [*widths, len(self._x)])
        self._x = np.vstack([*(term.T for term in terms), self._x])
        self._precision = (self._term >= 0).astype(float)

    def _system(self, weight: np.ndarray, spatial: float) -> Any:
        system = super()._system(weight, spatial)
        return system._replace(schur=system.schur + np.diag(self._precision))

    def _penalty(self, beta: np.ndarray) -> float:
        return float((self._precision * beta**2).sum())

    def _coefficients(
        self, system: Any, field: np.ndarray, beta: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return beta, np.diag(covariance)

    def with_fitted_priors(self, hyper: np.ndarray, eta: np.ndarray) -> "ShrunkenBym":
        """The model with each term's prior SD, in turn, set to its posterior mean."""
        spatial, noise = self.variances(hyper)
        weight, force = self._linearised(eta)
        shrinkage = 1 / (1 + weight * noise)
        system = super()._system(weight * shrinkage, spatial)
        unexplained = self._x[:, : self.data.m] - system.carried[:, : self.data.m]
        score = np.einsum("jm,m->j", unexplained, force * shrinkage)

        def log_evidence(precision: np.ndarray) -> float:
            total = system.schur + np.diag(precision)
            volume = np.linalg.slogdet(total)[1] - np.log(precision[self._term >= 0]).sum()
            return 0.5 * (score @ np.linalg.solve(total, score) - volume)

        fitted = copy(self)
        for term in range(self._term.max(initial=-1) + 1):
            own, rest = self._term == term, fitted._precision
            evidence = np.array([log_evidence(np.where(own, k**-2, rest)) for k in _MULTIPLES])
            weights = _PRIOR_ON_MULTIPLES * np.exp(evidence - evidence.max())
            fitted._precision = np.where(own, np.average(_MULTIPLES, weights=weights) ** -2, rest)
        return fitted


def continuous_covariates(data: MapData) -> np.ndarray:
    """The covariates with more than two values, standardised over the sampled areas."""
    design = data.observations.design
    design = design[:, [len(np.unique(column)) > 2 for column in design[: data.m].T]]
    sampled = design[: data.m]
    varies = sampled.std(axis=0) > 1e-9 * np.abs(sampled).max(axis=0)
    return (design - sampled.mean(axis=0))[:, varies] / sampled.std(axis=0)[varies]


def _curve(values: np.ndarray) -> np.ndarray:
    """A basis for a Gaussian process in one covariate. It fades out beyond the knots."""

    def kernel(at: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * ((at[:, None] - _KNOTS) / _CURVE_LENGTH) ** 2)

    variances, shapes = np.linalg.eigh(kernel(_KNOTS))
    kept = variances > 0.01 * variances.max()
    return np.einsum("ik,kj->ij", kernel(values), shapes[:, kept] / np.sqrt(variances[kept]))


def _log_size(data: MapData) -> np.ndarray:
    size = np.log(data.n[: data.m])
    standard = (size - size.mean()) / max(size.std(), _MIN_SIZE_SPREAD)
    return data.padded(np.clip(standard, -3, 3))[:, None]


def _extra_terms(data: MapData, touching: Any) -> list[np.ndarray]:
    """Log size, a curve in each covariate, and the neighbours' covariates."""
    # A survey's variance often follows its estimate, and would let an area's own datum in.
    terms = [_SIZE_SD * _log_size(data)] if data.family.counts else []
    own = continuous_covariates(data)
    if 0 < own.shape[1] <= MAX_CURVES:
        around = touching @ own[: data.m] / touching.sum(axis=1)[:, None]
        terms += [*(_CURVE_SD * _curve(column) for column in own.T), _NEIGHBOUR_SD * around]
    return [data.scale.eta_unit * term for term in terms]


def field_prior(data: MapData, runner: Runner) -> FieldPrior:
    """Predict each area from all the others, at the most probable variances."""
    # The field lives on the sampled areas alone, so that the others change no result.
    data = replace(data, observations=replace(data.observations, added=data.n == 0))
    contiguity = data.geography.contiguity
    touching, isolated = join_isolated(contiguity[:, : data.m], data.points, data.m)
    model = ShrunkenBym(data, _extra_terms(data, touching))
    with runner.stage("CAR model", 6):
        hyper, peak, _ = most_probable(model, runner, data.m < _QUICK_BELOW)
    model = model.with_fitted_priors(hyper, peak.eta)
    found = model.marginals(hyper, model.mode(hyper, peak.eta).eta)
    of_size = (
        _SIZE_SD**2 * (found.beta[0] ** 2 + found.beta_variance[0]) if data.family.counts else 0
    )
    islands = model.joined | (isolated & (contiguity.nnz > 0))
    return FieldPrior(found.prior_mean, np.where(data.n > 0, 0.0, of_size), islands)
