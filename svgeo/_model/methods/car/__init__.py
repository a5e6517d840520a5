"""The BYM model: a conditional autoregressive field over neighbours, plus independent noise."""

from svgeo._limits import MAX_CAR_AREAS
from svgeo._model.description import Model
from svgeo._model.families import family_named
from svgeo._model.methods.base import Method
from svgeo._model.methods.car import one_map

_AUTHORS = "Besag, York and Molli\N{LATIN SMALL LETTER E WITH ACUTE} (1991)"


class Car(Method):
    name = "car"
    title = "BYM model by Laplace approximation"
    reference = (
        "Besag, J., York, J. and Molli\N{LATIN SMALL LETTER E WITH ACUTE}, A. (1991). Bayesian "
        "image restoration, with two applications in spatial statistics. Annals of the Institute "
        "of Statistical Mathematics 43, 1-20."
    )
    fit_map = staticmethod(one_map.fit_map)

    def objection(self, has_intercept: bool, n_areas: int) -> str | None:
        if not has_intercept:
            return "It needs an intercept. Remove the '0 +' or '- 1' from the formula."
        if n_areas > MAX_CAR_AREAS:
            return f"It takes up to {MAX_CAR_AREAS:,} areas, not {n_areas:,}. Use 'multiscale'."
        return None

    def account(self, model: Model) -> str:
        return (
            f"Estimates come from a {family_named(model.family).likelihood_name} model "
            f"({model.formula}) with a conditional autoregressive effect over neighbouring areas "
            f"and an independent effect in each area: the BYM model of {_AUTHORS}. It was fitted "
            "by a Laplace approximation, not by INLA or MCMC."
        )
