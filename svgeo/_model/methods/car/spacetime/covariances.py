"""The posterior variance of every cell, and the degrees of freedom that each part uses."""

from typing import NamedTuple

import numpy as np

from svgeo._engine.runner import raise_if_stopped
from svgeo._model.methods.car.spacetime.sites import Normal
from svgeo._model.methods.car.spacetime.system import Solution, System, transposed


class Spread(NamedTuple):
    #: (area, period, stratum), of the linear predictor without the cell noise.
    variance: np.ndarray
    #: The effective number of parameters in each part, in the order of ``Deviations``.
    freedom: np.ndarray


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``values @ matrix``, as one matrix product."""
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)


def _stratum_covariance(
    system: System, areas: slice, stratum: int, periods: np.ndarray, with_fixed: np.ndarray
) -> np.ndarray:
    """(area, period, period), of a stratum's fixed effects plus the area's period effects.

    ``periods`` is the covariance of the period effects, and ``with_fixed`` is their covariance
    with the fixed effects.
    """
    table, fixed = system.table, system.fixed_covariance
    levels, slopes = slice(stratum, table.n_levels, table.shape[2]), slice(table.n_levels, None)
    cross = with_fixed[:, :, levels]
    if table.n_fixed > table.n_levels:
        design = table.design[areas, :, stratum]
        with_slopes = with_fixed[:, :, slopes] + fixed[levels, slopes]
        cross = cross + (with_slopes + design @ fixed[slopes, slopes] / 2) @ transposed(design)
    return periods + fixed[levels, levels] + cross + transposed(cross)


def spread(system: System, with_freedom: bool = False) -> Spread:
    """Undo the eliminations of ``System``, a few areas at a time."""
    table, fixed = system.table, system.fixed_covariance
    variance, stratum_freedom = np.empty(table.shape), 0.0
    on_modes, on_periods = np.zeros((2, table.shape[1], table.shape[1]))
    for areas in table.area_chunks():
        raise_if_stopped()
        kept, carried = system.kept[areas], system.carried[areas]
        forces, fields = system.fixed_forces(areas), system.factor.covariances(areas).corrected
        own, by_mode = _times(kept, system.own_covariance), _times(kept, system.modes)
        given_fixed = own + by_mode @ fields @ transposed(by_mode)
        response = by_mode @ carried + own @ forces  # of the period effects, to the fixed ones
        with_fixed = _times(response, -fixed)
        periods = given_fixed - with_fixed @ transposed(response)
        for stratum in range(table.shape[2]):
            total = _stratum_covariance(system, areas, stratum, periods, with_fixed)
            share, alone = system.share[areas, :, stratum], system.stratum_variance[areas, stratum]
            with_effect = np.einsum("itu,iu->it", total, share)
            inherited = np.einsum("it,it->i", with_effect, share)
            variance[areas, :, stratum] = (
                np.einsum("itt->it", total) - 2 * with_effect + (inherited + alone)[:, None]
            )
            if system.sd.area_stratum:
                stratum_freedom += share.sum() - inherited.sum() / system.sd.area_stratum**2
        if with_freedom:
            bent = table.neighbours.times(system.carried, areas)
            on_modes += (fields @ system.mode_precision[areas]).sum(axis=0)
            on_modes -= (_times(carried, fixed) @ transposed(bent)).sum(axis=0)
            precision = system.period_precision(areas)
            passed, left = precision @ by_mode, forces - precision @ response
            on_periods += (precision @ kept - passed @ fields @ transposed(passed)).sum(axis=0)
            on_periods -= (_times(left, fixed) @ transposed(left)).sum(axis=0)
    variance = np.maximum(variance, 0)
    if not with_freedom:
        return Spread(variance, np.zeros(0))
    spatial = np.diag(system.rotation @ on_modes @ system.rotation.T)
    local = (system.parts.own_covariances(system.sd) * on_periods).sum(axis=(1, 2))
    noise = system.sd.cell**2 * (system.weight * (1 - system.weight * variance)).sum()
    freedom = [spatial[0], local[0], spatial[1:].sum(), *local[1:], stratum_freedom, noise]
    return Spread(variance, np.array(freedom))


def cavities(system: System, mean: Solution, variance: np.ndarray) -> Normal:
    """The linear predictor of each cell of the flattened grid, given all the other cells."""
    others = variance / np.maximum(1 - system.weight * variance, 1e-12)
    centre = mean.smooth[..., 0] - others * mean.residual[..., 0]
    return Normal(centre.ravel(), others.ravel() + system.sd.cell**2)
