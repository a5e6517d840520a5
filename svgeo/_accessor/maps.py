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
    from svgeo._plot.panels import PanelData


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
            The column to map. A result may be named without its prefix, as in "cv" or
            "beta_aff". The default is the estimate.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in, which shrink to make room for the legend. By default a new
            figure is made.
        prefix : str, optional
            The prefix of the fit to draw. It is needed only if the frame holds several fits.
        scheme : str or None, default "auto"
            How values are put into classes. The default uses quantiles, moved to round numbers.
            Any mapclassify scheme may be named, and None gives continuous colours.
        k : int, optional
            The number of classes. The default is 5, or 6 if the colours diverge from a centre.
        cmap, classification_kwds, categorical, legend, legend_kwds, missing_kwds, figsize
            These mean the same as in ``GeoDataFrame.plot``.
        vmin, vmax : float, optional
            The range to cut into classes. The default is the range of the values. If a limit is
            given, the scheme "auto" makes classes of equal width.
        center : float, None or "auto", default "auto"
            The value at which diverging colours meet. The default is 1 for a relative risk and 0
            for a coefficient. None gives colours that do not diverge.
        cv_threshold : float, None or "auto", default "auto"
            Estimates with a higher coefficient of variation are hatched. The default is 0.3,
            unless the estimates have both signs, when there is no threshold.
        significance : float or None, default 0.05
            Coefficients that do not differ significantly from zero at this level are grey. None
            colours them all.
        correction : {"auto", "bonferroni", "none"}, default "auto"
            The correction for testing many areas. The default is da Silva and Fotheringham's, or
            Bonferroni's if the frame has lost its model record. The figure states which was used.
        title : str, optional
            The map's title. By default it describes the column.
        scale_bar : bool, default True
            Whether to draw a scale bar.
        edgecolor, linewidth, linestyle, alpha, zorder, marker, markersize, rasterized, antialiased
            These mean the same as in matplotlib.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the map.

        See Also
        --------
        explore : Make an interactive map.
        plot_comparison : Map the direct and the model estimates side by side.
        plot_parameters : Map the local parameters.

        Examples
        --------
        >>> ax = fit.svnef.plot()
        >>> ax.get_title()
        'Estimate: cases / expected'
        >>> ax.figure.savefig("lip_cancer.pdf")
        >>> ax = fit.svnef.exceedance(1.5).svnef.plot("exceedance")
        """
        from svgeo._plot.canvas import register_with_pyplot
        from svgeo._plot.choropleth import single_map

        drawn = single_map(self._results(prefix, column), column, ax, **options)
        if ax is None:
            register_with_pyplot(drawn.figure)
        return drawn

    def plot_parameters(self, *, prefix: str | None = None, **options: Any) -> Figure:
        """Map the prior precision, each local coefficient and the estimate side by side.

        Parameters
        ----------
        prefix : str, optional
            The prefix of the fit to draw. It is needed only if the frame holds several fits.
        **options
            These are the options of :meth:`plot`. ``center``, ``vmin``, ``vmax`` and bins apply
            to the estimate alone. ``significance=None`` colours every coefficient, as the paper's
            Figure 1 does.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        test_variation : Test whether the parameters vary over the map.

        Examples
        --------
        >>> [ax.get_title() for ax in fit.svnef.plot_parameters().axes][1:3]
        ['Coefficient: intercept', 'Coefficient: aff']
        """
        from svgeo._plot.canvas import register_with_pyplot
        from svgeo._plot.choropleth import parameter_maps

        return register_with_pyplot(parameter_maps(self._results(prefix), **options))

    def plot_comparison(self, *, prefix: str | None = None, **options: Any) -> Figure:
        """Map the direct and the model estimates on shared classes.

        Parameters
        ----------
        prefix : str, optional
            The prefix of the fit to draw. It is needed only if the frame holds several fits.
        **options
            These are the options of :meth:`plot`. Neither map is hatched for a high CV, since
            the direct estimates have no CV column and would wrongly look more reliable.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        plot : Map one column.

        Examples
        --------
        >>> [ax.get_title() for ax in fit.svnef.plot_comparison(k=4).axes]
        ['Direct estimate', 'Model estimate']
        """
        from svgeo._plot.canvas import register_with_pyplot
        from svgeo._plot.choropleth import comparison_maps

        return register_with_pyplot(comparison_maps(self._results(prefix), **options))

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
            The panels to draw, in order. The default is all of them.

            - "direct": model against direct estimates. It alone needs no model record.
            - "qq": leave-one-out residuals against normal quantiles.
            - "cv": the cross-validation score against the bandwidth.
            - "difference", "rmse": the constant model's relative difference from the estimate,
              and the RMSE, against n (the paper's Figures 2 and 4).
            - "benchmark", "excess_mse": what benchmarking changes and costs (Figure 3).
              These run :meth:`benchmark`, unless the frame already holds its columns.
        figsize : (float, float), optional
            The width and height in inches. The default depends on the number of panels.
        graph : libpysal.graph.Graph, optional
            If the fit was given a graph, pass the same one. It is not stored with the fit.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        diagnostics : Return the checks as a table.

        Examples
        --------
        >>> len(fit.svnef.plot_diagnostics(["cv", "qq"]).axes)
        2
        """
        from svgeo._plot.canvas import register_with_pyplot
        from svgeo._plot.panels import diagnostic_figure

        return register_with_pyplot(diagnostic_figure(self._panel_data(graph), panels, figsize))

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
            The layer shown first. The default is the estimate. A column that is not among the
            usual layers is added to them.
        name : str, optional
            The column that names the areas. The default is the column that looks most like
            names, or else the index.
        tiles : str or xyzservices.TileProvider, optional
            A base map, such as "OpenStreetMap". By default there is none.
        map_kwds : dict, optional
            Arguments for ``folium.Map``, such as ``height`` or ``attr``.
        prefix : str, optional
            The prefix of the fit to draw. It is needed only if the frame holds several fits.
        **options
            ``scheme``, ``k``, ``cmap``, ``classification_kwds``, ``vmin``, ``vmax``, ``center``,
            ``cv_threshold``, ``significance`` and ``correction``, as in :meth:`plot`. Limits,
            bins and the centre apply to the first layer alone.

        Returns
        -------
        folium.Map

        See Also
        --------
        plot : Draw a static map.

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
            The file to write. Its name must end in ".html" or ".htm".
        title : str, optional
            The page's heading. By default it names what was estimated.
        name : str, optional
            The column that names the areas. The default is the column that looks most like
            names, or else the index.
        cv_threshold : float, None or "auto", default "auto"
            Estimates with a higher coefficient of variation are marked, as in :meth:`plot`.
        graph : libpysal.graph.Graph, optional
            If the fit was given a graph, pass the same one. It is not stored with the fit.

        Returns
        -------
        pathlib.Path
            The file written.

        See Also
        --------
        summary : Describe the fit without writing a file.

        Examples
        --------
        >>> fit.svnef.report("lip_cancer.html", title="Lip cancer, 1975 to 1980").name
        'lip_cancer.html'
        """
        from svgeo._report.page import write_report

        statistics = self._frame.svnef
        return write_report(
            path,
            self._panel_data(graph),
            get_summary=statistics.summary,
            get_checks=lambda: statistics.diagnostics(graph=graph),
            title=title,
            name=name,
            cv_threshold=cv_threshold,
        )

    def _results(self, prefix: str | None = None, column: Any = None) -> Results:
        from svgeo._plot.fitted_frame import Results

        return Results(self._frame, prefix, column)

    def _panel_data(self, graph: Any) -> PanelData:
        from svgeo._plot.panels import PanelData

        return PanelData(
            self._results(),
            get_by_area=lambda: self._frame.svnef.diagnostics(by_area=True, graph=graph),
            get_benchmarked=lambda: self._frame.svnef.benchmark(),
        )
