"""The multiscale posterior: a mixture of conjugate priors with one mean and many spreads."""

from typing import NamedTuple

import numpy as np

from svgeo._model.dispersion import (
    NEGLIGIBLE,
    fit_dispersions,
    prior_weights,
    variance_shapes,
    weights_from,
)
from svgeo._model.mixture import Mixture
from svgeo._model.sample import Sample
from svgeo._model.scales import Broad

_LOCAL_POWER = 0.7  # damps a local nu, which is noisy
_TAIL_SPREAD = 2.5
_PRIOR_ON_TAILS = 0.25


class _Spread(NamedTuple):
    """An equal mixture of two priors, with these multiples of ``tau``."""

    tau: np.ndarray
    multiples: np.ndarray
    prior: float


class Posterior(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    tau: np.ndarray  # the one 1 / nu that gives this mean
    prior_tau: np.ndarray  # the one that gives the prior's variance
    score: float


def _local_shapes(sample: Sample, fits: list[Broad]) -> list[np.ndarray]:
    """One nu for the map, then nu following each bandwidth's cross-fitted local one."""
    shapes = [np.ones(len(sample.n))]
    for fit in {fit.smoother.bandwidth: fit for fit in fits[1:]}.values():
        shape = (sample.tau(fit.theta[:, -1]) * sample.unit + 0.5) ** _LOCAL_POWER
        shapes.append(shape / shape[: sample.m].mean())
    return shapes


def _spreads(sample: Sample, eta: np.ndarray, fits: list[Broad]) -> list[_Spread]:
    local, powers = _local_shapes(sample, fits), variance_shapes(sample, eta)
    shapes = np.array([place * power for place in local for power in powers])
    priors = np.repeat(prior_weights(len(local)), len(powers))
    scales, errors, _ = fit_dispersions(sample, eta[None], shapes)
    shapes *= scales[:, None]
    spreads = []
    for tau, error, prior in zip(shapes, errors, priors, strict=True):
        # Two points carry the error of the scale; set wider apart, they make heavy tails.
        heavy = np.hypot(error, np.log(_TAIL_SPREAD))
        for width, share in ((error, 1 - _PRIOR_ON_TAILS), (heavy, _PRIOR_ON_TAILS)):
            centre = np.sqrt(np.cosh(error) / np.cosh(width))
            spreads.append(_Spread(tau, centre * np.exp([-width, width]), prior * share))
    return spreads


def mixed_posterior(sample: Sample, mean: np.ndarray, fits: list[Broad]) -> Posterior:
    family, n, eta = sample.family, sample.n, sample.family.link(mean)

    def densities(spread: _Spread) -> np.ndarray:
        tau = spread.multiples[:, None] * spread.tau[: sample.m]
        return sample.marginal_terms(eta[: sample.m], tau, 1)[0]

    spreads, scores, highest = _spreads(sample, eta, fits), [], np.full(sample.m, -np.inf)
    for spread in spreads:
        scores.append(np.logaddexp(*densities(spread)).sum())
    weights = weights_from(sample, np.array(scores), np.array([s.prior for s in spreads]))
    kept = [(w, spread) for w, spread in zip(weights, spreads, strict=True) if w > NEGLIGIBLE]
    for _, spread in kept:
        highest = np.maximum(highest, densities(spread).max(axis=0))

    posterior, on_prior, on_own, prior = Mixture(), Mixture(), Mixture(), Mixture()
    for weight, spread in kept:
        shares = 0.5 * weight * sample.padded(np.exp(densities(spread) - highest), 1.0)
        for multiple, share in zip(spread.multiples, shares, strict=True):
            tau = multiple * spread.tau
            centre = family.posterior_mean(sample.direct, n, mean, tau)
            posterior.add(share, centre, family.posterior_variance(centre, n, tau))
            on_prior.add(share, 1 / (1 + n * tau))
            on_own.add(share, tau / (1 + n * tau))
            prior.add(weight, family.prior_variance(mean, tau))
    return Posterior(
        posterior.mean,
        posterior.variance,
        on_own.mean / on_prior.mean,
        family.tau_for(mean, prior.mean),
        float((np.log(posterior.total[: sample.m]) + highest).sum()),
    )
