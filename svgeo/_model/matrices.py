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
