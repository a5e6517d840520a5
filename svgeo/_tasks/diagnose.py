"""``diagnostics``: checks of a fit, for the whole map and for each area."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from svgeo._engine.runner import Runner
from svgeo._errors import listing
from svgeo._inputs.model_input import model_input
from svgeo._inputs.rows import Inputs
from svgeo._model.graph import join_isolated
from svgeo._model.inference.collinearity import condition_numbers
from svgeo._model.inference.residuals import brown_test, morans_i
from svgeo._model.local.map_data import prepare_map
from svgeo._model.observations import Geography, Observations
from svgeo._results.assemble import result_values
from svgeo._results.edits import check_unedited
from svgeo._results.restore import restore_inputs

_OUTLYING = 3.0
_COLLINEAR = 30.0


def _area_table(
    frame: pd.DataFrame, inputs: Inputs, given: Observations, geography: Geography, runner: Runner
) -> pd.DataFrame:
    options, sampled = replace(inputs.call.options, mse="naive"), given.n > 0
    fitted = inputs.call.method.fit(given, geography, options, runner)
    data, residual = prepare_map(given, geography), np.full(len(sampled), np.nan)
    parts = given.response, given.n, fitted.left_out_mean, fitted.left_out_tau
    residual[sampled] = given.family.residual(*(part[sampled] for part in parts))
    columns = {
        "n": given.n,
        "constant_estimate": data.estimate(data.constant.theta)[np.argsort(data.order)],
        "residual": residual,
        "effective_n": fitted.effective_n,
        "condition_number": condition_numbers(data, options, fitted.bandwidth, runner),
    }
    table = {name: inputs.on_rows(values) for name, values in columns.items()}
    return pd.DataFrame(table | {"outlier": np.abs(table["residual"]) > _OUTLYING}, frame.index)


def _verdict(p_value: float, fine: str, otherwise: str) -> str:
    return otherwise if p_value < 0.05 else fine


def diagnostics(frame: pd.DataFrame, by_area: bool, graph: Any, runner: Runner) -> pd.DataFrame:
    inputs = restore_inputs(frame, graph, needs_graph=True)
    given, geography = model_input(frame, inputs, with_neighbours=None if by_area else True)
    table = _area_table(frame, inputs, given, geography, runner)
    if by_area:
        return table
    check_unedited(frame)
    rows, sampled = np.flatnonzero(given.n > 0), inputs.sampled & inputs.modelled
    checked = table[sampled]
    residual, count = checked["residual"].to_numpy(), len(rows)
    places = geography.take(given.area[rows])
    neighbours = join_isolated(places.contiguity, places.points, count)[0]
    moran, moran_p = morans_i(residual, neighbours)
    estimates, mse = (result_values(frame, inputs.call.prefix, s) for s in ("estimate", "mse"))
    brown, brown_p = brown_test(
        given.family, inputs.direct[sampled], given.n[rows], estimates[sampled], mse[sampled]
    )
    outliers = checked.index[checked["outlier"]]
    collinear = int((checked["condition_number"] > _COLLINEAR).sum())
    checks = {
        "residual_mean": (
            residual.mean(),
            stats.ttest_1samp(residual, 0).pvalue if np.ptp(residual) > 1e-6 else np.nan,
            "Mean of the standardised leave-one-out residuals; near 0 if the model is unbiased.",
        ),
        "residual_sd": (
            residual.std(ddof=1),
            np.nan,
            "Their standard deviation; near 1, or somewhat below for small counts.",
        ),
        "morans_i": (
            moran,
            moran_p,
            _verdict(
                moran_p,
                "No sign of spatial pattern left in the residuals.",
                "Neighbours' residuals are alike: try method='multiscale' or 'car'."
                if moran > 0
                else "Negative autocorrelation, which leave-one-out fitting can cause.",
            ),
        ),
        "brown_test": (
            brown,
            brown_p,
            _verdict(
                brown_p,
                f"The estimates agree with the direct ones (chi-square, {count:,} d.f.).",
                "The estimates stray too far from the direct ones: check the covariates.",
            ),
        ),
        "effective_n_median": (
            checked["effective_n"].median(),
            np.nan,
            "Areas' worth of data in a typical local fit.",
        ),
        "effective_n_min": (checked["effective_n"].min(), np.nan, "The same in the thinnest one."),
        "condition_number_max": (
            checked["condition_number"].max(),
            np.nan,
            f"Above {_COLLINEAR:g} in {collinear:,} area(s), where coefficients are hard to tell "
            "apart; the estimates suffer less. Centring covariates lowers it.",
        ),
        "outliers": (
            float(len(outliers)),
            stats.binom.sf(len(outliers) - 1, count, 2 * stats.norm.sf(_OUTLYING)),
            f"Areas with a residual beyond {_OUTLYING:g}"
            + (f": index {listing(outliers)}. Check their data." if len(outliers) else "."),
        ),
    }
    result = pd.DataFrame.from_dict(checks, "index", columns=["statistic", "p_value", "note"])
    return result.rename_axis("check")
