"""Test the local coefficients against zero, with a correction for testing many areas."""

from numbers import Real
from typing import Any

import numpy as np

from svgeo._errors import InputError, choose
from svgeo._plot.fitted_frame import Results

CORRECTIONS = ("auto", "bonferroni", "none")


def check_test(significance: Any, correction: Any) -> None:
    choose("correction", correction, CORRECTIONS)
    if significance is not None and not (
        isinstance(significance, Real) and 0 < float(significance) < 0.5
    ):
        raise InputError(f"significance={significance!r} is not a test level. Use 0.05, or None.")


def not_significant(
    results: Results, term: str, significance: float, correction: str
) -> tuple[np.ndarray, str]:
    """Return a mask of the coefficients that are not significant, and a sentence on the test."""
    from scipy.special import stdtrit

    beta, se = results.numbers(f"beta_{term}"), results.numbers(f"se_{term}")
    known = ~np.isnan(beta)
    if np.isnan(se).all():
        return np.zeros_like(known), "Coefficients without standard errors are not tested."
    tests, wording = _number_of_tests(
        results, beta[known], choose("correction", correction, CORRECTIONS)
    )
    sampled = results.model.n_sampled if results.model else (known & ~results.predicted).sum()
    critical = stdtrit(max(sampled - 1, 1), 1 - significance / tests / 2)
    statement = (
        f"Coefficients are tested against zero at the {significance * 100:g}% level, {wording} "
        f"(|t| > {critical:.2f})."
    )
    return known & ~(np.abs(beta) > critical * se), statement


def _number_of_tests(results: Results, beta: np.ndarray, correction: str) -> tuple[float, str]:
    if correction == "none":
        return 1, "with no correction for multiple tests"
    if len(np.unique(beta)) <= 1:
        return 1, "in one test for the whole map"
    model = results.model
    if correction == "auto" and model and np.isfinite(model.effective_parameters):
        # Nearby fits share data, so there are fewer independent tests than areas.
        tests = max(model.effective_parameters / max(len(model.terms), 1), 1)
        authors = "da Silva and Fotheringham"
        return tests, f"with {authors}'s correction for {tests:,.1f} effective tests"
    return len(beta), f"with Bonferroni's correction for {len(beta):,} tests"
