"""``exceedance``: the probability that each true value lies above a threshold."""

from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError
from svgeo._inputs.values import numbers_from
from svgeo._results import record
from svgeo._results.assemble import with_columns
from svgeo._results.edits import check_unedited
from svgeo._results.reading import scale_of, stored_posterior


def exceedance(frame: pd.DataFrame, threshold: Any) -> pd.DataFrame:
    model = record.require_model(frame)
    check_unedited(frame, computing=True)
    values = numbers_from(frame, threshold, "threshold")[0]
    if np.isnan(values).all() and len(values):
        raise InputError("threshold must be a number, or a column of them.")
    chance = stored_posterior(frame).exceedance(values / scale_of(frame))
    result = with_columns(frame, model.prefix, {"exceedance": chance})
    result.attrs[record.KEY].pop("exceedance_threshold", None)
    if len(values) and (values == values[0]).all():
        result.attrs[record.KEY]["exceedance_threshold"] = float(values[0])
    return result
