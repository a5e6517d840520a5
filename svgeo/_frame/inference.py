"""Questions asked of a fit: exceedance, spatial variation, and which method suits the map."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svgeo._engine.runner import Runner
from svgeo._errors import InputError, choose, warn
from svgeo._frame import record
from svgeo._frame.edits import check_unedited
from svgeo._frame.inputs import to_areas
from svgeo._frame.restore import restore_inputs
from svgeo._frame.results import result_values, with_columns
from svgeo._frame.values import numbers_from
from svgeo._model import intervals
from svgeo._model.data import Options
from svgeo._model.families import family_named
from svgeo._model.methods import METHODS
from svgeo._model.methods.car import car_objection
from svgeo._model.sample import Sample
from svgeo._model.thinning import Rival, Study, thinning_errors
from svgeo._model.variation import variation_test

_NOISE = 2.0  # standard errors


def exceedance(frame: pd.DataFrame, threshold: Any) -> pd.DataFrame:
    model = record.require_model(frame)
    check_unedited(frame, computing=True)
    values = numbers_from(frame, threshold, "threshold")[0]
    if np.isnan(values).all() and len(values):
        raise InputError("threshold must be a number, or a column of them.")
    estimate, spread = (result_values(frame, model.prefix, s) for s in ("estimate", "posterior_sd"))
    chance = intervals.exceedance(family_named(model.family), estimate, spread**2, values)
    chance = np.where((spread == 0) & (estimate == values), 0.0, chance)
    result = with_columns(frame, model.prefix, {"exceedance": chance})
    result.attrs[record.KEY].pop("exceedance_threshold", None)
    if len(values) and (values == values[0]).all():
        result.attrs[record.KEY]["exceedance_threshold"] = float(values[0])
    return result


def test_variation(frame: pd.DataFrame, n_boot: int, seed: int | None, runner: Runner) -> Any:
    model, inputs = record.require_model(frame), restore_inputs(frame)
    # The hypothesis is about the data, so a fit by another method is tested as "sveb" would be.
    selected = model.bandwidth_selected or model.method != "sveb"
    options = replace(
        inputs.call.options,
        method="sveb",
        bandwidth=None if selected else model.bandwidth,
        seed=model.seed if seed is None else seed,
    )
    sample = Sample(to_areas(frame, replace(inputs, call=replace(inputs.call, options=options))))
    bandwidth = model.bandwidth if model.method == "sveb" else None
    statistic, p_value = variation_test(sample, options, bandwidth, n_boot, runner)
    index = pd.Index([*inputs.terms, "nu"], name="parameter")
    return pd.DataFrame({"statistic": statistic, "p_value": p_value}, index=index)


def compare(
    frame: pd.DataFrame,
    methods: Any,
    n_splits: int | None,
    share: float,
    seed: int | None,
    graph: Any,
    runner: Runner,
) -> pd.DataFrame:
    model, inputs = record.require_model(frame), restore_inputs(frame, graph, needs_graph=True)
    if methods is None:
        methods = ["sveb", "car", "multiscale"]
        unfit = car_objection(inputs.terms, len(frame))
        if unfit:
            warn(f"'car' is left out of the comparison: {unfit}")
            methods.remove("car")
    asked = [methods] if isinstance(methods, str) else methods
    names = [choose("methods", name, ["direct", *METHODS]) for name in ["constant", *asked]]
    base = replace(inputs.call.options, n_boot=0, bandwidth=None)
    fixed = model.bandwidth if model.method == "sveb" and not model.bandwidth_selected else None
    rivals: dict[str, Options | Rival] = {
        name: replace(base, method=name, bandwidth=fixed if name == "sveb" else None)
        for name in names
        if name != "direct"
    }
    needs_links = any(METHODS[name].uses_contiguity for name in rivals)
    areas = to_areas(frame, inputs, with_contiguity=needs_links)
    study = Study(areas, rivals, share, model.seed if seed is None else seed)
    errors = thinning_errors(study, n_splits or int(np.clip(6000 // len(frame), 2, 30)), runner)
    total, best = errors.total, int(np.argmin(errors.total))
    gap, gap_error = total - total[best], errors.standard_error(best)
    verdict = np.where(gap > _NOISE * gap_error, "worse than the best", "within noise of the best")
    verdict[best] = "best"
    table = {
        "error": total,
        "se": errors.standard_error(),
        # A ratio to an estimate that noise has taken to zero or below would mislead.
        "ratio_to_constant": total / total[1] if total[1] > 0 else np.nan,
        "difference": gap,
        "difference_se": gap_error,
        "verdict": verdict,
    }
    if total.min() <= 0:
        warn(
            "The errors are small beside the noise of the test data, so some estimates of them "
            "are negative. Go by the differences and their standard errors."
        )
    return pd.DataFrame(table, index=pd.Index(["direct", *rivals], name="method"))
