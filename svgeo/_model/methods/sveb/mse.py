"""The hybrid MSE of equation (5), from the means over bootstrap replicates."""

import numpy as np

from svgeo._model.local.map_data import MapData
from svgeo._model.local.passes import LocalFit

_MIN_SHARE = 0.25
# The posterior alone gives the risk once its squared coefficient of variation reaches this.
_FULL_DOUBT = 0.75


def posterior_share(data: MapData, local: LocalFit) -> np.ndarray:
    """How much of each area's risk comes from the posterior of nu, and not from the bootstrap."""
    on_boundary = data.scale.tau(local.theta[:, -1]) == 0
    return np.where(on_boundary, 1.0, np.minimum(local.uncertainty.risk_doubt / _FULL_DOUBT, 1.0))


def combined_mse(
    data: MapData, local: LocalFit, mean_risk: np.ndarray, parameter_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The MSE, and which areas needed the multiplicative correction of the risk R_1.

    The additive correction can come out negative, and the multiplicative one cannot. Neither can
    see spread that the fit missed, since the replicates are drawn without it. So where nu is poorly
    determined, the posterior mean of R_1 takes the place of the corrected risk.
    """
    risk = data.family.bayes_risk(data.n, *data.prior(local.theta))
    additive = 2 * risk - mean_risk
    multiplicative = risk**2 / np.where(mean_risk > 0, mean_risk, 1.0)
    # An additive result just above zero is as much an accident as one just below it.
    corrected = ~(additive + parameter_error > _MIN_SHARE * (multiplicative + parameter_error))
    share = posterior_share(data, local)
    risk = (1 - share) * np.where(corrected, multiplicative, additive)
    risk += share * local.uncertainty.posterior_risk
    return risk + parameter_error, corrected & (share < 1)
