"""Read a column of any dtype as numbers or as text."""

import numpy as np
import pandas as pd


def as_floats(values: pd.Series) -> np.ndarray:
    return pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def as_texts(values: pd.Series) -> list[str]:
    return values.astype(object).where(values.notna(), "").map(str).tolist()


def holds_numbers(values: pd.Series) -> bool:
    kinds = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
    return pd.api.types.infer_dtype(values, skipna=True) in kinds
