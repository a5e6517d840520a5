"""What goes into an estimator and what comes out."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from svgeo._model.families import Family


@dataclass(frozen=True)
class Areas:
    """Checked inputs. A non-sampled area has ``n`` zero, and its response is ignored."""

    family: Family
    response: np.ndarray
    n: np.ndarray
    design: np.ndarray
    terms: tuple[str, ...]
    points: np.ndarray  # three columns, in the unit of the bandwidth
    contiguity: Any = None  # a symmetric sparse matrix, for the methods that use one
    #: Areas given to ``predict``. They must leave the fit to the others as it was.
    added: np.ndarray | None = None


@dataclass(frozen=True)
class Options:
    method: str = "sveb"
    bandwidth: float | None = None  # None: by cross-validation
    kernel: str = "gaussian"
    adaptive: bool = False
    n_boot: int = 0  # zero: the naive MSE
    seed: int = 0
    approximate: bool | None = None  # None: where it pays


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """Arrays have one row for each area."""

    estimate: np.ndarray
    mse: np.ndarray
    posterior_variance: np.ndarray  # with parameter error; intervals rest on it
    prior_mean: np.ndarray
    tau: np.ndarray
    beta: np.ndarray
    se: np.ndarray
    left_out_mean: np.ndarray  # the prior when the area's own datum is left out
    left_out_tau: np.ndarray
    effective_n: np.ndarray
    flags: dict[str, np.ndarray]
    cv_score: float
    constant_cv_score: float
    effective_parameters: float
    bandwidth: float = np.inf
    cv_curve: tuple[tuple[float, float], ...] = ()
    approximate: bool = False
    approximation_error: float | None = None
    details: dict[str, float] = field(default_factory=dict)

    def reordered(self, rows: np.ndarray) -> "Estimates":
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        changed: dict[str, Any] = {
            name: value[rows] for name, value in values.items() if isinstance(value, np.ndarray)
        }
        return replace(self, flags={k: mask[rows] for k, mask in self.flags.items()}, **changed)
