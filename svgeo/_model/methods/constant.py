"""The model of Ghosh and Maiti (2004): the paper's estimator with an infinite bandwidth."""

from dataclasses import replace

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._model.data import Estimates, Options
from svgeo._model.methods import sveb
from svgeo._model.sample import Sample


def fit(sample: Sample, options: Options, runner: Runner) -> Estimates:
    return sveb.fit(sample, replace(options, bandwidth=np.inf), runner)
