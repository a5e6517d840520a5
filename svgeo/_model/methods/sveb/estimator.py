"""The steps of the paper's estimator: bandwidth, local fits, estimates and their MSE."""

import numpy as np

from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._engine.sweep import FAILED, PENALISED
from svgeo._model.local.bandwidth import CrossValidation, measure_spacing
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import LocalFit, by_area, fit_targets
from svgeo._model.local.refine import audit, refined_fit
from svgeo._model.local.targets import all_targets, uses_anchors
from svgeo._model.methods.sveb.bootstrap import hybrid_mse
from svgeo._model.methods.sveb.replicates import BootstrapPopulation
from svgeo._model.options import Options
from svgeo._model.posterior import Fit, Posterior

_TYPICAL_SEARCH_PASSES = 18
_MAX_ETA_ERROR = 2.0  # standard errors of the linear predictor, in its typical units


def fit_at(
    data: MapData, options: Options, bandwidth: float, runner: Runner
) -> tuple[BootstrapPopulation, LocalFit]:
    """The local fits of all areas at one bandwidth."""
    smoother = Smoother(options.kernel, bandwidth, options.adaptive)
    anchors = uses_anchors(data, options) and np.isfinite(bandwidth)
    with runner.stage("Local fits", 5 if anchors else 1):
        if anchors:
            targets, local = refined_fit(data, smoother, runner)
        else:
            targets = all_targets(data, smoother, anchors=False)
            local = by_area(fit_targets(data, smoother, targets, runner, detailed=True), targets)
    return BootstrapPopulation(smoother, targets, local.theta), local


def fit_map(data: MapData, options: Options, runner: Runner) -> Fit:
    """Section 2 of the paper: choose the bandwidth by equation (4), fit each area's parameters by
    equation (3), shrink its direct estimate toward its prior mean, and find the MSE by (5).
    """
    family, spacing = data.family, measure_spacing(data)
    with runner.stage("Bandwidth", _TYPICAL_SEARCH_PASSES if options.bandwidth is None else 2):
        validation = CrossValidation(data, options, spacing, runner)
        if options.bandwidth is None:
            bandwidth, left_out = validation.search(), validation.best_theta
        else:
            bandwidth = options.bandwidth
            if np.isfinite(bandwidth):
                validation.score(bandwidth)
            left_out = validation.last_theta
    population, local = fit_at(data, options, bandwidth, runner)
    mean, tau = data.prior(local.theta)
    uncertainty, varies = local.uncertainty, bool(np.isfinite(bandwidth))
    eta_unit = data.scale.eta_unit
    flags = {
        "boundary": tau == 0,
        "fallback": local.status == PENALISED,
        "not_converged": local.status == FAILED,
        "sparse": (uncertainty.total_weight < data.p + 1)
        | (uncertainty.eta_variance > (_MAX_ETA_ERROR * eta_unit) ** 2),
        "island": (data.padded(spacing.influence, 1.0) == 0) & varies,
        "coincident": uncertainty.radius < 1e-90,
    }
    if options.mse == "bootstrap":
        mse, flags["mse_corrected"] = hybrid_mse(data, population, local, options, runner)
    else:
        mse = family.bayes_risk(data.n, mean, tau)
    # The risk above is that of a known count. A hidden one adds its own uncertainty.
    mse = mse + data.expected_direct(mean, tau)[1] * (data.n * tau / (1 + data.n * tau)) ** 2
    approximate = varies and uses_anchors(data, options)
    left_out_mean, left_out_tau = data.prior(np.r_[left_out, local.theta[data.m :]])
    return Fit(
        posterior=Posterior(family, data.estimate(local.theta), uncertainty.posterior_variance),
        mse=mse,
        prior_mean=mean,
        tau=tau,
        own_n=data.n,
        beta=data.scale.coefficients(local.theta),
        se=uncertainty.se,
        left_out_mean=left_out_mean,
        left_out_tau=left_out_tau,
        effective_n=uncertainty.total_weight,
        flags=flags,
        cv_score=validation.scores[bandwidth],
        constant_cv_score=validation.scores[np.inf],
        effective_parameters=float(uncertainty.leverage.sum()) if varies else float(data.p),
        bandwidth=bandwidth,
        cv_curve=tuple(sorted(validation.scores.items())),
        approximate=approximate,
        approximation_error=audit(data, population.smoother, local, runner)
        if approximate
        else None,
    )
