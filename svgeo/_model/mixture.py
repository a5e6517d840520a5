"""Moments of a mixture, one component at a time."""

from typing import Any


class Mixture:
    """Weights need not sum to one, and may differ by area."""

    def __init__(self) -> None:
        self.total: Any = 0.0
        self.mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, weight: Any, mean: Any, variance: Any = 0.0) -> None:
        self.total = self.total + weight
        gap = mean - self.mean
        self.mean = self.mean + gap * (weight / (self.total + 1e-300))
        self._squares = self._squares + weight * (variance + gap * (mean - self.mean))

    @property
    def variance(self) -> Any:
        return self._squares / self.total
