"""GeoParquet, with the layout and the model record in the schema's metadata."""

import json
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from svgeo._errors import import_extra
from svgeo._frame.files.atomic import draft_of, replace_file
from svgeo._frame.files.layout import GEOMETRY, pack, unpack
from svgeo._frame.record import KEY


def write(frame: pd.DataFrame, path: Path) -> None:
    pyarrow = import_extra("pyarrow", "parquet", "Writing GeoParquet")
    from pyarrow import parquet

    packed = pack(frame, fold=str)
    table, metadata = packed.table, packed.metadata
    if isinstance(table, gpd.GeoDataFrame):
        # GeoDataFrame.to_parquet has no way to add metadata.
        metadata = metadata | {"geo": json.dumps(_geo_metadata(table.geometry))}
        table = table.to_wkb()
    arrays = {
        name: pyarrow.array(values, _text_type(pyarrow, name, values), from_pandas=True)
        for name, values in table.items()
    }
    with draft_of(path) as draft:
        with draft.open("wb") as file:
            parquet.write_table(pyarrow.table(arrays, metadata=metadata), file)
        replace_file(draft, path)


def _text_type(pyarrow: Any, name: str, values: pd.Series) -> Any:
    """Stated, because a column without any value would get the null type."""
    if name == GEOMETRY:
        return pyarrow.binary()
    return pyarrow.string() if values.dtype == object else None


def _geo_metadata(geometry: gpd.GeoSeries) -> dict[str, Any]:
    kinds = pd.DataFrame({"kind": geometry.geom_type, "z": geometry.has_z}).dropna()
    names = {kind + " Z" * z for kind, z in kinds.drop_duplicates().itertuples(index=False)}
    column = {
        "encoding": "WKB",
        "geometry_types": sorted({name.replace("LinearRing", "LineString") for name in names}),
        "crs": geometry.crs and geometry.crs.to_json_dict(),
    }
    return {"version": "1.0.0", "primary_column": GEOMETRY, "columns": {GEOMETRY: column}}


def read(path: Path) -> pd.DataFrame:
    import_extra("pyarrow", "parquet", "Reading GeoParquet")
    from pyarrow import parquet

    with path.open("rb") as file:
        stored = parquet.read_schema(file).metadata or {}
        table = (gpd if b"geo" in stored else pd).read_parquet(file)
    metadata = {k.decode(errors="replace"): v.decode(errors="replace") for k, v in stored.items()}
    if KEY in table.attrs:  # The to_parquet of pandas and GeoPandas keeps attrs, unchecked.
        metadata.setdefault(KEY, json.dumps(table.attrs[KEY]))
    return unpack(table, metadata, repr(path.name))
