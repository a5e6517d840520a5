"""Sample data. Sources and licences are in ``shapefiles/README.md``."""

from pathlib import Path as _Path

import geopandas as _gpd

__all__ = ["nc_sids", "scotland_lip_cancer", "tokyo_mortality"]


def _load(name: str, epsg: int) -> _gpd.GeoDataFrame:
    package = _Path(__file__).parent
    in_wheel = package / "_shapefiles"
    folder = in_wheel if in_wheel.is_dir() else package.parent / "shapefiles"
    return _gpd.read_file(folder / f"{name}.shp").set_crs(epsg, allow_override=True)


def scotland_lip_cancer() -> _gpd.GeoDataFrame:
    """Lip cancer in the 56 districts of Scotland, 1975 to 1980.

    Returns
    -------
    GeoDataFrame
        ``name``, ``cases``, ``expected`` cases, and ``aff``, the share of the population
        employed in agriculture, fishing or forestry.

    Examples
    --------
    >>> int(svgeo.datasets.scotland_lip_cancer()["cases"].sum())
    536
    """
    return _load("scotland_lip_cancer", 27700)


def nc_sids() -> _gpd.GeoDataFrame:
    """Sudden infant deaths in the 100 counties of North Carolina.

    Returns
    -------
    GeoDataFrame
        ``name``, ``fips``, and counts of births, deaths and non-white births for the period
        from 1974 (``births74``, ``sids74``, ``nonwhite74``) and the one from 1979 (``...79``).

    Examples
    --------
    >>> int(svgeo.datasets.nc_sids()["sids74"].sum())
    667
    """
    return _load("nc_sids", 4267)


def tokyo_mortality() -> _gpd.GeoDataFrame:
    """Deaths at ages 25 to 64 in 262 municipalities around Tokyo, 1990.

    Returns
    -------
    GeoDataFrame
        ``name``, ``code``, ``deaths``, ``expected`` deaths, the shares of professional and
        technical workers (``technical``), owned homes (``owners``) and people over 64
        (``elderly``), and the unemployment rate in percent (``unemployed``).

    Examples
    --------
    >>> len(svgeo.datasets.tokyo_mortality())
    262
    """
    return _load("tokyo_mortality", 30166)
