"""svgeo's own extension: priors at several scales, averaged by how well they predict."""

from svgeo._model.description import Model
from svgeo._model.families import family_named
from svgeo._model.methods.base import Method
from svgeo._model.methods.multiscale import averaging


class Multiscale(Method):
    name = "multiscale"
    title = "multiscale empirical Bayes (svgeo's own extension)"
    selection_label = "Leading scale"
    fit_map = staticmethod(averaging.fit_map)

    def account(self, model: Model) -> str:
        return (
            f"Estimates come from a {family_named(model.family).model_name} model "
            f"({model.formula}) by svgeo's multiscale method. Each area's prior is built from the "
            "other areas' data, and priors at several spatial scales are averaged by how well they "
            "predict areas left out. This is svgeo's own extension of the estimator of Sugasawa, "
            "Kawakubo and Ogasawara, and it has not been peer-reviewed."
        )

    def bandwidth_origin(self, model: Model) -> str:
        return "the bandwidth with the largest weight"
