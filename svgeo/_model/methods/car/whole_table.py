"""The BYM model for a table of areas, periods and strata: ``spacetime`` as a method's fit."""

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._model.graph import connect
from svgeo._model.methods.car.spacetime import Cells, fit_cells
from svgeo._model.observations import Geography, Observations
from svgeo._model.options import Options
from svgeo._model.posterior import Fit, Posterior


def _has_intercept(given: Observations) -> bool:
    return given.terms[:1] == ("intercept",)


def cells_of(given: Observations, geography: Geography) -> tuple[Cells, np.ndarray]:
    """The model's input, and which rows lie in an area that was joined to the map."""
    areas, area = np.unique(given.area, return_inverse=True)
    periods, period = np.unique(given.period, return_inverse=True)
    places = geography.take(areas)
    adjacency, joined = connect(places.contiguity, places.points)
    low, high = (np.where(given.hidden, ends, np.nan) for ends in (given.low, given.high))
    cells = Cells(
        given.family,
        given.response,
        given.n,
        low,
        high,
        given.design[:, int(_has_intercept(given)) :],
        area,
        period,
        np.unique(given.stratum, return_inverse=True)[1],
        np.array(given.times)[periods],
        adjacency,
    )
    return cells, joined[area] & (places.contiguity.nnz > 0)


def fit_table(given: Observations, geography: Geography, options: Options, runner: Runner) -> Fit:
    cells, joined = cells_of(given, geography)
    found = fit_cells(cells, runner, options.state.get("variances"))
    family, count, start = given.family, len(given.n), int(not _has_intercept(given))
    beta = np.r_[found.intercept, found.coefficients][start:]
    se = np.sqrt(np.r_[found.intercept_variance, found.coefficient_variances][start:])
    tau = family.tau_for(found.prior_mean, found.prior_variance)
    return Fit(
        posterior=Posterior(family, found.mean, found.interval_variance),
        mse=found.variance,
        prior_mean=found.prior_mean,
        tau=tau,
        own_n=given.n,
        beta=np.tile(beta, (count, 1)),
        se=np.tile(se, (count, 1)),
        left_out_mean=found.prior_mean,
        left_out_tau=tau,
        effective_n=np.asarray(cells.adjacency.sum(axis=1)).ravel()[cells.area],
        flags={"island": joined, "not_converged": np.full(count, not found.converged)},
        constant=(np.nan,) * (len(beta) + 1),
        cv_score=float(found.log_density.sum()),
        effective_parameters=float(len(beta)),
        details=found.details,
        state={"variances": found.state},
    )
