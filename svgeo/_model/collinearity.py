"""Local condition numbers of the design."""

from dataclasses import replace

import numpy as np

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import Smoother, run_sweep
from svgeo._engine.likelihood import MIN_DISPERSION
from svgeo._engine.runner import Runner
from svgeo._model.data import Options
from svgeo._model.families.gaussian import gaussian_terms
from svgeo._model.local import all_targets, block_edges, uses_anchors
from svgeo._model.sample import Sample, symmetric


def _block_numbers(sample: Sample, smoother: Smoother, targets: Targets) -> np.ndarray:
    # A Gaussian likelihood with unit variances, at its maximum, has the information X'WX.
    columns = np.column_stack([np.ones(sample.m), sample.x[: sample.m]])
    at_rest = np.r_[np.zeros(sample.p), MIN_DISPERSION]
    swept = run_sweep(
        replace(sample.design, terms=gaussian_terms, columns=columns, unit=1.0),
        replace(smoother, strength=1.0),
        targets,
        points=sample.points,
        responses=np.zeros((1, sample.m)),
        informative=np.ones((1, sample.m)),
        start=at_rest,
        toward=at_rest,
        pull=np.zeros((sample.p + 1, sample.p + 1)),
        tolerance=1.0,
        detailed=True,
    )
    from_user = np.linalg.inv(sample.to_user)
    gram = from_user.T @ symmetric(swept.detail.variability)[:, :-1, :-1] @ from_user
    lengths = np.sqrt(np.abs(np.einsum("tii->ti", gram))) + 1e-150
    values = np.linalg.eigvalsh(gram / lengths[:, :, None] / lengths[:, None, :])
    ratio = np.maximum(values[:, -1], 1) / np.maximum(values[:, 0], 1e-16)
    return np.repeat(np.sqrt(ratio), targets.sizes)


def condition_numbers(
    sample: Sample, options: Options, bandwidth: float, runner: Runner
) -> np.ndarray:
    """Of the kernel-weighted design with columns of unit length, as mgwr defines them."""
    smoother = Smoother(options.kernel, bandwidth, options.adaptive)
    targets = all_targets(sample, smoother, uses_anchors(sample, options))
    blocks = [targets.part(a, b) for a, b in block_edges(sample, targets)]
    numbers = np.empty(len(sample.n))
    numbers[sample.order[targets.members]] = np.concatenate(
        list(runner.map(_block_numbers, (sample, smoother), blocks))
    )
    return numbers
