"""The model of Ghosh and Maiti (2004): the paper's estimator with an infinite bandwidth."""

from dataclasses import replace

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._model.description import Model
from svgeo._model.families import family_named
from svgeo._model.local.map_data import MapData
from svgeo._model.methods.base import Method
from svgeo._model.methods.sveb import Sveb
from svgeo._model.options import Options
from svgeo._model.posterior import Fit


class Constant(Sveb):
    name = "constant"
    title = "empirical Bayes with constant parameters"

    def checked(self, options: Options) -> Options:
        return replace(Method.checked(self, options), mse=options.mse)

    def fitted_bandwidth(self, model: Model) -> None:
        return None

    def fit_map(self, data: MapData, options: Options, runner: Runner) -> Fit:
        return super().fit_map(data, replace(options, bandwidth=np.inf), runner)

    def account(self, model: Model) -> str:
        return (
            "Estimates are empirical Bayes estimates from a "
            f"{family_named(model.family).model_name} model ({model.formula}), whose parameters "
            "are the same in every area and were fitted by maximum likelihood. It is the "
            "spatially constant model of Sugasawa, Kawakubo and Ogasawara."
        )

    def bandwidth_origin(self, model: Model) -> None:
        return None
