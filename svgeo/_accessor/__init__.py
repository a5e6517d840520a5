"""The ``.svnef`` accessor. It holds the frame and nothing else."""

import pandas as pd

from svgeo._accessor.files import FileMethods
from svgeo._accessor.fitting import FittingMethods
from svgeo._accessor.maps import MapMethods
from svgeo._accessor.questions import QuestionMethods
from svgeo._accessor.statistics import StatisticsMethods


@pd.api.extensions.register_dataframe_accessor("svnef")
class SvnefAccessor(FittingMethods, StatisticsMethods, QuestionMethods, MapMethods, FileMethods):
    """Small area estimation on a GeoDataFrame. Start with :meth:`fit`."""
