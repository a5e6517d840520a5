"""svgeo's own extension: cross-fitted priors at several scales, averaged by their scores."""

import numpy as np

from svgeo._engine.anchors import exact_targets
from svgeo._engine.runner import Runner
from svgeo._model.adjustments import adjust_for_covariates
from svgeo._model.data import Estimates, Options
from svgeo._model.dispersion import (
    NEGLIGIBLE,
    fit_dispersions,
    prior_weights,
    variance_shapes,
    weights_from,
)
from svgeo._model.local import (
    SEARCH_TOLERANCE,
    LocalFit,
    all_targets,
    by_area,
    fit_targets,
    uses_anchors,
)
from svgeo._model.mixture import Mixture
from svgeo._model.refine import audited_rows
from svgeo._model.sample import Sample
from svgeo._model.scales import Broad, Neighbourhoods, broad_fits, fine_scales
from svgeo._model.spreads import mixed_posterior

_PRIOR_ON_CONSTANT = 0.35
_MINOR = 0.01  # a local fit with less weight is not worth fitting again
_QUICK_BELOW = 500  # areas


def _scores(sample: Sample, neighbourhoods: Neighbourhoods, eta: np.ndarray) -> np.ndarray:
    """As (fine scale, variance shape)."""
    etas = fine_scales(sample, neighbourhoods, eta)
    shapes = variance_shapes(sample, etas)
    return np.transpose([fit_dispersions(sample, etas, shape).score for shape in shapes])


def _blend_means(
    sample: Sample, fits: list[Broad], neighbourhoods: Neighbourhoods, runner: Runner
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The averaged prior mean; the weights as (broad, fine); and each broad fit's best score."""
    etas, found = [sample.eta(fit.theta) for fit in fits], []
    with runner.stage("Averaging", len(fits)):
        for part in runner.map(
            _scores, (sample, neighbourhoods), etas, quick=sample.m < _QUICK_BELOW
        ):
            found.append(part)
            runner.advance(1)
    scores = np.array(found)
    prior = np.outer(prior_weights(len(fits), _PRIOR_ON_CONSTANT), prior_weights(scores.shape[1]))
    weights = weights_from(sample, scores, prior[..., None]).sum(axis=2)
    blend = Mixture()
    for eta, shares in zip(etas, weights, strict=True):
        if shares.sum() > NEGLIGIBLE:
            for share, moved in zip(shares, fine_scales(sample, neighbourhoods, eta), strict=True):
                blend.add(share, sample.family.mean(moved))
    return blend.mean, weights, scores.max(axis=(1, 2))


def _audit(
    sample: Sample, fits: list[Broad], weights: np.ndarray, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Some areas, and how far anchors moved their averaged linear predictor."""
    rows = audited_rows(sample)
    targets, miss = exact_targets(sample.points, rows), np.zeros(len(rows))
    for fit, weight in zip(fits[1:], weights[1:], strict=True):
        if weight > _MINOR:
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


def _weightiest(fits: list[Broad], weights: np.ndarray) -> Broad:
    """The constant model if it outweighs all the local ones together, else the best bandwidth."""
    if weights[0] >= 0.5:
        return fits[0]
    bandwidths = np.array([one.smoother.bandwidth for one in fits[1:]])
    totals = (bandwidths[:, None] == bandwidths) @ weights[1:]
    return fits[1 + int(np.argmax(weights[1:] * (totals == totals.max())))]


def _with_own_data(
    sample: Sample, fit: Broad, anchors: bool, runner: Runner, detailed: bool = False
) -> LocalFit:
    """Coefficients are reported from all the data: leaving out would only add noise to maps."""
    targets = all_targets(sample, fit.smoother, anchors)
    found = fit_targets(
        sample,
        fit.smoother,
        targets,
        runner,
        start=fit.theta,
        pull=fit.pull,
        tolerance=SEARCH_TOLERANCE,
        detailed=detailed,
    )
    return by_area(found, targets)


def fit(sample: Sample, options: Options, runner: Runner) -> Estimates:
    family, anchors = sample.family, uses_anchors(sample, options)
    fits, neighbourhoods = broad_fits(sample, options, runner), Neighbourhoods(sample)
    blend, weights, scores = _blend_means(sample, fits, neighbourhoods, runner)
    mean = family.mean(adjust_for_covariates(sample, family.link(blend), neighbourhoods.close))
    posterior = mixed_posterior(sample, mean, fits)
    shrinkage = 1 / (1 + sample.n * posterior.tau)

    broad, beta = weights.sum(axis=1), Mixture()
    curve: dict[float, float] = {}
    for one, weight, best in zip(fits, broad, scores, strict=True):
        if weight > _MINOR:
            beta.add(
                weight, sample.coefficients(_with_own_data(sample, one, anchors, runner).theta)
            )
        curve[one.smoother.bandwidth] = max(best, curve.get(one.smoother.bandwidth, -np.inf))
    main = _weightiest(fits, broad)
    uncertainty, error = _with_own_data(sample, main, anchors, runner, True).uncertainty, None
    if anchors:
        rows, miss = _audit(sample, fits, broad, runner)
        moved = shrinkage[rows] * family.variance(mean[rows]) * miss
        error = float(np.max(np.abs(moved) / np.sqrt(posterior.variance[rows])))
    return Estimates(
        estimate=posterior.mean,
        mse=posterior.variance,
        posterior_variance=posterior.variance,
        prior_mean=mean,
        tau=posterior.tau,
        beta=beta.mean,
        se=np.sqrt(uncertainty.se**2 + beta.variance),
        left_out_mean=mean,
        left_out_tau=posterior.prior_tau,
        effective_n=uncertainty.total_weight,
        flags={"island": neighbourhoods.islands},
        cv_score=posterior.score,
        constant_cv_score=float(sample.log_density(fits[0].theta[: sample.m]).sum()),
        effective_parameters=max(float(uncertainty.leverage.sum()), sample.p),
        bandwidth=main.smoother.bandwidth,
        cv_curve=tuple(sorted(curve.items())),
        approximate=anchors,
        approximation_error=error,
        details={
            "weight_on_local_fits": float(1 - broad[0]),
            "weight_on_neighbours": float(weights[:, 1:].sum()),
        },
    )
