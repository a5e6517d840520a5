"""Small helpers for stacks of information matrices."""

import numpy as np


def symmetric(lower: np.ndarray) -> np.ndarray:
    return lower + np.tril(lower, -1).swapaxes(-1, -2)


def positive_definite(matrices: np.ndarray, power: int = 1) -> np.ndarray:
    """Observed information can have a negative eigenvalue; its size still sets the scale."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.abs(values)
    values = np.maximum(values, 1e-14 * values.max(axis=-1, keepdims=True) + 1e-300)
    return np.einsum("...ik,...jk->...ij", vectors * values[..., None, :] ** power, vectors)


def independent_columns(design: np.ndarray) -> np.ndarray:
    """The columns that the earlier ones do not explain. A year, say, is constant in a period."""
    kept: list[int] = []
    original = design
    if not np.ptp(design[:, 0]):
        design = np.column_stack([design[:, 0], design[:, 1:] - design[0, 1:]])
        design[np.abs(design) < 1e-12 * np.abs(original).max(axis=0)] = 0.0
    for k, column in enumerate(design.T):
        rest = column - design[:, kept] @ np.linalg.lstsq(design[:, kept], column, rcond=None)[0]
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column):
            kept.append(k)
    return np.array(kept, int)
