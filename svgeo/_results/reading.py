"""Reading a frame's result columns back as arrays and as a posterior."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from svgeo._inputs.expressions import column_of
from svgeo._model.families import family_named
from svgeo._model.families.gaussian import Gaussian, LogNormal
from svgeo._model.posterior import Posterior
from svgeo._results import record
from svgeo._results.columns import POWERS_OF_PER

#: A fit can find nu infinite by chance, when the areas do differ. In simulation the true error of
#: such fits was up to this many times the standard deviation behind their intervals.
BOUNDARY_ALLOWANCE = 2.0


def result_values(frame: pd.DataFrame, prefix: str, suffix: str) -> np.ndarray:
    column = column_of(frame, prefix + suffix, "a result of the fit; fit again to restore it")
    return column.to_numpy(dtype=float, na_value=np.nan)


def scale_of(frame: pd.DataFrame) -> float:
    """The factor between the model's own scale and the columns'. A ratio has none."""
    answer = record.optional_answer(frame)
    return 1.0 if answer and answer.how == "ratio" else record.require_model(frame).per


def model_values(frame: pd.DataFrame, suffix: str) -> np.ndarray:
    """A result column on the model's own scale, with ``per`` undone."""
    values = result_values(frame, record.require_model(frame).prefix, suffix)
    return values / scale_of(frame) ** POWERS_OF_PER.get(suffix, 0)


def posterior_of(frame: pd.DataFrame, column: Callable[[str], np.ndarray]) -> Posterior:
    """Each row's posterior, from a function that gives result columns on the model's own scale."""
    model, answer = record.require_model(frame), record.optional_answer(frame)
    mean, variance = column("estimate"), column("posterior_sd") ** 2
    if answer is None or answer.how is None:
        return Posterior(family_named(model.family).reported(model.transform), mean, variance)
    if answer.how == "difference":
        return Posterior(Gaussian(), mean, variance)
    # A ratio's estimate is the ratio of two estimates, so it is the interval that gives its mean.
    lower, upper = np.log(column("lower")), np.log(column("upper"))
    sd = (upper - lower) / (2 * ndtri(0.5 + model.level / 2))
    return Posterior(LogNormal(), np.exp((lower + upper + sd**2) / 2), variance)


def stored_posterior(frame: pd.DataFrame) -> Posterior:
    return posterior_of(frame, partial(model_values, frame))


def cautious_cv(column: Callable[[str], np.ndarray]) -> np.ndarray:
    """The coefficient of variation by which reliability is judged, from a reader of columns.

    Where nu is infinite the MSE can be far too small, so the error is taken at its likely worst.
    """
    with np.errstate(all="ignore"):
        worst = BOUNDARY_ALLOWANCE * column("posterior_sd") / np.abs(column("estimate"))
    return np.where(np.isinf(column("nu")), np.fmax(column("cv"), worst), column("cv"))


def optional_values(frame: pd.DataFrame, prefix: str, suffix: str) -> np.ndarray:
    """A result column, or NaN if this kind of result has none."""
    if prefix + suffix not in frame.columns:
        return np.full(len(frame), np.nan)
    return result_values(frame, prefix, suffix)
