"""The steps of the multiscale method, which docs/method.md sets out."""

import numpy as np

from svgeo._engine.anchors import exact_targets
from svgeo._engine.runner import Runner
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import SEARCH_TOLERANCE, LocalFit, by_area, fit_targets
from svgeo._model.local.refine import audited_rows
from svgeo._model.local.targets import all_targets, uses_anchors
from svgeo._model.methods.multiscale.adjustments import adjust_for_covariates
from svgeo._model.methods.multiscale.dispersion import (
    NEGLIGIBLE,
    fit_dispersions,
    prior_weights,
    variance_shapes,
    weights_from,
)
from svgeo._model.methods.multiscale.scales import (
    BroadScaleFit,
    Neighbourhoods,
    broad_fits,
    fine_scales,
)
from svgeo._model.methods.multiscale.spreads import mixed_posterior
from svgeo._model.mixture import Mixture
from svgeo._model.options import Options
from svgeo._model.posterior import Fit, Posterior

_PRIOR_ON_CONSTANT = 0.35
_MINOR = 0.01  # a local fit with less weight is not worth fitting again
_QUICK_BELOW = 500  # areas


def _scores(data: MapData, neighbourhoods: Neighbourhoods, eta: np.ndarray) -> np.ndarray:
    """The summed log density of each refinement of ``eta``, by fine scale and variance shape."""
    etas = fine_scales(data, neighbourhoods, eta)
    shapes = variance_shapes(data, etas)
    return np.transpose([fit_dispersions(data, etas, shape).score for shape in shapes])


def _blend_means(
    data: MapData, fits: list[BroadScaleFit], neighbourhoods: Neighbourhoods, runner: Runner
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average the candidate prior means by their scores.

    Returns the average, the weights by broad and fine scale, and each broad fit's best score.
    """
    etas, found = [data.eta(fit.theta) for fit in fits], []
    with runner.stage("Averaging", len(fits)):
        for part in runner.map(_scores, (data, neighbourhoods), etas, quick=data.m < _QUICK_BELOW):
            found.append(part)
            runner.advance(1)
    scores = np.array(found)
    prior = np.outer(prior_weights(len(fits), _PRIOR_ON_CONSTANT), prior_weights(scores.shape[1]))
    weights = weights_from(data, scores, prior[..., None]).sum(axis=2)
    blend = Mixture()
    for eta, shares in zip(etas, weights, strict=True):
        if shares.sum() > NEGLIGIBLE:
            for share, moved in zip(shares, fine_scales(data, neighbourhoods, eta), strict=True):
                blend.add(share, data.family.mean(moved))
    return blend.mean, weights, scores.max(axis=(1, 2))


def _audit(
    data: MapData, fits: list[BroadScaleFit], weights: np.ndarray, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Refit some areas exactly. Returns them, and the anchors' error in their linear predictor."""
    rows = audited_rows(data)
    targets, miss = exact_targets(data.points, rows), np.zeros(len(rows))
    for fit, weight in zip(fits[1:], weights[1:], strict=True):
        if weight > _MINOR:
            exact = fit_targets(
                data,
                fit.smoother,
                targets,
                runner,
                start=fit.theta,
                toward=fits[0].theta,
                penalty=fit.penalty,
                tolerance=SEARCH_TOLERANCE,
                leave_out=True,
            )
            miss += weight * data.eta(exact.theta - fit.theta[rows], rows)
    return rows, miss


def _leading_fit(fits: list[BroadScaleFit], weights: np.ndarray) -> BroadScaleFit:
    """The constant model if it outweighs all the local ones together, else the best bandwidth."""
    if weights[0] >= 0.5:
        return fits[0]
    bandwidths = np.array([one.smoother.bandwidth for one in fits[1:]])
    totals = (bandwidths[:, None] == bandwidths) @ weights[1:]
    return fits[1 + int(np.argmax(weights[1:] * (totals == totals.max())))]


def _with_own_data(
    data: MapData, fit: BroadScaleFit, anchors: bool, runner: Runner, detailed: bool = False
) -> LocalFit:
    """Coefficients are reported from all the data: leaving out would only add noise to maps."""
    targets = all_targets(data, fit.smoother, anchors)
    found = fit_targets(
        data,
        fit.smoother,
        targets,
        runner,
        start=fit.theta,
        penalty=fit.penalty,
        tolerance=SEARCH_TOLERANCE,
        detailed=detailed,
    )
    return by_area(found, targets)


def fit_map(data: MapData, options: Options, runner: Runner) -> Fit:
    """Give each area a prior that is built without its own datum, then update it with that datum.

    The prior's mean averages broad and fine scales and is corrected for the covariates. Its
    spread is a mixture, fitted about that mean.
    """
    family, anchors = data.family, uses_anchors(data, options)
    fits, neighbourhoods = broad_fits(data, options, runner), Neighbourhoods(data)
    blend, weights, scores = _blend_means(data, fits, neighbourhoods, runner)
    mean = family.mean(adjust_for_covariates(data, family.link(blend), neighbourhoods.close))
    posterior = mixed_posterior(data, mean, fits)
    shrinkage = 1 / (1 + data.n * posterior.tau)

    broad, beta = weights.sum(axis=1), Mixture()
    curve: dict[float, float] = {}
    for one, weight, best in zip(fits, broad, scores, strict=True):
        if weight > _MINOR:
            beta.add(
                weight, data.scale.coefficients(_with_own_data(data, one, anchors, runner).theta)
            )
        curve[one.smoother.bandwidth] = max(best, curve.get(one.smoother.bandwidth, -np.inf))
    main = _leading_fit(fits, broad)
    uncertainty, error = _with_own_data(data, main, anchors, runner, True).uncertainty, None
    if anchors:
        rows, miss = _audit(data, fits, broad, runner)
        moved = shrinkage[rows] * family.variance(mean[rows]) * miss
        error = float(np.max(np.abs(moved) / np.sqrt(posterior.variance[rows])))
    return Fit(
        posterior=Posterior(family, posterior.mean, posterior.variance),
        mse=posterior.variance,
        prior_mean=mean,
        tau=posterior.tau,
        own_n=data.n,
        beta=beta.mean,
        se=np.sqrt(uncertainty.se**2 + beta.variance),
        left_out_mean=mean,
        left_out_tau=posterior.prior_tau,
        effective_n=uncertainty.total_weight,
        flags={"island": neighbourhoods.islands},
        cv_score=posterior.score,
        constant_cv_score=float(data.log_density(fits[0].theta[: data.m]).sum()),
        effective_parameters=max(float(uncertainty.leverage.sum()), data.p),
        bandwidth=main.smoother.bandwidth,
        cv_curve=tuple(sorted(curve.items())),
        approximate=anchors,
        approximation_error=error,
        details={
            "weight_on_local_fits": float(1 - broad[0]),
            "weight_on_neighbours": float(weights[:, 1:].sum()),
        },
    )
