"""``benchmark``: regions, weights and targets from the frame; two columns back."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from svgeo._engine.runner import Runner
from svgeo._errors import InputError, choose, listing, name_rows, warn
from svgeo._inputs.expressions import Categories, categories_of
from svgeo._inputs.model_input import model_input
from svgeo._inputs.numbers import to_numbers
from svgeo._inputs.rows import Inputs
from svgeo._inputs.values import numbers_from, series_from
from svgeo._model.inference.benchmarking import Constraint
from svgeo._results.assemble import require_free, result_values, with_columns
from svgeo._results.edits import check_unedited
from svgeo._results.flags import flag_masks, flag_text
from svgeo._results.restore import restore_inputs


def _regions(frame: pd.DataFrame, by: Any, usable: np.ndarray) -> Categories:
    if by is None:
        return Categories(np.zeros(usable.sum(), int), ["the whole map"])
    values, label = series_from(frame, by, "by")
    regions = categories_of(values)
    lacking = (regions.codes < 0) & usable
    if lacking.any():
        raise InputError(
            f"The region, {label}, is missing in {name_rows(frame.index, lacking)}. Fill it in."
        )
    present, codes = np.unique(regions.codes[usable], return_inverse=True)
    return Categories(codes, [regions.labels[k] for k in present])


def _targets(targets: Any, regions: Categories, has_regions: bool) -> np.ndarray:
    if isinstance(targets, Real):
        if len(regions.labels) > 1:
            raise InputError(
                "With by=, targets= needs one value for each region: a dict or a Series by region."
            )
        targets = dict.fromkeys(regions.labels, targets)
    elif not has_regions or not isinstance(targets, Mapping | pd.Series):
        raise InputError("targets= must be a number or, with by=, a dict or a Series by region.")
    given = pd.Series(targets)
    keys = categories_of(given.index.to_series())
    names = [keys.labels[code] if code >= 0 else "" for code in keys.codes]
    values = dict(zip(names, to_numbers(given, "targets="), strict=True))
    faults = {
        "regions with no target": [k for k in regions.labels if np.isnan(values.get(k, np.nan))],
        "targets with no region": sorted(set(values) - set(regions.labels)),
        "targets given twice": list(pd.Index(names)[pd.Index(names).duplicated()]),
    }
    if any(faults.values()):
        found = "; ".join(f"{kind}: {listing(keys)}" for kind, keys in faults.items() if keys)
        raise InputError(f"The keys of targets= and by= do not match ({found}). Correct the keys.")
    return np.array([values[label] for label in regions.labels])


def _weights(frame: pd.DataFrame, inputs: Inputs, weights: Any, needed: np.ndarray) -> np.ndarray:
    """Each row's weight, which is zero where it takes no part in the constraint."""
    if weights is None:
        unknown = needed & np.isnan(inputs.n)
        if unknown.any():
            warn(
                f"The size of {name_rows(frame.index, unknown)} is unknown, so they have no weight "
                "in the target. Pass weights=, such as the population, to include them."
            )
        return np.where(needed, np.nan_to_num(inputs.n), 0.0)
    values, label = numbers_from(frame, weights, "weights")
    bad = needed & ~(values >= 0)
    if bad.any():
        raise InputError(
            f"The weight, {label}, is missing or negative in {name_rows(frame.index, bad)}. "
            "Use zero to leave an area out."
        )
    return np.where(needed, values, 0.0)


def _constraint(
    frame: pd.DataFrame, inputs: Inputs, weights: Any, by: Any, targets: Any, ratio: bool
) -> Constraint:
    usable, regions = inputs.modelled, _regions(frame, by, inputs.modelled)
    goals = None if targets is None else _targets(targets, regions, by is not None)
    # Without an outside target, nothing is known of a non-sampled area to benchmark it to.
    adjusted = inputs.sampled & usable if goals is None else usable
    shares = _weights(frame, inputs, weights, adjusted)[usable]
    totals = np.bincount(regions.codes, shares)
    empty = [regions.labels[k] for k in np.flatnonzero(totals == 0)]
    if empty and (goals is not None or len(empty) == len(totals)):
        raise InputError(f"The weights are all zero in {listing(empty)}. Pass other weights=.")
    if empty:
        warn(f"No sampled area has weight in {listing(empty)}; the estimates there are unchanged.")
    if goals is not None:
        low, high = inputs.call.family.bounds
        if ((goals < low) | (goals > high)).any():
            raise InputError(
                f"targets= must lie between {low:g} and {high:g}: each is a weighted mean on the "
                "scale of the estimates, not a total or a percentage."
            )
        if not inputs.usable.all():
            lacking = name_rows(frame.index, ~inputs.usable)
            warn(f"{lacking} have no estimate, so no part in the target.")
    shares /= np.where(totals > 0, totals, 1)[regions.codes]
    return Constraint(
        regions.codes,
        shares,
        (adjusted & ~inputs.controlled)[usable],
        None if goals is None else tuple(goals),
        ratio,
    )


def benchmark(
    frame: pd.DataFrame,
    weights: Any,
    by: Any,
    targets: Any,
    how: str,
    n_boot: int | None,
    runner: Runner,
) -> pd.DataFrame:
    ratio = choose("how", how, ["difference", "ratio"]) == "ratio"
    inputs = restore_inputs(frame)
    check_unedited(frame, computing=True)
    call, usable = inputs.call, inputs.modelled
    require_free(frame, call.prefix, ["benchmarked", "excess_mse"])
    constraint = _constraint(frame, inputs, weights, by, targets, ratio)
    estimate = result_values(frame, call.prefix, "estimate")[usable]
    if ratio and estimate.min() < 0:
        raise InputError("how='ratio' needs estimates that are not negative. Use 'difference'.")
    benchmarked = constraint.apply(estimate, inputs.direct[usable])
    options = replace(call.options, n_boot=n_boot or call.options.n_boot)
    observations, geography = model_input(frame, inputs, with_neighbours=False)
    excess = call.method.excess_mse(
        observations, geography, options, runner, constraint, benchmarked - estimate
    )

    low, high = call.family.bounds
    outside = inputs.on_rows((benchmarked < low) | (benchmarked > high), False)
    if outside.any():
        advice = "Check the targets." if ratio else "Try how='ratio'."
        warn(
            f"The benchmarked estimate is outside the possible range in "
            f"{name_rows(frame.index, outside)}, flagged 'out_of_range'. {advice}"
        )
    earlier = frame.get(f"{call.prefix}flag", pd.Series("", index=frame.index))
    columns = {
        "benchmarked": inputs.on_rows(benchmarked),
        "excess_mse": inputs.on_rows(excess),
        "flag": flag_text(flag_masks(earlier) | {"out_of_range": outside}, len(frame)),
    }
    return with_columns(frame, call.prefix, columns)
