"""The conjugate families of section 2.5. A new one is one module, listed here."""

from svgeo._errors import choose
from svgeo._model.families.base import Family
from svgeo._model.families.binomial import Binomial
from svgeo._model.families.gaussian import Gaussian
from svgeo._model.families.poisson import Poisson

_BY_NAME = {
    name: family
    for family in (Poisson(), Binomial(), Gaussian())
    for name in (family.name, *family.aliases)
}


def family_named(name: str) -> Family:
    spelled = name.replace("_", "-") if isinstance(name, str) else name
    return _BY_NAME[choose("family", spelled, _BY_NAME)]
