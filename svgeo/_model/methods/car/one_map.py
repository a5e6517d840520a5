"""The BYM model for one map, with its two variances integrated out on a small grid."""

from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, log_expit

from svgeo._engine.runner import Runner
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import constant_left_out
from svgeo._model.matrices import positive_definite
from svgeo._model.methods.car.bym import Bym, Marginals, Mode
from svgeo._model.methods.car.grid_intervals import GridIntervals
from svgeo._model.methods.car.noise_floor import noise_floor
from svgeo._model.mixture import Mixture
from svgeo._model.options import Options
from svgeo._model.posterior import Fit, Posterior

_PRIOR_RATE = 2.0  # exponential prior on the total deviation; the spatial share is uniform
_BOUNDS = np.array([[-14.0, -12.0], [4.0, 12.0]])
_DIFFERENCE = 0.05
_STENCIL = _DIFFERENCE * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1], [-1, -1]])
_FINE_GRID_BELOW = 500  # areas; with more, the variances are nearly known


def _mode(model: Bym, task: tuple[np.ndarray, np.ndarray]) -> Mode:
    hyper, eta = task
    mode = model.mode(hyper, eta)
    log_prior = hyper[0] - _PRIOR_RATE * np.exp(hyper[0]) + log_expit([hyper[1], -hyper[1]]).sum()
    return mode._replace(log_marginal=mode.log_marginal + log_prior)


def _marginals(model: Bym, task: tuple[np.ndarray, np.ndarray]) -> tuple[Mode, Marginals]:
    mode = _mode(model, task)
    return mode, model.marginals(task[0], mode.eta)


def most_probable(model: Bym, runner: Runner, quick: bool) -> tuple[np.ndarray, Mode, np.ndarray]:
    """The most probable variances and their covariance, by Newton's method on differences."""
    data, hyper = model.data, np.array([-1.0, 0.0])

    def modes(hypers: np.ndarray, eta: np.ndarray) -> list[Mode]:
        return list(runner.map(_mode, (model,), [(h, eta) for h in hypers], quick=quick))

    rough = data.family.link(data.family.rough_mean(data.response, data.n[: data.m]))
    [here] = modes(hyper[None], rough)
    for _ in range(40):
        rise = np.array([m.log_marginal for m in modes(hyper + _STENCIL, here.eta)])
        rise -= here.log_marginal
        gradient, bend = (rise[:2] - rise[2:4]) / (2 * _DIFFERENCE), rise[:2] + rise[2:4]
        cross = (rise[4] + rise[5] - bend.sum()) / 2
        curvature = np.array([[bend[0], cross], [cross, bend[1]]]) / _DIFFERENCE**2
        covariance = np.linalg.inv(positive_definite(curvature) + 0.02 * np.eye(2))
        step = covariance @ gradient
        runner.advance(1)
        if step @ gradient < 0.01:
            return np.clip(hyper + step, *_BOUNDS), here, covariance
        step /= max(1.0, np.abs(step).max() / 1.5)
        for _ in range(6):
            [trial] = modes(np.clip(hyper + step, *_BOUNDS)[None], here.eta)
            if trial.log_marginal > here.log_marginal:
                break
            step /= 3
        else:
            break
        hyper, here = np.clip(hyper + step, *_BOUNDS), trial
    return hyper, here, covariance


def fit_map(data: MapData, options: Options, runner: Runner) -> Fit:
    """Average the posterior of each area over a Gauss-Hermite grid about the variances' mode."""
    family, model, small = data.family, Bym(data), data.m < _FINE_GRID_BELOW
    nodes, weights = hermegauss(5 if small else 3)
    log_weights = np.log(weights) + 0.5 * nodes**2
    grid = np.array(list(product(range(len(nodes)), repeat=2)))
    own, prior, beta, summary, density, noise = (Mixture() for _ in range(6))
    intervals = GridIntervals(model)
    with runner.stage("CAR model", 10 + len(grid)):
        centre, peak, covariance = most_probable(model, runner, small)
        hypers = np.clip(centre + nodes[grid] @ np.linalg.cholesky(covariance).T, *_BOUNDS)
        tasks = [(hyper, peak.eta) for hyper in hypers]
        results = runner.map(_marginals, (model,), tasks, quick=small)
        for point, hyper, (mode, part) in zip(grid, hypers, results, strict=True):
            weight = np.exp(
                min(mode.log_marginal - peak.log_marginal, 50) + log_weights[point].sum()
            )
            own.add(weight, part.mean, part.variance)
            noise.add(weight, model.variances(hyper)[1])
            intervals.add(
                weight, hyper, part, prior_density=np.exp(-_PRIOR_RATE * np.exp(hyper[0]))
            )
            prior.add(weight, part.prior_mean, part.prior_variance)
            beta.add(weight, part.beta, part.beta_variance)
            deviation = model.scale * np.exp(hyper[0])
            summary.add(weight, np.array([deviation, expit(hyper[1]), part.effective_parameters]))
            # Leaving an area out reweights the grid: the harmonic mean of its densities.
            density.add(weight, np.exp(np.minimum(-part.log_density, 600)))
            runner.advance(1)
        floor = noise_floor(model, model.variances(centre)[0], noise.mean, peak.eta, own.mean)
    tau = family.tau_for(prior.mean, prior.variance)
    return Fit(
        posterior=Posterior(family, own.mean, intervals.variance(own.mean, floor)),
        mse=floor.raise_mse(own.variance),
        prior_mean=prior.mean,
        tau=tau,
        own_n=data.n,
        beta=np.tile(beta.mean, (len(tau), 1)),
        se=np.tile(np.sqrt(beta.variance), (len(tau), 1)),
        left_out_mean=prior.mean,
        left_out_tau=tau,
        effective_n=model.degree,
        flags={"island": model.joined, "not_converged": np.full(len(tau), not peak.converged)},
        cv_score=float(-np.log(density.mean).sum()),
        constant_cv_score=float(data.log_density(constant_left_out(data, runner)).sum()),
        effective_parameters=float(data.p),
        details={
            "random_effect_sd": float(summary.mean[0]),
            "spatial_share": float(summary.mean[1]),
            "degrees_of_freedom": float(summary.mean[2]),
        },
    )
