"""The compiled loop that makes the local fits, one target after another.

A target with one member is an exact fit at that member's location. A target with several members is
an anchor, and each member takes one Newton step from the anchor's fit. That step uses a first-order
approximation to the score at the member's own location. For a leave-one-out fit, the member's own
observation is first subtracted from the score and the information.
"""

import math
from typing import NamedTuple

import numpy as np

from svgeo._engine import likelihood as rows
from svgeo._engine.compiling import TILE, entry_point, inlined, never_inline, routine
from svgeo._engine.kdtree import Tree, bandwidth_slope, collect, kth_distance
from svgeo._engine.likelihood import MIN_DISPERSION, Likelihood, dot, row_sum, tile_terms
from svgeo._engine.newton import Solver, advance, copy, maximise, newton_step, objective
from svgeo._engine.tiles import load_columns, load_response, load_weights, own_gain, remove_own

# A fit succeeds as asked, needs the fallback penalty, or fails and takes the penalty's centre.
LOCAL, PENALISED, FAILED = 0, 1, 2
# If leaving an area out changes its own log density by more than this, one Newton step is not
# accurate enough, and the area's status is UNSURE.
UNSURE, _MAX_INFLUENCE = 3, 0.2
DISPERSION_NODES = 10

# A local fit has too little information below any of these; docs/method.md explains them.
_MIN_WEIGHT = 1e-3
_MIN_INFORMATIVE = 0.25
_FALLBACK_STRENGTH = 2.0
# With less total weight than this, the likelihood often has a second peak in the dispersion.
_TWO_PEAK_WEIGHT = 15.0
# With more total weight than this, a dispersion far from its bounds has a nearly normal posterior.
_NORMAL_WEIGHT = 60.0


class Settings(NamedTuple):
    kernel: int
    bandwidth: float
    neighbours: int  # This is zero if the bandwidth is a fixed distance.
    exact_reach: float
    anchor_reach: float
    strength: float
    tolerance: float
    min_pivot: float


class Data(NamedTuple):
    columns: np.ndarray  # Each area's row holds its size and then its covariates.
    responses: np.ndarray  # (replicate, area)
    informative: np.ndarray  # (replicate, area)


class Block(NamedTuple):
    centres: np.ndarray  # (target, 3)
    first: np.ndarray  # Target k has the members from first[k] up to first[k + 1].
    start: np.ndarray  # (replicate, target, parameter)
    toward: np.ndarray  # (target, parameter)
    points: np.ndarray  # (member, 3)
    left_out: np.ndarray  # Each member leaves this area out of its fit, or none if it is -1.


class Scratch(NamedTuple):
    found: np.ndarray
    squares: np.ndarray
    slope: np.ndarray
    vectors: np.ndarray
    matrix: np.ndarray
    own_tile: np.ndarray


class Detail(NamedTuple):
    """What standard errors and intervals need, for each target. Empty arrays skip this work."""

    information: np.ndarray
    variability: np.ndarray  # This is the information computed with squared weights.
    weights: np.ndarray  # The columns are the weights' sum, their sum of squares and the bandwidth.
    nodes: np.ndarray  # The posterior is evaluated at these values of the dispersion t.
    log_posterior: np.ndarray


@routine
def _copy_lower(source: np.ndarray, target: np.ndarray) -> None:
    never_inline()
    for i in range(len(source)):
        for j in range(i + 1):
            target[i, j] = source[i, j]


@routine
def _describe(
    local: Likelihood,
    n_tiles: int,
    solver: Solver,
    strength: float,
    toward: np.ndarray,
    theta: np.ndarray,
    detail: Detail,
    target: int,
) -> None:
    """Fill row ``target`` of ``detail`` for the fit ``theta``. This overwrites the tiles' weights.

    The information H and its version V with squared weights give the sandwich covariance inv(H) V
    inv(H). The log posterior of t is evaluated on an even grid around the fit. It is c * objective
    - log(det(H_beta)) / 2, where c = sum(w) / sum(w**2) and H_beta is the coefficients' block of H.
    """
    never_inline()
    p = len(theta) - 1
    penalty, factor, step, trial = solver
    _copy_lower(local.information, detail.information[target])
    total, squares = detail.weights[target, 0] + strength, detail.weights[target, 1] + strength
    # This power gives the weighted likelihood the curvature of its effective sample size.
    temper = total / squares
    score = local.gradients[0]
    newton_step(local.information, score, theta[p], factor, step)
    width = 1.0 / max(math.sqrt(temper * factor[p, p]), 0.7 * temper * abs(score[p]), 0.8)
    low = max(theta[p] - 3.0 * width, MIN_DISPERSION)
    spacing = (theta[p] + 5.5 * width - low) / DISPERSION_NODES
    curvature = temper * factor[p, p]
    normal = total > _NORMAL_WEIGHT and low > MIN_DISPERSION and width < 0.2
    copy(theta, trial)
    for node in range(DISPERSION_NODES):
        trial[p] = low + (node + 0.5) * spacing
        detail.nodes[target, node] = trial[p]
        if normal:
            gap = trial[p] - theta[p]
            detail.log_posterior[target, node] = 0.5 * gap * (p - curvature * gap)
            continue
        value = objective(local, n_tiles, np.int64(1), penalty, strength, toward, trial)
        # Laplace's method integrates the coefficients out, as in restricted likelihood.
        newton_step(local.information, score, trial[p], factor, step)
        log_determinant = 0.0
        for i in range(p):
            log_determinant += math.log(factor[i, i])
        detail.log_posterior[target, node] = temper * value - 0.5 * log_determinant
    for t in range(n_tiles):
        for k in range(TILE):
            local.tiles[t, rows.WEIGHT, k] *= local.tiles[t, rows.WEIGHT, k]
    objective(local, n_tiles, np.int64(1), penalty, strength, toward, theta)
    _copy_lower(local.information, detail.variability[target])


@inlined
def _highest_peak(
    local: Likelihood,
    n_tiles: int,
    n_gradients: int,
    solver: Solver,
    strength: float,
    toward: np.ndarray,
    settings: Settings,
    two_peaks: bool,
    theta: np.ndarray,
    first_peak: np.ndarray,
) -> bool:
    """Maximise the local likelihood from ``theta``, in place, and return whether that succeeded.

    With ``two_peaks``, a second search starts from the other end of the dispersion's range. If it
    ends lower, a third returns to the first peak, so that ``local`` holds the derivatives there.
    """
    p = len(theta) - 1
    min_pivot = settings.min_pivot if strength == 0.0 else 0.0
    first_value = -math.inf
    for attempt in range(3):
        value = maximise(
            local, n_tiles, n_gradients, solver, strength, toward, settings.tolerance, min_pivot,
            theta,
        )  # fmt: skip
        if attempt == 0 and two_peaks and value > -math.inf:
            first_value = value
            copy(theta, first_peak)
            theta[p] = MIN_DISPERSION if theta[p] > 0.1 else max(toward[p], 1.0)
        elif attempt == 1 and value < first_value - 1e-6:
            copy(first_peak, theta)
        else:
            return value > -math.inf
    return False


@entry_point
def sweep(
    tree: Tree,
    data: Data,
    block: Block,
    settings: Settings,
    local: Likelihood,
    solver: Solver,
    scratch: Scratch,
    parameters: np.ndarray,
    status: np.ndarray,
    detail: Detail,
    stop: np.ndarray,
) -> None:
    """Fill ``parameters`` (replicate, member, parameter) and ``status`` (replicate, member).

    The steps for each target in ``block`` are:

    1. Find the areas within the kernel's reach, and load them and their weights into tiles.
    2. For each replicate of the response, maximise equation (3) of the paper. If the data nearby
       are too few or the search fails, try again with a penalty toward ``block.toward``.
    3. Give each member the result of one more Newton step, as the module's docstring describes.
    4. Fill ``detail``, unless its arrays are empty.

    ``local``, ``solver`` and ``scratch`` are working memory, which ``fitter.run_sweep`` allocates.
    The loop returns early once ``stop[0]`` is set.
    """
    found, squares, slope, vectors, information, own_tile = scratch
    theta, first_peak, score = vectors[0], vectors[1], vectors[2]
    points, tiles = tree.points, local.tiles
    p = len(theta) - 1
    bandwidth = settings.bandwidth
    for target in range(len(block.centres)):
        centre, toward = block.centres[target], block.toward[target]
        begin, end = block.first[target], block.first[target + 1]
        anchored = end - begin > 1
        n_gradients = np.int64(4 if anchored else 1)
        if settings.neighbours > 0:
            last = block.centres[max(target - 1, 0)]
            bound = bandwidth if target > 0 else math.inf
            bandwidth = kth_distance(tree, centre, settings.neighbours, last, bound, found, squares)
        reach = settings.anchor_reach if anchored else settings.exact_reach
        skip = -1 if anchored else block.left_out[begin]
        count = collect(tree, centre, reach * bandwidth, skip, found, squares)
        if settings.neighbours > 0 and anchored:
            bandwidth_slope(points, centre, bandwidth, found, squares, count, slope)

        n_tiles = (count + TILE - 1) // TILE
        total, total_square = 0.0, 0.0
        for t in range(n_tiles):
            areas = found[t * TILE : min(count, (t + 1) * TILE)]
            load_columns(data.columns, areas, tiles[t])
            load_weights(points, areas, centre, settings.kernel, bandwidth, slope, tiles[t])
            total += row_sum(tiles[t], rows.WEIGHT)
            total_square += dot(tiles[t], rows.WEIGHT, tiles[t], rows.WEIGHT)
        # This ratio is a smooth approximation to the largest weight.
        heaviest = min(total_square / total, 1.0) if total > 0.0 else 0.0
        enough_weight = total > _MIN_WEIGHT and total - heaviest > _MIN_WEIGHT * heaviest
        two_peaks = total < _TWO_PEAK_WEIGHT or (len(detail.nodes) > 0 and not anchored)

        for replicate in range(len(data.responses)):
            if stop[0]:
                return
            response, informative = data.responses[replicate], data.informative[replicate]
            evidence = 0.0
            for t in range(n_tiles):
                areas = found[t * TILE : min(count, (t + 1) * TILE)]
                evidence += load_response(response, informative, areas, tiles[t])
            identified = enough_weight and evidence >= _MIN_INFORMATIVE * heaviest
            outcome = LOCAL if identified or settings.strength > 0.0 else PENALISED
            strength = 0.0
            while outcome != FAILED:
                strength = settings.strength if outcome == LOCAL else _FALLBACK_STRENGTH
                copy(block.start[replicate, target] if outcome == LOCAL else toward, theta)
                if _highest_peak(
                    local, n_tiles, n_gradients, solver, strength, toward, settings,
                    two_peaks and strength == 0.0, theta, first_peak,
                ):  # fmt: skip
                    break
                outcome += 1
            if outcome == FAILED:
                copy(toward, theta)
                objective(local, n_tiles, np.int64(1), solver.penalty, strength, toward, theta)

            for member in range(begin, end):
                copy(local.gradients[0], score)
                _copy_lower(local.information, information)
                k = (member - begin) % TILE
                leaves_own = anchored and block.left_out[member] >= 0
                if leaves_own and k == 0:
                    areas = block.left_out[member : min(end, member + TILE)]
                    load_columns(data.columns, areas, own_tile)
                    load_weights(points, areas, centre, settings.kernel, bandwidth, slope, own_tile)
                    load_response(response, informative, areas, own_tile)
                    tile_terms(local.address, local.unit, own_tile, theta, local.terms)
                moved_weight = own_tile[rows.WEIGHT, k]
                for axis in range(3 if anchored else 0):
                    offset = block.points[member, axis] - centre[axis]
                    moved_weight += offset * own_tile[rows.SLOPES + axis, k]
                    for i in range(p + 1):
                        score[i] += offset * local.gradients[axis + 1, i]
                pivot = newton_step(information, score, theta[p], solver.factor, solver.step)
                influence = 0.0
                if leaves_own:
                    influence = own_gain(local.terms, own_tile, k, solver.step)
                    remove_own(local.terms, own_tile, k, moved_weight, score, information)
                    pivot = newton_step(information, score, theta[p], solver.factor, solver.step)
                    influence -= own_gain(local.terms, own_tile, k, solver.step)
                length = 0.0 if outcome == FAILED or pivot < 1e-12 else 1.0
                advance(theta, solver.step, length, parameters[replicate, member])
                unsure = leaves_own and (pivot < 1e-12 or not abs(influence) < _MAX_INFLUENCE)
                status[replicate, member] = UNSURE if unsure else outcome

            if len(detail.nodes) > 0:
                detail.weights[target, 0] = total
                detail.weights[target, 1] = total_square
                detail.weights[target, 2] = bandwidth
                _describe(local, n_tiles, solver, strength, toward, theta, detail, target)
