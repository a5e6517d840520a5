"""Choosing the format by the extension, and turning each library's failures into svgeo's."""

import errno
import os
import sqlite3
from pathlib import Path
from typing import Any

import pandas as pd

from svgeo._errors import InputError, SvgeoError, listing
from svgeo._io.files import exchange, geopackage, parquet, spreadsheet
from svgeo._io.tables.reader import read_table, refuse_options

_FORMATS = {
    ".gpkg": "GeoPackage",
    ".parquet": "GeoParquet",
    ".geoparquet": "GeoParquet",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".shp": "shapefile",
    ".csv": "CSV",
    ".xlsx": "Excel",
}
_WITHOUT_LAYERS = {"GeoParquet", "shapefile", "CSV"}


def _locate(location: Any, layer: Any) -> tuple[Path, str]:
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"The path must be a string or a Path, not {type(location).__name__}.")
    path = Path(location).expanduser()
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise InputError(
            f"The extension of {path.name!r} names no format that svgeo knows. Use one of "
            f"{listing(list(_FORMATS), 20)}."
        )
    if layer is not None and not isinstance(layer, str):
        raise InputError(f"layer={layer!r} must be a name, as text.")
    if kind in _WITHOUT_LAYERS:
        refuse_options(f"a {path.suffix} file", layer=layer)
    # A link is followed, so that the file is replaced and the link stays.
    target = Path(os.path.realpath(path))
    return (target if target.suffix.lower() == path.suffix.lower() else path.absolute()), kind


def _library_errors() -> tuple[type[Exception], ...]:
    from pyogrio.errors import DataLayerError, DataSourceError

    return OSError, sqlite3.Error, DataLayerError, DataSourceError


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {str(path.parent)!r}. Create it first.")
    # A rename needs no permission on the file that it replaces.
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"{str(path)!r} is read-only or a folder. Use another name.")


def write_file(
    frame: pd.DataFrame, location: Any, layer: str | None, make_style: geopackage.StyleMaker
) -> None:
    path, kind = _locate(location, layer)
    try:
        require_writable(path)
        match kind:
            case "GeoPackage":
                geopackage.write(frame, path, layer, make_style)
            case "GeoParquet":
                parquet.write(frame, path)
            case "GeoJSON":
                exchange.write_geojson(frame, path, layer)
            case "shapefile":
                exchange.write_shapefile(frame, path)
            case "CSV":
                spreadsheet.write_csv(frame, path)
            case "Excel":
                spreadsheet.write_excel(frame, path, layer)
    except _library_errors() as error:
        if getattr(error, "errno", None) == errno.ENAMETOOLONG:
            raise InputError(f"The name {path.name!r} is too long. Use a shorter one.") from error
        raise SvgeoError(
            f"{str(path)!r} could not be written ({error}). Any earlier file is as it was. Check "
            "that the disk has space, that you may write to the folder, and that no other program "
            "is using the file."
        ) from error


def read_file(path: str | os.PathLike[str], layer: str | None = None) -> pd.DataFrame:
    """Read a file that ``svnef.to_file`` wrote, with its model.

    A GeoPackage or GeoParquet file gives back the frame as it was: values, dtypes, index, names,
    CRS and the model record. A damaged or newer record gives a warning, and the columns still
    load. The other formats hold values only. Files from other programs are read as they are.

    Parameters
    ----------
    path : str or Path
        A local .gpkg, .parquet, .geojson, .shp, .csv or .xlsx file.
    layer : str, optional
        The layer of a GeoPackage, or the sheet of a workbook. By default it is the only one, or
        the only layer that svgeo wrote.

    Returns
    -------
    GeoDataFrame
        Or a DataFrame, if the file has no geometry.

    Examples
    --------
    >>> fit.svnef.to_file("lip_cancer.gpkg")
    >>> svgeo.read_file("lip_cancer.gpkg").svnef.model.formula
    'cases ~ aff'
    """
    file, kind = _locate(path, layer)
    try:
        if not file.is_file():
            raise InputError(f"There is no file {str(path)!r}. Check the name and the folder.")
        match kind:
            case "GeoPackage":
                return geopackage.read(file, layer)
            case "GeoParquet":
                return parquet.read(file)
            case "GeoJSON":
                return exchange.read_geojson(file, layer)
            case "shapefile":
                return exchange.read_shapefile(file)
            case _:
                return read_table(file, layer)
    except (SvgeoError, Warning, MemoryError):
        raise
    except Exception as error:  # GDAL, Arrow and GEOS each have their own errors for a bad file.
        raise InputError(
            f"{file.name!r} cannot be read as {kind} ({error}). Check that the file is complete."
        ) from error
