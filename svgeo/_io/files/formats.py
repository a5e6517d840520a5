"""Choosing the format by the extension, and turning each library's failures into svgeo's."""

import errno
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from svgeo._errors import InputError, SvgeoError, listing
from svgeo._io.files import exchange, geopackage, parquet, spreadsheet
from svgeo._io.tables.reader import read_table, refuse_options


class Format(NamedTuple):
    """A file format. Its functions take a layer's name, which is None if it has no layers."""

    name: str
    write: Callable[[pd.DataFrame, Path, str | None], None]
    read: Callable[[Path, str | None], pd.DataFrame]
    has_layers: bool = False


_FORMATS = {
    ".gpkg": Format("GeoPackage", geopackage.write, geopackage.read, has_layers=True),
    ".parquet": Format("GeoParquet", parquet.write, parquet.read),
    ".geoparquet": Format("GeoParquet", parquet.write, parquet.read),
    ".geojson": Format("GeoJSON", exchange.write_geojson, exchange.read_geojson, has_layers=True),
    ".json": Format("GeoJSON", exchange.write_geojson, exchange.read_geojson, has_layers=True),
    ".shp": Format("shapefile", exchange.write_shapefile, exchange.read_shapefile),
    ".csv": Format("CSV", spreadsheet.write_csv, read_table),
    ".xlsx": Format("Excel", spreadsheet.write_excel, read_table, has_layers=True),
}


def _locate(location: Any, layer: Any) -> tuple[Path, Format]:
    """Check the path and the layer that the user gave, and return the real path and its format."""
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
    if not kind.has_layers:
        refuse_options(f"a {path.suffix} file", layer=layer)
    # A link is followed, so that the file is replaced and the link stays.
    target = Path(os.path.realpath(path))
    return (target if target.suffix.lower() == path.suffix.lower() else path.absolute()), kind


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {str(path.parent)!r}. Create it first.")
    # A rename would replace a read-only file without complaint, so that is checked here.
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"{str(path)!r} is read-only or a folder. Use another name.")


def write_file(frame: pd.DataFrame, location: Any, layer: str | None) -> None:
    from pyogrio.errors import DataLayerError, DataSourceError

    path, kind = _locate(location, layer)
    try:
        require_writable(path)
        kind.write(frame, path, layer)
    except (OSError, sqlite3.Error, DataLayerError, DataSourceError) as error:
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
        return kind.read(file, layer)
    except (SvgeoError, Warning, MemoryError):
        raise
    except Exception as error:  # GDAL, Arrow and GEOS each have their own errors for a bad file.
        raise InputError(
            f"{file.name!r} cannot be read as {kind.name} ({error}). Check that it is complete."
        ) from error
