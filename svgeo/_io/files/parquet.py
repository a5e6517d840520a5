"""GeoParquet, with the layout and the model record in the schema's metadata."""

import io
import json
from pathlib import Path

import geopandas as gpd
import pandas as pd

from svgeo._errors import import_extra
from svgeo._io.files.atomic import draft_of, replace_file
from svgeo._io.files.layout import GEOMETRY, pack, unpack
from svgeo._results.record import KEY


def write(frame: pd.DataFrame, path: Path) -> None:
    pyarrow = import_extra("pyarrow", "parquet", "Writing GeoParquet")
    from pyarrow import parquet

    packed = pack(frame, fold=str)
    table, metadata = packed.table, packed.metadata
    arrays = {
        # Text is stated, because a column without any value would get the null type.
        name: pyarrow.array(
            values, pyarrow.string() if values.dtype == object else None, from_pandas=True
        )
        for name, values in table.items()
        if name != GEOMETRY
    }
    if isinstance(table, gpd.GeoDataFrame):
        # GeoPandas encodes the geometry, but its writer has no way to add metadata.
        buffer = io.BytesIO()
        table[[GEOMETRY]].to_parquet(buffer, index=False, compression=None)
        shapes = parquet.ParquetFile(buffer).read()
        arrays[GEOMETRY] = shapes[GEOMETRY]
        metadata = metadata | {"geo": shapes.schema.metadata[b"geo"]}
    stored = pyarrow.table({name: arrays[name] for name in table}, metadata=metadata)
    with draft_of(path) as draft:
        with draft.open("wb") as file:
            parquet.write_table(stored, file)
        replace_file(draft, path)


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
