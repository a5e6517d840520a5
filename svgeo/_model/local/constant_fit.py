"""The fit with the same parameters in every area, from which all local fits start."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from svgeo._engine.anchors import exact_targets
from svgeo._engine.fitter import Smoother
from svgeo._engine.sweep import LOCAL
from svgeo._errors import InputError
from svgeo._model.matrices import positive_definite, symmetric

if TYPE_CHECKING:
    from svgeo._model.local.map_data import MapData

# Newton stops when the squared step is below this. The last step then squares the error again.
FINAL_TOLERANCE = 1e-9
_MIN_PENALTY_ON_DISPERSION = 0.1


class ConstantFit(NamedTuple):
    theta: np.ndarray
    #: The information of an average area. Local fits are penalised toward ``theta`` in these units.
    penalty: np.ndarray


def fit_constant(data: "MapData") -> ConstantFit:
    """Maximise the marginal likelihood of all the sampled areas, with equal weights."""
    family, n, x = data.family, data.n[: data.m], data.x[: data.m]
    if not data.informative.any():
        raise InputError(
            f"Nothing can be fitted: {family.uninformative}. Pool more years or larger areas."
        )
    rough = family.link(family.rough_mean(data.response, n))
    start = np.r_[np.einsum("ij,i->j", x, rough) / np.einsum("ij,ij->j", x, x), 2.0]
    penalty = np.zeros((data.p + 1, data.p + 1))
    result = data.sweep(
        Smoother(),
        exact_targets(data.points[:1]),
        start=start,
        toward=start,
        penalty=penalty,
        tolerance=FINAL_TOLERANCE,
        min_pivot=1e-11,
        detailed=True,
    )
    if result.status[0, 0] != LOCAL:
        raise _no_maximum(data)
    information = symmetric(result.detail.information[0])
    penalty[:-1, :-1] = positive_definite(information[:-1, :-1]) / data.m
    penalty[-1, -1] = max(information[-1, -1] / data.m, _MIN_PENALTY_ON_DISPERSION)
    return ConstantFit(result.parameters[0, 0], penalty)


def _no_maximum(data: "MapData") -> InputError:
    # The coefficients that run away are those that the informative areas leave free.
    seen = data.x[: data.m][data.informative]
    free = data.scale.to_user @ np.linalg.eigh(seen.T @ seen)[1][:, 0]
    spread = data.observations.design[: data.m].std(axis=0)
    term = data.observations.terms[int(np.argmax(np.abs(free) * spread))]
    return InputError(
        f"The likelihood has no maximum: the term {term!r} sets apart areas whose counts are "
        "all zero (or all at their trials), so its coefficient runs to infinity. "
        "Drop the term, or merge its category with another."
    )
