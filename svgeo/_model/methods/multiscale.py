"""svgeo's own extension: cross-fitted priors at several scales, averaged by their scores."""

from itertools import product
from typing import NamedTuple

import numpy as np

from svgeo._engine.anchors import exact_targets
from svgeo._engine.runner import Runner
from svgeo._model.data import Estimates, Options
from svgeo._model.dispersion import fit_dispersions, variance_shapes, weights_from
from svgeo._model.local import (
    SEARCH_TOLERANCE,
    all_targets,
    by_area,
    fit_targets,
    uses_anchors,
)
from svgeo._model.mixture import Mixture
from svgeo._model.refine import audited_rows
from svgeo._model.sample import Sample
from svgeo._model.scales import Broad, Neighbourhoods, broad_fits, fine_scales

_PRIOR_ON_NONE = 0.4  # on no broad scale, on no fine scale, and on one nu for the whole map
_NEGLIGIBLE = 1e-4
_LOCAL_POWER = 0.7
_TAIL_SPREAD = 2.5
_QUICK_BELOW = 500  # areas


def _prior_weights(count: int) -> np.ndarray:
    """The first candidate is the simplest."""
    return np.r_[_PRIOR_ON_NONE, np.full(count - 1, (1 - _PRIOR_ON_NONE) / max(count - 1, 1))]


def _scores(sample: Sample, neighbourhoods: Neighbourhoods, eta: np.ndarray) -> np.ndarray:
    """As (fine scale, variance shape)."""
    etas = fine_scales(sample, neighbourhoods, eta)
    shapes = variance_shapes(sample, etas)
    return np.transpose([fit_dispersions(sample, etas, shape).score for shape in shapes])


def _blend_means(
    sample: Sample, fits: list[Broad], neighbourhoods: Neighbourhoods, runner: Runner
) -> tuple[Mixture, np.ndarray, np.ndarray]:
    """The averaged prior mean; the weights as (broad, fine); and each broad fit's best score."""
    etas, found = [sample.eta(fit.theta) for fit in fits], []
    with runner.stage("Averaging", len(fits)):
        for part in runner.map(
            _scores, (sample, neighbourhoods), etas, quick=sample.m < _QUICK_BELOW
        ):
            found.append(part)
            runner.advance(1)
    scores = np.array(found)
    prior = np.outer(*map(_prior_weights, scores.shape[:2]))[..., None]
    weights = weights_from(sample, scores, prior).sum(axis=2)
    blend = Mixture()
    for eta, shares in zip(etas, weights, strict=True):
        if shares.sum() > _NEGLIGIBLE:
            for share, moved in zip(shares, fine_scales(sample, neighbourhoods, eta), strict=True):
                blend.add(share, sample.family.mean(moved))
    return blend, weights, scores.max(axis=(1, 2))


class _Spread(NamedTuple):
    """A candidate for the prior's spread: an equal mixture over ``multiples`` of ``tau``."""

    tau: np.ndarray
    multiples: np.ndarray
    prior: float


def _local_shapes(sample: Sample, fits: list[Broad]) -> list[np.ndarray]:
    """One nu for the map, then nu following each bandwidth's cross-fitted local one."""
    shapes = [np.ones(len(sample.n))]
    for fit in {fit.smoother.bandwidth: fit for fit in fits[1:]}.values():
        shape = (sample.tau(fit.theta[:, -1]) * sample.unit + 0.5) ** _LOCAL_POWER
        shapes.append(shape / shape[: sample.m].mean())
    return shapes


def _spreads(sample: Sample, fits: list[Broad], eta: np.ndarray) -> list[_Spread]:
    local = _local_shapes(sample, fits)
    pairs = list(
        product(zip(local, _prior_weights(len(local)), strict=True), variance_shapes(sample, eta))
    )
    shapes = np.array([place * power for (place, _), power in pairs])
    fitted = fit_dispersions(sample, eta[None], shapes)
    spreads = []
    for ((_, prior), _), shape, scale, error in zip(pairs, shapes, *fitted[:2], strict=True):
        shape *= scale
        # Two points carry the error of the scale; set wider apart, they make heavy tails.
        for width in (error, np.hypot(error, np.log(_TAIL_SPREAD))):
            centre = np.cosh(error) / np.cosh(width)
            spreads.append(_Spread(shape, centre**0.5 * np.exp([-width, width]), prior))
    return spreads


def _densities(sample: Sample, eta: np.ndarray, spread: _Spread) -> np.ndarray:
    tau = spread.multiples[:, None] * spread.tau[: sample.m]
    return sample.marginal_terms(eta[: sample.m], tau, 1)[0]


def _posterior(
    sample: Sample, mean: np.ndarray, spreads: list[_Spread]
) -> tuple[Mixture, np.ndarray, float]:
    """The posterior, the weight that it puts on the prior mean as a 1 / nu, and the CV score."""
    family, eta = sample.family, sample.family.link(mean)
    each = (np.logaddexp(*_densities(sample, eta, spread)) for spread in spreads)
    scores, reference = [], np.full(sample.m, -np.inf)
    for density in each:
        scores.append(density.sum())
    weights = weights_from(sample, np.array(scores), np.array([s.prior for s in spreads]))
    kept = [(w, s) for w, s in zip(weights, spreads, strict=True) if w > _NEGLIGIBLE]
    for _, spread in kept:
        reference = np.maximum(reference, _densities(sample, eta, spread).max(axis=0))
    posterior, shrinkage, own, prior = Mixture(), Mixture(), Mixture(), Mixture()
    for weight, spread in kept:
        likelihood = sample.padded(np.exp(_densities(sample, eta, spread) - reference), 1.0)
        for multiple, share in zip(spread.multiples, 0.5 * weight * likelihood, strict=True):
            tau = multiple * spread.tau
            centre = family.posterior_mean(sample.direct, sample.n, mean, tau)
            posterior.add(share, centre, family.posterior_variance(centre, sample.n, tau))
            shrinkage.add(share, 1 / (1 + sample.n * tau))
            own.add(share, tau / (1 + sample.n * tau))
            prior.add(weight, family.prior_variance(mean, tau))
    score = float((np.log(posterior.total[: sample.m]) + reference).sum())
    return posterior, own.mean / shrinkage.mean, family.tau_for(mean, prior.mean), score


def _audit(
    sample: Sample, fits: list[Broad], weights: np.ndarray, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Some areas, and how far anchors moved their averaged linear predictor."""
    rows = audited_rows(sample)
    targets, miss = exact_targets(sample.points, rows), np.zeros(len(rows))
    for fit, weight in zip(fits[1:], weights[1:], strict=True):
        if weight > 0.01:
            exact = fit_targets(
                sample,
                fit.smoother,
                targets,
                runner,
                start=fit.theta,
                toward=fits[0].theta,
                pull=fit.pull,
                tolerance=SEARCH_TOLERANCE,
                leave_out=True,
            )
            miss += weight * sample.eta(exact.theta - fit.theta[rows], rows)
    return rows, miss


def fit(sample: Sample, options: Options, runner: Runner) -> Estimates:
    family, anchors = sample.family, uses_anchors(sample, options)
    fits, neighbourhoods = broad_fits(sample, options, runner), Neighbourhoods(sample)
    blend, weights, scores = _blend_means(sample, fits, neighbourhoods, runner)
    mean = family.mean(family.link(blend.mean))
    spreads = _spreads(sample, fits, family.link(mean))
    posterior, tau, prior_tau, score = _posterior(sample, mean, spreads)
    shrinkage = 1 / (1 + sample.n * tau)
    variance = posterior.variance + shrinkage**2 * blend.variance

    broad, beta, curve, by_bandwidth = weights.sum(axis=1), Mixture(), {}, {}
    for one, weight, best in zip(fits, broad, scores, strict=True):
        beta.add(weight, sample.coefficients(one.theta))
        bandwidth = one.smoother.bandwidth
        curve[bandwidth] = max(float(best), curve.get(bandwidth, -np.inf))
        by_bandwidth[bandwidth] = by_bandwidth.get(bandwidth, 0.0) + weight
    bandwidth = max(by_bandwidth, key=lambda b: by_bandwidth[b])
    main = fits[int(np.argmax(broad * [one.smoother.bandwidth == bandwidth for one in fits]))]
    targets = all_targets(sample, main.smoother, anchors)
    settings = {"start": main.theta, "pull": main.pull, "detailed": True}
    local = by_area(fit_targets(sample, main.smoother, targets, runner, **settings), targets)
    error = None
    if anchors:
        rows, miss = _audit(sample, fits, broad, runner)
        moved = shrinkage[rows] * family.variance(mean[rows]) * miss
        error = float(np.max(np.abs(moved) / np.sqrt(variance[rows])))
    return Estimates(
        estimate=posterior.mean,
        mse=variance,
        posterior_variance=variance,
        prior_mean=mean,
        tau=tau,
        beta=beta.mean,
        se=np.sqrt(local.uncertainty.se**2 + beta.variance),
        left_out_mean=mean,
        left_out_tau=prior_tau,
        effective_n=local.uncertainty.total_weight,
        flags={"island": neighbourhoods.islands},
        cv_score=score,
        constant_cv_score=float(sample.log_density(fits[0].theta[: sample.m]).sum()),
        effective_parameters=max(float(local.uncertainty.leverage.sum()), sample.p),
        bandwidth=bandwidth,
        cv_curve=tuple(sorted(curve.items())),
        approximate=anchors,
        approximation_error=error,
        details={
            "weight_on_local_fits": float(1 - broad[0]),
            "weight_on_neighbours": float(weights[:, 1:].sum()),
        },
    )
