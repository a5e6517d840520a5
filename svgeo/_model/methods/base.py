"""What a method must supply, and what it gets by default."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from svgeo._engine.runner import Runner
from svgeo._errors import InputError
from svgeo._model.description import Model
from svgeo._model.families.base import precision_of
from svgeo._model.inference.benchmarking import Constraint
from svgeo._model.local.map_data import MapData, prepare_map
from svgeo._model.observations import Geography, Observations
from svgeo._model.options import Options
from svgeo._model.posterior import Fit

PAPER = (
    "Sugasawa, S., Kawakubo, Y. and Ogasawara, K. Small Area Estimation with Spatially Varying "
    "Natural Exponential Families. arXiv:1508.01641."
)


class Method(ABC):
    """An estimator, with its options and its wording.

    The defaults suit a method that uses neighbours, takes no bandwidth from the user, and gives
    posterior means whose MSE is their posterior variance.
    """

    name: str
    title: str  # for the summary
    selection_label: str = "Chosen"  # for a figure that marks a bandwidth found from the data
    reference: str = PAPER
    uses_neighbours: bool = True

    def checked(self, options: Options) -> Options:
        """The user's options as this method will use them. It refuses those that it cannot."""
        if options.bandwidth is not None:
            raise InputError(
                f"method={self.name!r} takes no bandwidth. Drop it, or use method='sveb'."
            )
        return replace(options, mse="posterior")

    def objection(self, has_intercept: bool, n_areas: int) -> str | None:
        """Why the method cannot fit such a model, if it cannot."""
        return None

    def fitted_bandwidth(self, model: Model) -> float | None:
        """The bandwidth option with which a refit repeats the stored fit."""
        return None

    @abstractmethod
    def fit_map(self, data: MapData, options: Options, runner: Runner) -> Fit:
        """Fit one map. The result's rows are in the order of ``data``."""

    def fit(
        self, observations: Observations, geography: Geography, options: Options, runner: Runner
    ) -> Fit:
        """The result's rows are in the order of ``observations``."""
        data = prepare_map(observations, geography)
        theta = data.constant.theta
        constant = (*data.scale.coefficients(theta), float(precision_of(data.scale.tau(theta[-1]))))
        fitted = replace(self.fit_map(data, options, runner), constant=constant)
        return fitted.take(np.argsort(data.order))

    def predict(
        self, observations: Observations, geography: Geography, options: Options, runner: Runner
    ) -> Fit:
        """The results of the rows that were added to the fitted ones."""
        fitted = self.fit(observations, geography, options, runner)
        return fitted.take(np.flatnonzero(observations.added))

    def excess_mse(
        self,
        observations: Observations,
        geography: Geography,
        options: Options,
        runner: Runner,
        constraint: Constraint,
        adjustment: np.ndarray,
    ) -> np.ndarray:
        """What benchmarking adds to the MSE, given the ``adjustment`` that it made.

        For a posterior mean, the cross term of the paper's equation (7) vanishes.
        """
        return adjustment**2

    @abstractmethod
    def account(self, model: Model) -> str:
        """The sentences with which a report says how the estimates were made."""

    def bandwidth_origin(self, model: Model) -> str | None:
        """Words for where the stored bandwidth came from; None if the method has no bandwidth."""
        return None

    def remarks(self, model: Model) -> list[str]:
        """What the summary should point out about this fit."""
        return []
