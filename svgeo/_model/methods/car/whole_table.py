"""The BYM model for a table of areas, periods and strata: ``spacetime`` as a method's fit."""

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._errors import InputError
from svgeo._limits import MAX_CELLS, MAX_LEVELS
from svgeo._model.graph import connect
from svgeo._model.methods.car.spacetime import Cells, fit_cells
from svgeo._model.observations import Geography, Observations
from svgeo._model.options import Options
from svgeo._model.posterior import Fit, Posterior

# The standard deviations of the areas' parts, as the summary names them. Those of the levels rest
# on too few periods to be worth reading.
_PLAIN_NAMES = {
    "lasting_spatial_sd": "lasting_sd_shared_with_neighbours",
    "lasting_own_sd": "lasting_sd_of_the_area_alone",
    "change_spatial_sd": "change_sd_shared_with_neighbours",
    "change_own_sd": "change_sd_of_the_area_alone",
    "area_period_sd": "passing_sd_by_period",
    "area_stratum_sd": "departure_sd_by_stratum",
    "cell_sd": "noise_sd_by_cell",
}


def _covariates(given: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The design without its intercept, and the user's coefficients as weights on the model's.

    The levels always hold an intercept. If the user's terms add up to one, as in ``0 + C(sex)``,
    one term is dropped, and the intercept is handed back to them all.
    """
    design, count = given.design, len(given.terms)
    if given.terms[0] == "intercept":
        return design[:, 1:], np.eye(count)
    seen = design[given.n > 0]
    to_one = np.linalg.lstsq(seen, np.ones(len(seen)), rcond=None)[0]
    if np.abs(seen @ to_one - 1).max() > 1e-8:
        return design, np.eye(count + 1)[1:]
    kept = np.arange(count) != np.argmax(np.abs(to_one * seen).max(axis=0))
    return design[:, kept], np.column_stack([to_one, np.eye(count)[:, kept]])


def _require_within_limits(n_areas: int, n_periods: int, n_strata: int) -> None:
    if n_areas * n_periods * n_strata > MAX_CELLS or n_periods * n_strata > MAX_LEVELS:
        raise InputError(
            f"The table spans {n_areas:,} areas, {n_periods:,} periods and {n_strata:,} strata. "
            f"method='car' takes up to {MAX_CELLS:,} such cells, counting those without a row, and "
            f"{MAX_LEVELS:,} periods times strata. Merge periods or strata, or fit it by region."
        )


def cells_of(given: Observations, geography: Geography) -> tuple[Cells, np.ndarray]:
    """The model's input, and which rows lie in an area that was joined to the map."""
    areas, area = np.unique(given.area, return_inverse=True)
    periods, period = np.unique(given.period, return_inverse=True)
    strata, stratum = np.unique(given.stratum, return_inverse=True)
    _require_within_limits(len(areas), len(periods), len(strata))
    places, (design, reported) = geography.take(areas), _covariates(given)
    adjacency, joined = connect(places.contiguity, places.points)
    low, high = (np.where(given.hidden, ends, np.nan) for ends in (given.low, given.high))
    cells = Cells(
        given.family,
        given.response,
        given.n,
        low,
        high,
        design,
        area,
        period,
        stratum,
        np.array(given.times)[periods],
        adjacency,
        reported,
    )
    return cells, joined[area] & (places.contiguity.nnz > 0)


def fit_table(given: Observations, geography: Geography, options: Options, runner: Runner) -> Fit:
    cells, joined = cells_of(given, geography)
    found = fit_cells(cells, runner, options.state.get("variances"))
    family, count = given.family, len(given.n)
    beta, se = found.coefficients, np.sqrt(found.coefficient_variances)
    tau = family.tau_for(found.prior_mean, found.prior_variance)
    return Fit(
        posterior=Posterior(family, found.mean, found.variance),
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
        details={
            _PLAIN_NAMES.get(name, name): value
            for name, value in found.details.items()
            if not name.startswith(("level_", "stratum_"))
        },
        state={"variances": found.state},
    )
