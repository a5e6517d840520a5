"""Fitting and predicting. Imports sit inside the methods, so ``import svgeo`` stays light."""

from typing import Any

import geopandas as gpd

from svgeo._accessor.base import FrameHolder
from svgeo._model.description import Model
from svgeo._results.record import require_model


class FittingMethods(FrameHolder):
    def fit(
        self,
        formula: str,
        *,
        family: str,
        exposure: Any = None,
        trials: Any = None,
        variance: Any = None,
        se: Any = None,
        moe: Any = None,
        moe_level: float = 0.90,
        method: str = "sveb",
        bandwidth: float | str = "cv",
        kernel: str = "gaussian",
        adaptive: bool = False,
        distance: str = "earth",
        coords: Any = None,
        graph: Any = None,
        mse: str = "bootstrap",
        n_boot: int = 200,
        seed: int = 0,
        level: float = 0.95,
        prefix: str = "sv_",
        approximate: bool | str = "auto",
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> gpd.GeoDataFrame:
        """Estimate each area's true rate, proportion or mean.

        A row whose response is missing, or whose count and denominator are both zero, is a
        non-sampled area: it gets a prediction.

        Parameters
        ----------
        formula : str
            Such as ``"cases ~ aff + C(region) + np.log(density)"`` or ``"cases ~ 1"``. Put
            backticks round a name with spaces. For counts, the response is the count.
        family : {"poisson", "binomial", "gaussian"}
            Also "poisson-gamma", "binomial-beta" and "fay-herriot".
        exposure, trials, variance, se, moe : column name, Series or array
            Exactly one: ``exposure`` for Poisson, ``trials`` for binomial, and the sampling
            variance, standard error or margin of error for Gaussian.
        moe_level : float
            The confidence level of ``moe``.
        method : {"sveb", "constant", "car", "multiscale"}
            The paper's spatially varying estimator; the same with constant parameters; a BYM
            model; or svgeo's own extension.
        bandwidth : "cv" or float
            For "sveb": kilometres if ``distance="earth"``, neighbours if ``adaptive``.
        kernel : {"gaussian", "bisquare", "exponential"}
        adaptive : bool
            Let each area's bandwidth be the distance to its k-th nearest sampled area.
        distance : {"earth", "planar", "standardized"}
            On the ellipsoid; in the CRS's own units; or in z-scores of longitude and latitude.
        coords : pair of column names, or GeoSeries
            Locations to use instead of centroids. Columns are planar and used as given.
        graph : libpysal.graph.Graph
            Neighbours for "car" and "multiscale", instead of areas that touch. Its ids are the
            frame's index. Links count in both directions, and their weights are ignored.
        mse : {"bootstrap", "naive"}
            For "sveb" and "constant". The other methods report their posterior variance.
        n_boot, seed : int
            Of the bootstrap.
        level : float
            Of the intervals.
        prefix : str
            Of the result columns. A refit replaces those of the earlier fit.
        approximate : "auto" or bool
            Fit at anchor points, with a check of the error. "auto" does so on large maps.
        n_jobs : int
            Threads; all usable cores by default. The result does not depend on it.
        client : dask.distributed.Client
            Run on this cluster instead of on threads.
        progress : bool
            Show a bar when the work takes more than a few seconds.

        Returns
        -------
        GeoDataFrame
            A new frame with the same rows, plus ``sv_estimate``, ``sv_mse``, ``sv_lower``,
            ``sv_upper``, the local parameters and ``sv_flag``, among others.

        Examples
        --------
        >>> areas = svgeo.datasets.scotland_lip_cancer()
        >>> fit = areas.svnef.fit("cases ~ aff", family="poisson", exposure="expected")
        >>> round(float(fit["sv_estimate"].max()), 1)
        5.5
        """
        from svgeo._inputs.arguments import checked_call, make_runner
        from svgeo._tasks.fit import fit

        call = checked_call(
            formula,
            {"exposure": exposure, "trials": trials, "variance": variance, "se": se, "moe": moe},
            family=family,
            moe_level=moe_level,
            method=method,
            bandwidth=bandwidth,
            kernel=kernel,
            adaptive=adaptive,
            distance=distance,
            coords=coords,
            graph=graph,
            mse=mse,
            n_boot=n_boot,
            seed=seed,
            level=level,
            prefix=prefix,
            approximate=approximate,
        )
        with make_runner(n_jobs, client, progress) as runner:
            return fit(self._frame, call, runner)

    @property
    def model(self) -> Model:
        """The frozen record of the fit. See :class:`svgeo.Model`.

        Examples
        --------
        >>> fit.svnef.model.bandwidth_unit
        'km'
        """
        return require_model(self._frame)

    def predict(
        self,
        other: gpd.GeoDataFrame,
        *,
        coords: Any = None,
        graph: Any = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> gpd.GeoDataFrame:
        """Predict other areas as non-sampled ones, with an MSE and an interval.

        Parameters
        ----------
        other : GeoDataFrame
            In any CRS, with the formula's covariates. A response in it is not used.
        coords : pair of column names, or GeoSeries
            Locations of ``other``. By default its centroids, or the columns that the fit used.
        graph : libpysal.graph.Graph
            The graph of the fit, if it had one.
        n_jobs, client, progress
            As in :meth:`fit`.

        Returns
        -------
        GeoDataFrame
            ``other`` with result columns.

        Examples
        --------
        >>> fit.svnef.predict(areas.head(2).to_crs(4326))["sv_sampled"].tolist()
        [False, False]
        """
        from svgeo._inputs.arguments import make_runner
        from svgeo._tasks.predict import predict

        with make_runner(n_jobs, client, progress) as runner:
            return predict(self._frame, other, coords, graph, runner)
