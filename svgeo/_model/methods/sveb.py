"""The paper's spatially varying empirical Bayes estimator."""

import numpy as np

from svgeo._engine.fitter import Smoother
from svgeo._engine.runner import Runner
from svgeo._engine.sweep import FAILED, PULLED
from svgeo._model.bandwidth import CrossValidation, survey_layout
from svgeo._model.bootstrap import World, hybrid_mse
from svgeo._model.data import Estimates, Options
from svgeo._model.local import LocalFit, all_targets, by_area, fit_targets, uses_anchors
from svgeo._model.refine import audit, refined_fit
from svgeo._model.sample import Sample

_TYPICAL_SEARCH_PASSES = 18
_MAX_ETA_ERROR = 2.0  # standard errors of the linear predictor, in its typical units


def fit_at(
    sample: Sample, options: Options, bandwidth: float, runner: Runner
) -> tuple[World, LocalFit]:
    smoother = Smoother(options.kernel, bandwidth, options.adaptive)
    anchors = uses_anchors(sample, options) and np.isfinite(bandwidth)
    with runner.stage("Local fits", 5 if anchors else 1):
        if anchors:
            targets, local = refined_fit(sample, smoother, runner)
        else:
            targets = all_targets(sample, smoother, anchors=False)
            local = by_area(fit_targets(sample, smoother, targets, runner, detailed=True), targets)
    return World(smoother, targets, local.theta), local


def fit(sample: Sample, options: Options, runner: Runner) -> Estimates:
    family, layout = sample.family, survey_layout(sample)
    with runner.stage("Bandwidth", _TYPICAL_SEARCH_PASSES if options.bandwidth is None else 2):
        validation = CrossValidation(sample, options, layout, runner)
        if options.bandwidth is None:
            bandwidth, left_out = validation.search(), validation.best_theta
        else:
            bandwidth = options.bandwidth
            if np.isfinite(bandwidth):
                validation.score(bandwidth)
            left_out = validation.last_theta
    world, local = fit_at(sample, options, bandwidth, runner)
    mean, tau = sample.prior(local.theta)
    uncertainty, varies = local.uncertainty, bool(np.isfinite(bandwidth))
    eta_unit = family.eta_unit(sample.response, sample.n[: sample.m])
    flags = {
        "boundary": tau == 0,
        "fallback": local.status == PULLED,
        "not_converged": local.status == FAILED,
        "sparse": (uncertainty.total_weight < sample.p + 1)
        | (uncertainty.eta_variance > (_MAX_ETA_ERROR * eta_unit) ** 2),
        "island": (sample.padded(layout.influence, 1.0) == 0) & varies,
        "coincident": uncertainty.radius < 1e-90,
    }
    if options.n_boot:
        mse, flags["mse_corrected"] = hybrid_mse(
            sample, world, options.n_boot, options.seed, runner
        )
    else:
        mse = family.bayes_risk(sample.n, mean, tau)
    approximate = varies and uses_anchors(sample, options)
    left_out_mean, left_out_tau = sample.prior(np.r_[left_out, local.theta[sample.m :]])
    return Estimates(
        estimate=sample.estimate(local.theta),
        mse=mse,
        posterior_variance=uncertainty.posterior_variance,
        prior_mean=mean,
        tau=tau,
        beta=sample.coefficients(local.theta),
        se=uncertainty.se,
        left_out_mean=left_out_mean,
        left_out_tau=left_out_tau,
        effective_n=uncertainty.total_weight,
        flags=flags,
        cv_score=validation.scores[bandwidth],
        constant_cv_score=validation.scores[np.inf],
        effective_parameters=float(uncertainty.leverage.sum()) if varies else float(sample.p),
        bandwidth=bandwidth,
        cv_curve=tuple(sorted(validation.scores.items())),
        approximate=approximate,
        approximation_error=audit(sample, world.smoother, local, runner) if approximate else None,
    )
