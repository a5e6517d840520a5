"""svgeo's own extension: priors at several scales, averaged by how well they predict."""

from svgeo._limits import MAX_CAR_AREAS
from svgeo._model.description import Model
from svgeo._model.families import family_named
from svgeo._model.methods.base import Method
from svgeo._model.methods.multiscale import averaging
from svgeo._model.methods.multiscale.field import MAX_CURVES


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

    def remarks(self, model: Model) -> list[str]:
        if averaging.AREAS_OVER_LIMIT in model.details:
            return [
                f"The map has over {MAX_CAR_AREAS:,} sampled areas, so the BYM model was left out, "
                "with its terms for neighbours, area size and curves in the covariates. The "
                "priors come from local fits alone. To include it, fit each region on its own."
            ]
        if averaging.WITHOUT_CURVES in model.details:
            return [
                f"The formula has over {MAX_CURVES} continuous covariates, so the curves in them "
                "and the terms for the neighbours' covariates were left out."
            ]
        return []
