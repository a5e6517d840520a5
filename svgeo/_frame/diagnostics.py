"""``diagnostics``: checks of a fit, for the whole map and for each area."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from svgeo._engine.runner import Runner
from svgeo._errors import listing
from svgeo._frame.edits import check_unedited
from svgeo._frame.inputs import Inputs, to_areas
from svgeo._frame.restore import restore_inputs
from svgeo._frame.results import result_values, spread_over
from svgeo._model.collinearity import condition_numbers
from svgeo._model.data import Areas
from svgeo._model.graph import join_isolated
from svgeo._model.methods import estimate
from svgeo._model.residuals import brown_test, morans_i
from svgeo._model.sample import Sample

_OUTLYING = 3.0
_COLLINEAR = 30.0


def _area_table(frame: pd.DataFrame, inputs: Inputs, areas: Areas, runner: Runner) -> pd.DataFrame:
    options, sample, sampled = replace(inputs.call.options, n_boot=0), Sample(areas), areas.n > 0
    fitted = estimate(sample, options, runner)
    residual = areas.family.residual(
        areas.response[sampled],
        areas.n[sampled],
        fitted.left_out_mean[sampled],
        fitted.left_out_tau[sampled],
    )
    columns = {
        "n": areas.n,
        "constant_estimate": sample.estimate(sample.constant)[np.argsort(sample.order)],
        "residual": spread_over(sampled, residual),
        "effective_n": fitted.effective_n,
        "condition_number": condition_numbers(sample, options, fitted.bandwidth, runner),
    }
    table = {name: inputs.on_rows(values) for name, values in columns.items()}
    return pd.DataFrame(table | {"outlier": np.abs(table["residual"]) > _OUTLYING}, frame.index)


def _verdict(p_value: float, fine: str, otherwise: str) -> str:
    return otherwise if p_value < 0.05 else fine


def diagnostics(frame: pd.DataFrame, by_area: bool, graph: Any, runner: Runner) -> pd.DataFrame:
    inputs = restore_inputs(frame, graph, needs_graph=True)
    areas = to_areas(frame, inputs, with_contiguity=not by_area)
    table = _area_table(frame, inputs, areas, runner)
    if by_area:
        return table
    check_unedited(frame)
    rows, sampled = np.flatnonzero(areas.n > 0), inputs.sampled & inputs.modelled
    checked = table[sampled]
    residual, count = checked["residual"].to_numpy(), len(rows)
    neighbours = join_isolated(areas.contiguity[rows][:, rows], areas.points[rows], count)[0]
    moran, moran_p = morans_i(residual, neighbours)
    estimates, mse = (result_values(frame, inputs.call.prefix, s) for s in ("estimate", "mse"))
    brown, brown_p = brown_test(
        areas.family, inputs.direct[sampled], areas.n[rows], estimates[sampled], mse[sampled]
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
                else "Neighbours' residuals alternate, as leaving out brings about in a local fit.",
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
        "effective_n_min": (checked["effective_n"].min(), np.nan, "And in the thinnest one."),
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
