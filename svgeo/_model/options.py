"""The arguments of ``fit`` that a method needs."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Options:
    method: str = "sveb"
    bandwidth: float | None = None  # None chooses it by cross-validation
    kernel: str = "gaussian"
    adaptive: bool = False
    mse: str = "naive"
    n_boot: int = 200
    seed: int = 0
    approximate: bool | None = None  # None uses anchors where they save time
    reml: bool = False
    by_period: bool = False  # whether a method that can borrow across periods is kept from it
    #: ``Fit.state`` of an earlier fit to the same data, which spares a refit its searches.
    state: dict[str, Any] = field(default_factory=dict)
