"""Figures, the web map and the report. Drawing libraries load on first use."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from svgeo._accessor.base import FrameHolder

if TYPE_CHECKING:
    import folium
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from svgeo._plot.fitted_frame import Results
    from svgeo._plot.panels import Evidence


class MapMethods(FrameHolder):
    def plot(
        self,
        column: Any = "estimate",
        ax: Axes | None = None,
        *,
        prefix: str | None = None,
        **options: Any,
    ) -> Axes:
        """Map one column in classes, with a title, a legend and a scale bar.

        Non-sampled and unreliable areas are hatched, and areas with no value are grey.
        The model record is not needed.

        Parameters
        ----------
        column : str
            A result, with or without its prefix ("estimate", "cv", "beta_aff"), or any column.
        ax : matplotlib.axes.Axes, optional
            Where to draw. It shrinks to make room for the legend.
        prefix : str, optional
            Which fit to draw, where the frame holds several.
        scheme : str or None, default "auto"
            "auto" is quantiles at round numbers. Also any mapclassify scheme, or None for
            continuous colours.
        k : int, optional
            The number of classes: 5, or 6 around a centre.
        cmap, classification_kwds, categorical, legend, legend_kwds, missing_kwds, figsize
            As in ``GeoDataFrame.plot``.
        vmin, vmax : float, optional
            The range to cut into classes, which "auto" then makes equally wide.
        center : float, None or "auto", default "auto"
            Where diverging colours meet: 1 for a relative risk, 0 for a coefficient.
        cv_threshold : float, None or "auto", default "auto"
            Estimates with a higher CV are hatched. "auto" is 0.3, or none where the estimates
            have both signs.
        significance : float or None, default 0.05
            Coefficients that cannot be told from zero at this level are grey.
        correction : {"auto", "bonferroni", "none"}, default "auto"
            For multiple tests. "auto" is da Silva and Fotheringham's, or Bonferroni's when the
            model record is gone. The figure states which.
        title : str, optional
        scale_bar : bool, default True
        edgecolor, linewidth, linestyle, alpha, zorder, marker, markersize, rasterized, antialiased
            As in matplotlib.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = fit.svnef.plot()
        >>> ax.get_title()
        'Estimate: cases / expected'
        >>> ax.figure.savefig("lip_cancer.pdf")
        >>> ax = fit.svnef.exceedance(1.5).svnef.plot("exceedance")
        """
        from svgeo._plot.canvas import handed_to_pyplot
        from svgeo._plot.choropleth import single_map

        drawn = single_map(self._results(prefix, column), column, ax, **options)
        if ax is None:
            handed_to_pyplot(drawn.figure)
        return drawn

    def plot_parameters(self, *, prefix: str | None = None, **options: Any) -> Figure:
        """Map the prior precision, each local coefficient and the estimate side by side.

        Parameters
        ----------
        prefix : str, optional
            Which fit to draw, where the frame holds several.
        **options
            As in :meth:`plot`. ``center``, ``vmin``, ``vmax`` and bins apply to the estimate
            alone. ``significance=None`` colours every coefficient, as the paper's Figure 1 does.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> [ax.get_title() for ax in fit.svnef.plot_parameters().axes][1:3]
        ['Coefficient: intercept', 'Coefficient: aff']
        """
        from svgeo._plot.canvas import handed_to_pyplot
        from svgeo._plot.choropleth import parameter_maps

        return handed_to_pyplot(parameter_maps(self._results(prefix), **options))

    def plot_comparison(self, *, prefix: str | None = None, **options: Any) -> Figure:
        """Map the direct and the model estimates on shared classes.

        Parameters
        ----------
        prefix : str, optional
            Which fit to draw, where the frame holds several.
        **options
            As in :meth:`plot`. Neither map is hatched by CV, since the direct estimates
            have none and would look the more reliable.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> [ax.get_title() for ax in fit.svnef.plot_comparison(k=4).axes]
        ['Direct estimate', 'Model estimate']
        """
        from svgeo._plot.canvas import handed_to_pyplot
        from svgeo._plot.choropleth import comparison_maps

        return handed_to_pyplot(comparison_maps(self._results(prefix), **options))

    def plot_diagnostics(
        self,
        panels: str | Iterable[str] | None = None,
        *,
        figsize: tuple[float, float] | None = None,
        graph: Any = None,
    ) -> Figure:
        """Draw plots for judging the fit.

        Parameters
        ----------
        panels : str or list of str, optional
            Which to draw, in order; by default all.

            - "direct": model against direct estimates. It alone needs no model record.
            - "qq": leave-one-out residuals against normal quantiles.
            - "cv": the cross-validation score against the bandwidth.
            - "difference", "rmse": the constant model's relative difference from the estimate,
              and the RMSE, against n (the paper's Figures 2 and 4).
            - "benchmark", "excess_mse": what benchmarking changes and costs (Figure 3).
              These run :meth:`benchmark`, unless the frame already holds its columns.
        figsize : (float, float), optional
            In inches.
        graph : libpysal.graph.Graph, optional
            The graph of the fit, if it had one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> len(fit.svnef.plot_diagnostics(["cv", "qq"]).axes)
        2
        """
        from svgeo._plot.canvas import handed_to_pyplot
        from svgeo._plot.panels import diagnostic_figure

        return handed_to_pyplot(diagnostic_figure(self._evidence(graph), panels, figsize))

    def explore(
        self,
        column: Any = "estimate",
        *,
        name: Any = None,
        tiles: Any = None,
        map_kwds: Mapping[str, Any] | None = None,
        prefix: str | None = None,
        **options: Any,
    ) -> folium.Map:
        """Make a web map with layers for the estimate, direct value, CV and coefficients.

        The legend follows the layer, and a tooltip gives each area's name, estimate and
        interval. Needs the extra ``svgeo[web]``.

        Parameters
        ----------
        column : str
            The layer shown first. Any other column is added to the layers.
        name : str, optional
            The column that names the areas. By default the likeliest one, or the index.
        tiles : str or xyzservices.TileProvider, optional
            A base map, such as "OpenStreetMap". By default there is none.
        map_kwds : dict, optional
            Passed to ``folium.Map``, such as ``height`` or ``attr``.
        prefix : str, optional
            Which fit to draw, where the frame holds several.
        **options
            ``scheme``, ``k``, ``cmap``, ``classification_kwds``, ``vmin``, ``vmax``, ``center``,
            ``cv_threshold``, ``significance`` and ``correction``, as in :meth:`plot`. Limits,
            bins and the centre apply to the first layer alone.

        Returns
        -------
        folium.Map

        Examples
        --------
        >>> fit.svnef.explore().save("lip_cancer_map.html")
        """
        from svgeo._plot.web import interactive_map

        results = self._results(prefix, column)
        return interactive_map(results, column, name, tiles, map_kwds or {}, options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        name: Any = None,
        cv_threshold: float | str | None = "auto",
        graph: Any = None,
    ) -> Path:
        """Write one HTML file with the summary, maps, diagnostics, areas and methods.

        It needs no network. A failed write leaves an existing file as it was.

        Parameters
        ----------
        path : str or path
            Ending in ".html" or ".htm".
        title : str, optional
        name : str, optional
            The column that names the areas. By default the likeliest one, or the index.
        cv_threshold : float, None or "auto", default "auto"
            As in :meth:`plot`.
        graph : libpysal.graph.Graph, optional
            The graph of the fit, if it had one.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> fit.svnef.report("lip_cancer.html", title="Lip cancer, 1975 to 1980").name
        'lip_cancer.html'
        """
        from svgeo._report.page import write_report

        statistics = self._frame.svnef
        return write_report(
            path,
            self._evidence(graph),
            get_summary=statistics.summary,
            get_checks=lambda: statistics.diagnostics(graph=graph),
            title=title,
            name=name,
            cv_threshold=cv_threshold,
        )

    def _results(self, prefix: str | None = None, column: Any = None) -> Results:
        from svgeo._plot.fitted_frame import Results

        return Results(self._frame, prefix, column)

    def _evidence(self, graph: Any) -> Evidence:
        from svgeo._plot.panels import Evidence

        return Evidence(
            self._results(),
            get_by_area=lambda: self._frame.svnef.diagnostics(by_area=True, graph=graph),
            get_benchmarked=lambda: self._frame.svnef.benchmark(),
        )
