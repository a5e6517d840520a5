"""The hybrid MSE of equation (5), from the means over bootstrap replicates."""

import numpy as np

from svgeo._model.local.intervals import FULL_DOUBT
from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import LocalFit

_MIN_SHARE = 0.25


def posterior_share(data: MapData, local: LocalFit) -> np.ndarray:
    """How much of each area's risk comes from the posterior of nu, and not from the bootstrap."""
    on_boundary = data.scale.tau(local.theta[:, -1]) == 0
    return np.where(on_boundary, 1.0, np.minimum(local.uncertainty.risk_doubt / FULL_DOUBT, 1.0))


def corrected_risk(
    risk: np.ndarray, mean_risk: np.ndarray, parameter_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The risk R_1 less its bootstrap bias, and which areas needed the multiplicative correction.

    The additive correction can come out negative, and the multiplicative one cannot.
    """
    additive = 2 * risk - mean_risk
    multiplicative = risk**2 / np.where(mean_risk > 0, mean_risk, 1.0)
    # An additive result just above zero is as much an accident as one just below it.
    too_small = ~(additive + parameter_error > _MIN_SHARE * (multiplicative + parameter_error))
    return np.where(too_small, multiplicative, additive), too_small


def combined_mse(
    data: MapData, local: LocalFit, mean_risk: np.ndarray, parameter_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The MSE, and which areas needed the multiplicative correction of the risk.

    The bootstrap cannot see spread that the fit missed, since the replicates are drawn without it.
    So where nu is poorly determined, the posterior mean of R_1 takes the corrected risk's place.
    """
    naive = data.family.bayes_risk(data.n, *data.prior(local.theta))
    risk, is_multiplicative = corrected_risk(naive, mean_risk, parameter_error)
    share = posterior_share(data, local)
    risk = (1 - share) * risk + share * local.uncertainty.posterior_risk
    return risk + parameter_error, is_multiplicative & (share < 1)
