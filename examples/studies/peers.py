"""Other packages' estimators, from the extra svgeo[studies]. They take svgeo's checked arrays."""

import warnings
from typing import Any

import numpy as np
from esda.smoothing import Empirical_Bayes, Spatial_Empirical_Bayes
from libpysal.weights import WSP
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from scipy import sparse
from spglm.family import Gaussian, Poisson

from svgeo._model.graph import connect
from svgeo._model.observations import Geography, Observations


def esda_global(areas: Observations, geography: Geography) -> np.ndarray:
    return Empirical_Bayes(areas.response, areas.n).r.ravel()


def esda_spatial(areas: Observations, geography: Geography) -> np.ndarray:
    neighbours = connect(geography.contiguity, geography.points)[0]
    weights = WSP(sparse.csr_matrix(neighbours), list(range(len(areas.n)))).to_W()
    with np.errstate(all="ignore"):
        rates = Spatial_Empirical_Bayes(areas.response, areas.n, weights).r.ravel()
    return np.nan_to_num(rates)  # a neighbourhood with no events gives 0 / 0


def mgwr_fit(
    xy: np.ndarray, y: np.ndarray, x: np.ndarray, exposure: np.ndarray | None, n_jobs: int
) -> Any:
    """Fixed Gaussian kernel, default search, then the fit. Poisson if there is an exposure."""
    options: dict[str, Any] = {"fixed": True, "kernel": "gaussian", "n_jobs": n_jobs}
    options["family"] = Gaussian() if exposure is None else Poisson()
    options["offset"] = None if exposure is None else exposure[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bandwidth = Sel_BW(xy, y[:, None], x, **options).search()
        return GWR(xy, y[:, None], x, bandwidth, **options).fit()


def mgwr_rates(areas: Observations, geography: Geography) -> np.ndarray:
    """Its fitted means. Binomial counts are treated as Poisson, since mgwr takes no trials."""
    exposure = areas.n if areas.family.counts else None
    fitted = mgwr_fit(geography.points[:, :2], areas.response, areas.design[:, 1:], exposure, 1)
    return fitted.predy.ravel() / (1 if exposure is None else exposure)
