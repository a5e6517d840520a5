"""Exceedance probabilities, against the intervals and the conjugate posterior."""

import numpy as np
import pytest
from scipy import stats

from support import FAMILIES, METHODS, fit_grid, grid_areas


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_exceedance_and_intervals_share_a_distribution(family, method):
    fit = fit_grid(grid_areas(family, side=6), family, method=method, level=0.8).iloc[5:]
    np.testing.assert_allclose(fit.svnef.exceedance("sv_lower")["sv_exceedance"], 0.9, atol=1e-9)
    np.testing.assert_allclose(fit.svnef.exceedance("sv_upper")["sv_exceedance"], 0.1, atol=1e-9)
    assert (fit.svnef.exceedance(-99)["sv_exceedance"] == 1).all()


def test_with_many_areas_exceedance_is_the_conjugate_posteriors():
    fit = fit_grid(grid_areas(side=50, trend=0), method="constant", mse="naive")
    law = stats.gamma(
        fit["y"] + fit["sv_nu"] * fit["sv_prior_mean"], scale=1 / (fit["n"] + fit["sv_nu"])
    )
    np.testing.assert_allclose(fit.svnef.exceedance(0.6)["sv_exceedance"], law.sf(0.6), atol=0.02)
