"""The estimators. Each module has ``fit(sample, options, runner) -> Estimates``."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._model.data import Estimates, Options
from svgeo._model.sample import Sample


class Method(NamedTuple):
    has_bandwidth: bool  # one that the user may set
    uses_contiguity: bool
    bootstraps: bool  # otherwise its MSE is a posterior variance


METHODS = {
    "sveb": Method(True, False, True),
    "constant": Method(False, False, True),
    "car": Method(False, True, False),
    "multiscale": Method(False, True, False),
}


def estimate(sample: Sample, options: Options, runner: Runner) -> Estimates:
    """In the order of the areas that the sample was made from."""
    fitted = import_module(f"{__name__}.{options.method}").fit(sample, options, runner)
    return fitted.reordered(np.argsort(sample.order))
