"""Statistics on a fitted frame."""

from typing import Any

import geopandas as gpd
import pandas as pd

from svgeo._accessor.base import FrameHolder


class StatisticsMethods(FrameHolder):
    def summary(self, *, cv_threshold: float = 0.3) -> Any:
        """Describe the fit: text in a terminal, HTML in Jupyter.

        Parameters
        ----------
        cv_threshold : float
            Areas with a coefficient of variation under it are counted, before and after.

        Examples
        --------
        >>> print(fit.svnef.summary())  # doctest: +ELLIPSIS
        Model      cases ~ aff  (poisson)
        ...
        """
        from svgeo._inputs.arguments import probability
        from svgeo._report.summary import summarise

        return summarise(self._frame, probability("cv_threshold", cv_threshold))

    def benchmark(
        self,
        weights: Any = None,
        by: Any = None,
        targets: Any = None,
        how: str = "difference",
        *,
        n_boot: int | None = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> gpd.GeoDataFrame:
        """Adjust the estimates so that their weighted mean meets a target.

        Parameters
        ----------
        weights : column name, Series or array
            By default the exposure, the trials, or one over the sampling variance.
        by : column name, Series or array
            Regions, each with a constraint of its own.
        targets : number, or dict or Series by region
            Official weighted means, on the scale of the estimates; they cover non-sampled areas
            too. By default the weighted mean of the direct estimates, and non-sampled areas
            keep their predictions.
        how : {"difference", "ratio"}
            Add a share of the gap, as in the paper, or multiply by one factor.
        n_boot : int
            Replicates for the excess MSE; by default as in the fit.
        n_jobs, client, progress
            As in :meth:`fit`.

        Returns
        -------
        GeoDataFrame
            The frame plus ``sv_benchmarked`` and ``sv_excess_mse``.

        Examples
        --------
        >>> adjusted = fit.svnef.benchmark()
        >>> round(float(adjusted["sv_benchmarked"] @ adjusted["expected"]), 6)
        536.0
        """
        from svgeo._inputs.arguments import checked_n_boot, make_runner
        from svgeo._tasks.benchmark import benchmark

        n_boot = None if n_boot is None else checked_n_boot(n_boot)
        with make_runner(n_jobs, client, progress) as runner:
            return benchmark(self._frame, weights, by, targets, how, n_boot, runner)

    def test_variation(
        self,
        n_boot: int = 1000,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Test each parameter for spatial variation, against the constant model.

        If the data chose the bandwidth, each replicate chooses its own. A fit by another method
        is tested through the local fits of ``method="sveb"``.

        Parameters
        ----------
        n_boot : int
            Data sets simulated from the constant model.
        seed : int
            By default that of the fit.
        n_jobs, client, progress
            As in :meth:`fit`.

        Returns
        -------
        DataFrame
            ``statistic`` and ``p_value`` for "intercept", each term and "nu". The statistic is
            the parameter's n-weighted variance over the map; for "nu", that of
            nu / (nu + median n), which stays finite.

        Examples
        --------
        >>> fit.svnef.test_variation(n_boot=19).index.tolist()
        ['intercept', 'aff', 'nu']
        """
        from svgeo._inputs.arguments import checked_n_boot, checked_seed, make_runner
        from svgeo._tasks.spatial_variation import test_variation

        seed = None if seed is None else checked_seed(seed)
        with make_runner(n_jobs, client, progress) as runner:
            return test_variation(self._frame, checked_n_boot(n_boot), seed, runner)

    def exceedance(self, threshold: Any) -> gpd.GeoDataFrame:
        """The probability that each area's true value lies above a threshold.

        It comes from the same distribution as the intervals.

        Parameters
        ----------
        threshold : number, column name, Series or array
            On the scale of the estimates.

        Returns
        -------
        GeoDataFrame
            The frame plus ``sv_exceedance``.

        Examples
        --------
        >>> fit.svnef.exceedance("sv_upper")["sv_exceedance"].round(3).unique().tolist()
        [0.025]
        """
        from svgeo._tasks.exceedance import exceedance

        return exceedance(self._frame, threshold)

    def diagnostics(
        self,
        *,
        by_area: bool = False,
        graph: Any = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Check the fit.

        Parameters
        ----------
        by_area : bool
            Give one row for each area, not for each check.
        graph : libpysal.graph.Graph
            The graph of the fit, if it had one.
        n_jobs, client, progress
            As in :meth:`fit`.

        Returns
        -------
        DataFrame
            ``statistic``, ``p_value`` and a ``note`` for the residuals' mean and spread,
            Moran's I, Brown's test, local sample sizes, condition numbers and outliers.
            By area: ``n``, ``constant_estimate``, the standardised leave-one-out ``residual``,
            ``effective_n``, ``condition_number`` and ``outlier``.

        Examples
        --------
        >>> bool(fit.svnef.diagnostics().loc["brown_test", "p_value"] > 0.05)
        True
        """
        from svgeo._inputs.arguments import make_runner
        from svgeo._tasks.diagnose import diagnostics

        with make_runner(n_jobs, client, progress) as runner:
            return diagnostics(self._frame, by_area, graph, runner)

    def compare(
        self,
        methods: list[str] | None = None,
        *,
        n_splits: int | None = None,
        share: float = 0.5,
        seed: int | None = None,
        graph: Any = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Score the methods out of sample on this map.

        Each area's data are split at random; the methods are fitted to one part and scored on
        the other.

        Parameters
        ----------
        methods : list of str
            By default all. "direct" and "constant" are always included.
        n_splits : int
            By default from 30 on a small map down to 2 on a large one.
        share : float
            Of the data that is fitted.
        seed : int
            By default that of the fit.
        graph : libpysal.graph.Graph
            The graph of the fit, if it had one.
        n_jobs, client, progress
            As in :meth:`fit`.

        Returns
        -------
        DataFrame
            By method: the n-weighted mean squared ``error`` and its ``se``,
            ``ratio_to_constant``, the ``difference`` from the best with ``difference_se``, and
            a ``verdict``. A difference under two standard errors is within noise.

        Examples
        --------
        >>> fit.svnef.compare(["sveb"], n_splits=4).index.tolist()
        ['direct', 'constant', 'sveb']
        """
        from svgeo._inputs.arguments import checked_seed, make_runner, probability, whole_number
        from svgeo._limits import MAX_BOOT
        from svgeo._tasks.compare import compare

        seed = None if seed is None else checked_seed(seed)
        n_splits = None if n_splits is None else whole_number("n_splits", n_splits, 1, MAX_BOOT)
        share = probability("share", share)
        with make_runner(n_jobs, client, progress) as runner:
            return compare(self._frame, methods, n_splits, share, seed, graph, runner)
