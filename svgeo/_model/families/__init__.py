"""The conjugate families of section 2.5. A new one is one module, listed here."""

from svgeo._errors import choose
from svgeo._model.families.base import Family
from svgeo._model.families.binomial import Binomial
from svgeo._model.families.gaussian import Gaussian
from svgeo._model.families.poisson import Poisson

FAMILIES: list[Family] = [Poisson(), Binomial(), Gaussian()]


def family_named(name: str) -> Family:
    known = {spelling: one for one in FAMILIES for spelling in (one.name, *one.aliases)}
    return known[choose("family", name.replace("_", "-") if isinstance(name, str) else name, known)]
