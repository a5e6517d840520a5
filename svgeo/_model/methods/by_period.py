"""Fitting each period of a table on its own."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._errors import InputError
from svgeo._model.observations import Geography, Observations, take_rows
from svgeo._model.options import Options
from svgeo._model.posterior import Fit, join_fits

FitPeriod = Callable[[Observations, Geography, Options, Runner], Fit]


def periods_with_data(
    given: Observations, options: Options
) -> Iterator[tuple[np.ndarray, Options]]:
    """The rows of each period that can be estimated, and the options for that period.

    A stratum that has no data in a period has no level there, so its rows are left out.
    """
    order = np.argsort(given.period, kind="stable")
    periods = np.split(order, np.flatnonzero(np.diff(given.period[order])) + 1)
    stored = iter(options.state.get("periods", []))
    for rows in periods:
        rows = rows[np.isin(given.stratum[rows], given.stratum[rows][given.n[rows] > 0])]
        if len(rows):
            state: dict = next(stored, {})
            bandwidth = options.bandwidth and float(state.get("bandwidth", options.bandwidth))
            yield rows, replace(options, bandwidth=bandwidth, state=state)


def fit_each_period(
    fit_period: FitPeriod,
    given: Observations,
    geography: Geography,
    options: Options,
    runner: Runner,
) -> Fit:
    """Join the periods' fits. What describes a whole fit, such as its bandwidth, is the latest's.

    Rows that cannot be fitted have no results, and the flag ``period_not_fitted``.
    """
    periods, parts, failures = list(periods_with_data(given, options)), [], []
    states: list[dict] = []
    with runner.stage("Periods", len(periods), whole_steps=True) as advance:
        for rows, own in periods:
            try:
                fitted = fit_period(take_rows(given, rows), geography, own, runner)
            except InputError as error:
                failures.append((given.period[rows[0]], error))
                states.append({})
            else:
                parts.append((rows, fitted))
                states.append(fitted.state | {"bandwidth": fitted.bandwidth})
            advance(1)
    if not parts:
        raise failures[0][1]
    joined = join_fits(parts, len(given.n))
    flags = joined.flags | {"period_not_fitted": np.isnan(joined.mse)}
    reasons = {int(period): str(error) for period, error in failures}
    return replace(joined, flags=flags, state={"periods": states}, failed_periods=reasons)
