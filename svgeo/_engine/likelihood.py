"""The locally weighted log-likelihood, equation (3) of the paper, with analytic derivatives.

The parameter vector is the coefficients, then the dispersion t = log(1 + unit / nu). That scale
is linear near the boundary nu = inf and logarithmic far from it, which suits Newton's method.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from svgeo._engine.compiling import (
    TILE,
    call_terms,
    entry_point,
    inlined,
    never_inline,
    routine,
    summing,
)

# A fit that ends on this floor is on the boundary, nu = inf.
MIN_DISPERSION = 1e-7
MAX_DISPERSION = 60.0

# A tile has one column for each area, and these rows. The three rows that start at SLOPES hold the
# gradient of the weight with respect to the target's location. The covariates start at DESIGN.
RESPONSE, SIZE, WEIGHT, SLOPES, DESIGN = 0, 1, 2, 3, 6
# These are the rows of the array `terms`. A family reads the linear predictor ETA and TAU = 1 / nu.
# It writes the log density and its derivatives in eta and d = log(tau). `tile_terms` then converts
# the derivatives in d to derivatives in t.
ETA, TAU, VALUE, BY_ETA, BY_D, BY_ETA_ETA, BY_ETA_D, BY_D_D = range(8)
_PRODUCT, _CURVATURE, _MIXED = 8, 9, 10
SPARE = 11 * TILE  # A family may use the memory from this offset on as workspace.
TERM_ROWS = 32


class Likelihood(NamedTuple):
    """The data near one target, and the arrays that receive the sums over those data."""

    address: int  # This is where the family's compiled log density is.
    unit: float
    tiles: np.ndarray  # (tile, row, TILE)
    terms: np.ndarray  # (TERM_ROWS, TILE)
    gradients: np.ndarray  # Row 0 is the score. Rows 1 to 3 are its derivatives in location.
    information: np.ndarray  # The lower triangle holds minus the Hessian.


@inlined
def read_area(tile: Any, terms: Any, k: int) -> tuple[float, float, float, float]:
    """Return the response, n, eta and tau of a tile's k-th area. Families call this on pointers."""
    return (
        tile[RESPONSE * TILE + k],
        tile[SIZE * TILE + k],
        terms[ETA * TILE + k],
        terms[TAU * TILE + k],
    )


@inlined
def write_area(
    terms: Any, k: int, value: float, first: tuple[float, float], second: tuple[float, float, float]
) -> None:
    """Store the log density of a tile's k-th area, and its derivatives. Families call this.

    ``first`` is in the order (eta, d), and ``second`` in the order (eta eta, eta d, d d).
    """
    terms[VALUE * TILE + k] = value
    terms[BY_ETA * TILE + k], terms[BY_D * TILE + k] = first
    terms[BY_ETA_ETA * TILE + k], terms[BY_ETA_D * TILE + k], terms[BY_D_D * TILE + k] = second


@summing
def dot(left: np.ndarray, i: int, right: np.ndarray, j: int) -> float:
    total = 0.0
    for k in range(TILE):
        total += left[i, k] * right[j, k]
    return total


@summing
def row_sum(tile: np.ndarray, i: int) -> float:
    total = 0.0
    for k in range(TILE):
        total += tile[i, k]
    return total


@inlined
def _multiply(terms: np.ndarray, i: int, tile: np.ndarray, j: int, into: int) -> None:
    # If the length were the constant TILE, LLVM would unroll the loop and not vectorise it.
    for k in range(terms.shape[1]):
        terms[into, k] = terms[i, k] * tile[j, k]


@routine
def tile_terms(
    address: int, unit: float, tile: np.ndarray, theta: np.ndarray, terms: np.ndarray
) -> None:
    """Fill ``terms`` with each area's log density at ``theta``, and its derivatives in eta and t.

    The family gives derivatives in d = log((exp(t) - 1) / unit). The chain rule converts them, with
    dd/dt = 1 + 1 / (exp(t) - 1).
    """
    never_inline()
    p = len(theta) - 1
    grown = math.expm1(theta[p])
    for k in range(TILE):
        terms[ETA, k] = 0.0
        terms[TAU, k] = grown / unit
    for j in range(p):
        coefficient = theta[j]
        for k in range(TILE):
            terms[ETA, k] += coefficient * tile[DESIGN + j, k]
    call_terms(address, tile, terms)
    chain = 1.0 + 1.0 / grown
    for k in range(TILE):
        first = terms[BY_D, k]
        terms[BY_D_D, k] = chain * (chain * (terms[BY_D_D, k] - first) + first)
        terms[BY_D, k] = chain * first
        terms[BY_ETA_D, k] *= chain


@routine
def evaluate(local: Likelihood, n_tiles: int, theta: np.ndarray, n_gradients: int) -> float:
    """Return the weighted log-likelihood, the sum over areas of w_k log f(y_k; x_k' beta, nu).

    This is equation (3) of the paper, over the first ``n_tiles`` tiles of ``local``, at ``theta`` =
    (beta, t). It also fills ``local.information`` and ``n_gradients`` rows of ``local.gradients``:
    one for the score alone, or four to add the score's derivatives in the target's location.
    """
    never_inline()
    address, unit, tiles, terms, gradients, information = local
    p = len(theta) - 1
    for i in range(p + 1):
        for row in range(4):
            gradients[row, i] = 0.0
        for j in range(i + 1):
            information[i, j] = 0.0
    value = 0.0
    for t in range(n_tiles):
        tile = tiles[t]
        tile_terms(address, unit, tile, theta, terms)
        value += dot(terms, VALUE, tile, WEIGHT)
        for row in range(n_gradients):
            gradients[row, p] += dot(terms, BY_D, tile, WEIGHT + row)
            _multiply(terms, BY_ETA, tile, WEIGHT + row, _PRODUCT)
            for j in range(p):
                gradients[row, j] += dot(terms, _PRODUCT, tile, DESIGN + j)
        information[p, p] -= dot(terms, BY_D_D, tile, WEIGHT)
        _multiply(terms, BY_ETA_ETA, tile, WEIGHT, _CURVATURE)
        _multiply(terms, BY_ETA_D, tile, WEIGHT, _MIXED)
        for i in range(p):
            information[p, i] -= dot(terms, _MIXED, tile, DESIGN + i)
            _multiply(terms, _CURVATURE, tile, DESIGN + i, _PRODUCT)
            for j in range(i + 1):
                information[i, j] -= dot(terms, _PRODUCT, tile, DESIGN + j)
    return value


@entry_point
def area_terms(
    address: int, inputs: np.ndarray, tile: np.ndarray, terms: np.ndarray, out: np.ndarray
) -> None:
    """Write each area's log density and its derivatives to a column of ``out``.

    The rows of ``inputs`` are the response, n, eta and 1 / nu.
    """
    count = inputs.shape[1]
    for start in range(0, count, TILE):
        for k in range(TILE):
            area = min(start + k, count - 1)
            tile[RESPONSE, k], tile[SIZE, k] = inputs[0, area], inputs[1, area]
            terms[ETA, k], terms[TAU, k] = inputs[2, area], inputs[3, area]
        call_terms(address, tile, terms)
        for row in range(out.shape[0]):
            for k in range(min(TILE, count - start)):
                out[row, start + k] = terms[VALUE + row, k]
