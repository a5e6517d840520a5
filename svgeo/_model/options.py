"""The arguments of ``fit`` that a method needs."""

from dataclasses import dataclass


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
