"""Small area estimation for GeoPandas. Importing svgeo registers the ``.svnef`` accessor."""

from svgeo import _accessor, datasets  # noqa: F401
from svgeo._errors import InputError, MissingExtraError, SvgeoError, SvgeoWarning
from svgeo._io.files.formats import read_file
from svgeo._model.description import Model
from svgeo._version import __version__

__all__ = [
    "InputError",
    "MissingExtraError",
    "Model",
    "SvgeoError",
    "SvgeoWarning",
    "__version__",
    "datasets",
    "read_file",
]
