"""GeoJSON and shapefiles: geometry and plain values, without the model record."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj.exceptions import ProjError

from svgeo._errors import InputError, listing, name_rows, warn
from svgeo._io.files import gdal
from svgeo._io.files.antimeridian import cut_at_antimeridian
from svgeo._io.files.atomic import draft_of, replace_file, replace_files
from svgeo._io.files.fields import (
    UNWRITABLE,
    Field,
    active_geometry,
    distinct_names,
    only_numbers_rows,
    refuse_text,
    refuse_unwritable,
    renamings,
    simplify,
    split_fields,
)
from svgeo._io.files.layout import GEOMETRY
from svgeo._io.files.spreadsheet import write_csv_table

_GEOJSON_OPTIONS = {
    "RFC7946": "YES",  # Exterior rings run counterclockwise, and there is no "crs" member.
    "WRAPDATELINE": "NO",  # The shapes are already cut.
    "COORDINATE_PRECISION": "17",  # RFC7946 alone would round to 7 decimals.
    "AUTODETECT_JSON_STRINGS": "NO",  # The text "[0, 5]" would become an array.
}
_NAME_LENGTH = 10
_TEXT_BYTES = 254
_MAX_FIELDS = 255
_SHAPEFILE_MARK = (9994).to_bytes(4, "big")
_NAMES_ENDING = ".fields.csv"
# Indexes and a CRS left over from an older shapefile would be applied to the new one.
_SHAPEFILE_ENDINGS = {_NAMES_ENDING} | {
    f".{ending}" for ending in ("shp", "shx", "dbf", "prj", "cpg", "qpj", "qix", "sbn", "sbx")
}


def _flatten(
    frame: pd.DataFrame, kind: str, name_length: int | None
) -> tuple[gpd.GeoDataFrame, list[Field], list[str]]:
    """The table to write, and the frame's fields with their names in it."""
    if active_geometry(frame) is None:
        raise InputError(f"{kind} needs geometry, and this frame has none. Write .csv or .gpkg.")
    every = split_fields(frame, with_index=not only_numbers_rows(frame.index))
    fields = [field for field in every if not field.is_geometry]
    names = distinct_names(fields, [GEOMETRY], length=name_length)
    columns, infinite = {}, []
    for field, name in zip(fields, names, strict=True):
        values = simplify(field.values, digits=15)
        refuse_unwritable(field, values, frame.index)
        if values.dtype.kind == "f" and np.isinf(values).any():
            infinite.append(field.title)
            values = values.mask(np.isinf(values))
        columns[name] = values
    if infinite:
        warn(
            f"{kind} cannot hold the infinite values in {listing(infinite, 20)}, so they are "
            "written as missing. A GeoPackage keeps them."
        )
    spare = [f.title for f in every if f.is_geometry and f.label != active_geometry(frame)]
    if spare:
        warn(f"{kind} holds one geometry, so {listing(spare)} is left out. A GeoPackage keeps it.")
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    return gpd.GeoDataFrame(table, geometry=frame.geometry.array), fields, names


def _in_degrees(shapes: gpd.GeoSeries, index: pd.Index) -> gpd.GeoSeries:
    if shapes.crs is None:
        raise InputError(
            "GeoJSON holds longitude and latitude, and this frame has no CRS to convert from. "
            "Call set_crs first, or write a GeoPackage."
        )
    try:
        degrees = shapes.to_crs(4326)
    except ProjError:
        degrees = None
    if degrees is None or not (shapes.crs.is_projected or shapes.crs.is_geographic):
        raise InputError(
            f"GeoJSON holds longitude and latitude, and the frame's CRS, {shapes.crs.name!r} "
            f"({shapes.crs.type_name}), is not one of a map of the Earth. Correct it with "
            "set_crs(..., allow_override=True), or write .parquet."
        )
    points, rows = shapely.get_coordinates(degrees.array, return_index=True)
    outside = np.isin(np.arange(len(shapes)), rows[~(np.abs(points) <= [360, 90]).all(axis=1)])
    if outside.any():
        raise InputError(
            f"The coordinates in {name_rows(index, outside)} have no longitude and latitude "
            "under the frame's CRS. Correct it with set_crs(..., allow_override=True)."
        )
    return cut_at_antimeridian(degrees, shapes)


def write_geojson(frame: pd.DataFrame, path: Path, layer: str | None) -> None:
    table, fields, names = _flatten(frame, "GeoJSON", None)
    table = table.set_geometry(_in_degrees(table.geometry, frame.index))
    if renamed := renamings(fields, names):
        warn(f"Names in GeoJSON must differ by more than case. It has {renamed}.")
    with draft_of(path) as draft:
        name = UNWRITABLE.sub("_", layer or path.stem)
        gdal.write_layer(table, draft, "GeoJSON", layer=name, layer_options=_GEOJSON_OPTIONS)
        # GDAL does not report a failure to write the last bytes.
        with draft.open("rb") as file:
            file.seek(max(draft.stat().st_size - 16, 0))
            if not file.read().replace(b"\r", b"").endswith(b"\n]\n}\n"):
                raise OSError("the file was not written in full")
        replace_file(draft, path)


def read_geojson(path: Path, layer: str | None) -> pd.DataFrame:
    # The prefix keeps GDAL from choosing another driver by the content. JSON has no dates, and
    # GDAL would take text such as "12:30" for one.
    return gdal.read_layer(path, layer, driver_prefix="GeoJSON:", DATE_AS_STRING="YES")


def write_shapefile(frame: pd.DataFrame, path: Path) -> None:
    table, fields, names = _flatten(frame, "A shapefile", _NAME_LENGTH)
    _check_fits_shapefile(frame, table, fields, names)
    renamed = renamings(fields, names)
    if renamed:
        warn(
            f"A shapefile has plain names of at most {_NAME_LENGTH} characters. It has {renamed}. "
            f"The list is also written to {path.stem + _NAMES_ENDING!r}."
        )
    with draft_of(path) as draft:
        gdal.write_layer(table, draft, "ESRI Shapefile", encoding="UTF-8")
        if table.crs is not None and not draft.with_suffix(".prj").exists():
            raise gdal.unwritable_crs(table.crs)
        _check_whole(draft, table)
        _keep_digits(draft.with_suffix(".dbf"), table, names)
        if renamed:
            listed = {"field": names, "column": [field.title for field in fields]}
            write_csv_table(pd.DataFrame(listed, dtype=object), draft.with_suffix(_NAMES_ENDING))
        drafts = {
            path.with_name(path.stem + part.name.removeprefix(draft.stem)): part
            for part in draft.parent.iterdir()
            if part != draft
        }
        old = [
            part
            for part in path.parent.iterdir()
            if os.path.normcase(part.name).startswith(os.path.normcase(path.stem))
            and part.name[len(path.stem) :].lower() in _SHAPEFILE_ENDINGS
        ]
        replace_files(drafts | {path: draft}, old, path)


def _check_fits_shapefile(
    frame: pd.DataFrame, table: gpd.GeoDataFrame, fields: list[Field], names: list[str]
) -> None:
    if len(names) > _MAX_FIELDS:
        raise InputError(f"A shapefile holds at most {_MAX_FIELDS} columns. Write a GeoPackage.")
    kinds = set(table.geom_type[~table.is_empty].dropna())
    families = {kind if "Point" in kind else kind.removeprefix("Multi") for kind in kinds}
    if len(families) > 1 or "GeometryCollection" in kinds:
        raise InputError(
            "A shapefile holds one kind of geometry and no collections, but this frame has "
            f"{listing(sorted(kinds))}. Write a GeoPackage."
        )
    fault = f"text longer than a shapefile's {_TEXT_BYTES} bytes"
    for field, name in zip(fields, names, strict=True):
        refuse_text(field, table[name], frame.index, lambda t: len(t.encode()) > _TEXT_BYTES, fault)


def _dbf_sizes(header: bytes) -> tuple[int, int]:
    """The length of the header, and of one record."""
    return int.from_bytes(header[8:10], "little"), int.from_bytes(header[10:12], "little")


def _is_cut_off(shapes: Path) -> bool:
    with shapes.open("rb") as file:
        stated_words = int.from_bytes(file.read(28)[24:], "big")
    return shapes.stat().st_size < max(2 * stated_words, 100)


def _check_whole(draft: Path, table: gpd.GeoDataFrame) -> None:
    """GDAL does not report every failure to write the last bytes."""

    def part(suffix: str) -> tuple[bytes, int]:
        with draft.with_suffix(suffix).open("rb") as file:
            return file.read(32), os.fstat(file.fileno()).st_size

    header, dbf_size = part(".dbf")
    header_size, record_size = _dbf_sizes(header)
    if (
        _is_cut_off(draft)
        or part(".shx")[1] != 100 + 8 * len(table)
        or dbf_size < max(header_size + record_size * len(table), 32)
        or part(".cpg")[0] != b"UTF-8"
        or (table.crs is not None and not draft.with_suffix(".prj").read_bytes().endswith(b"]"))
    ):
        raise OSError("the shapefile was not written in full")


def _keep_digits(dbf: Path, table: pd.DataFrame, names: list[str]) -> None:
    """Rewrite very small and large numbers with an exponent.

    GDAL writes 15 decimal places, which leaves few digits or none of the MSE of a rare event.
    """
    with dbf.open("rb+") as file:
        header = file.read(32 * (len(names) + 1))
        header_size, record_size = _dbf_sizes(header)
        start = header_size + 1  # A record begins with its deletion mark.
        for spot, name in enumerate(names, 1):
            width = header[32 * spot + 16]
            if table[name].dtype.kind == "f":
                values = table[name].to_numpy()
                size = np.abs(values)
                for row in np.flatnonzero(((size > 0) & (size < 1e-4)) | (size >= 1e20)):
                    file.seek(start + int(row) * record_size)
                    file.write(f"{values[row]:{width}.{width - 8}e}".encode())
            start += width


def read_shapefile(path: Path) -> pd.DataFrame:
    gdal.require_start(path, _SHAPEFILE_MARK, "shapefile")
    if _is_cut_off(path):  # GDAL would read the lost shapes as missing.
        raise InputError(f"{path.name!r} is cut off. Get a complete copy of the file.")
    if not any(path.with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")):
        warn(f"{path.name!r} has no .dbf file beside it, so only its geometry is loaded.")
    return gdal.read_layer(path)
