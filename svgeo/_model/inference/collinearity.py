"""Local condition numbers of the design."""

from dataclasses import replace

import numpy as np

from svgeo._engine.anchors import Targets
from svgeo._engine.fitter import Smoother, run_sweep
from svgeo._engine.likelihood import MIN_DISPERSION
from svgeo._engine.runner import Runner
from svgeo._model.families.gaussian import gaussian_terms
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import block_edges
from svgeo._model.local.targets import all_targets, uses_anchors
from svgeo._model.matrices import symmetric
from svgeo._model.options import Options


def _block_numbers(data: MapData, smoother: Smoother, targets: Targets) -> np.ndarray:
    # A Gaussian likelihood with unit variances, at its maximum, has the information X'WX.
    columns = np.column_stack([np.ones(data.m), data.x[: data.m]])
    at_rest = np.r_[np.zeros(data.p), MIN_DISPERSION]
    result = run_sweep(
        replace(data.design, terms=gaussian_terms, columns=columns, unit=1.0),
        replace(smoother, strength=1.0),
        targets,
        points=data.points,
        responses=np.zeros((1, data.m)),
        informative=np.ones((1, data.m)),
        start=at_rest,
        toward=at_rest,
        penalty=np.zeros((data.p + 1, data.p + 1)),
        tolerance=1.0,
        detailed=True,
    )
    from_user = np.linalg.inv(data.scale.to_user)
    gram = from_user.T @ symmetric(result.detail.variability)[:, :-1, :-1] @ from_user
    lengths = np.sqrt(np.abs(np.einsum("tii->ti", gram))) + 1e-150
    values = np.linalg.eigvalsh(gram / lengths[:, :, None] / lengths[:, None, :])
    ratio = np.maximum(values[:, -1], 1) / np.maximum(values[:, 0], 1e-16)
    return np.repeat(np.sqrt(ratio), targets.sizes)


def condition_numbers(
    data: MapData, options: Options, bandwidth: float, runner: Runner
) -> np.ndarray:
    """The condition number of each kernel-weighted design with unit columns, as in mgwr."""
    smoother = Smoother(options.kernel, bandwidth, options.adaptive)
    targets = all_targets(data, smoother, uses_anchors(data, options))
    blocks = [targets.part(a, b) for a, b in block_edges(data, targets)]
    numbers = np.empty(len(data.n))
    numbers[data.order[targets.members]] = np.concatenate(
        list(runner.map(_block_numbers, (data, smoother), blocks))
    )
    return numbers
