"""GeoPackage: one layer is replaced in a copy of the file, which one transaction copies back."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import pandas as pd

from svgeo._errors import InputError, SvgeoError, listing
from svgeo._io.files import gdal, geopackage_tables
from svgeo._io.files.atomic import draft_of, replace_file
from svgeo._io.files.fields import UNWRITABLE, fold_ascii
from svgeo._io.files.layout import LAYOUT_KEY, Packed, pack, unpack
from svgeo._results.record import KEY

StyleMaker = Callable[[Mapping[str, str]], str | None]

_SQLITE_MARK = b"SQLite format 3\0"
_RESERVED_STARTS = ("gpkg", "sqlite_", "rtree_", geopackage_tables.STYLES)
# GDAL refuses a layer whose name starts with one of these.
_SIGNS = tuple("`~!@#$%^&*()+-={}|[]\\:\";'<>?,./")
# SQLite allows 2,000 columns, two of which are the row number and the geometry.
_MAX_FIELDS = 1998
_LOCK_WAIT_SECONDS = 3.0


def write(frame: pd.DataFrame, path: Path, layer: str | None, make_style: StyleMaker) -> None:
    layer = _layer_name(path, layer)
    packed = pack(frame, fold_ascii)
    if packed.table.shape[1] > _MAX_FIELDS:
        raise InputError(
            f"A GeoPackage holds at most {_MAX_FIELDS:,} columns. Drop some, or write .parquet."
        )
    style = make_style(packed.field_names)

    with draft_of(path) as draft, _editing(path, draft):
        before = {}
        if draft.exists():
            with closing(_connect(draft)) as database:
                before = geopackage_tables.layer_positions(database)
        layer = next((name for name in before if fold_ascii(name) == fold_ascii(layer)), layer)
        geometry_field = _write_layer(packed, draft, layer, is_new=not before)
        with closing(_connect(draft)) as database, database:
            geopackage_tables.check_whole(database, layer, len(frame), before)
            geopackage_tables.keep_position(database, layer, before)
            geopackage_tables.describe_fields(database, layer, frame, packed.field_names)
            geopackage_tables.set_style(database, layer, geometry_field, style)


def _layer_name(path: Path, layer: str | None) -> str:
    name = UNWRITABLE.sub("_", path.stem) if layer is None else layer
    starts_badly = not name.strip() or fold_ascii(name).startswith(_RESERVED_STARTS + _SIGNS)
    if layer is not None and (starts_badly or UNWRITABLE.search(name)):
        raise InputError(
            f"A GeoPackage cannot have a layer named {layer!r}. Pass another layer=: plain text "
            f"that starts neither with punctuation nor with {listing(list(_RESERVED_STARTS))}."
        )
    return f"_{name}" if starts_badly else name


def _write_layer(packed: Packed, draft: Path, layer: str, is_new: bool) -> str:
    taken = {fold_ascii(name) for name in packed.table.columns}

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in taken else name

    gdal.write_layer(
        packed.table,
        draft,
        "GPKG",
        layer=layer,
        layer_metadata=packed.metadata,
        # Version 1.2 opens without a warning in the GDAL of older QGIS and Linux releases.
        dataset_options={"VERSION": "1.2"} if is_new else {},
        layer_options={"FID": unused("fid"), "GEOMETRY_NAME": unused("geom")},
    )
    return unused("geom")


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=_LOCK_WAIT_SECONDS)
    database.execute("PRAGMA trusted_schema = OFF")
    return database


@contextmanager
def _editing(path: Path, draft: Path) -> Iterator[None]:
    """Start the draft as a copy of the file, and publish it if the block succeeds."""
    if not path.exists() or path.stat().st_size == 0:
        yield
        if path.exists() and path.stat().st_size:
            raise _changed_meanwhile(path)
        # SQLite would apply the journal of a deleted file to the new one.
        for ending in ("-wal", "-shm", "-journal"):
            path.with_name(path.name + ending).unlink(missing_ok=True)
        replace_file(draft, path)
        return

    gdal.require_start(path, _SQLITE_MARK, "GeoPackage")
    with closing(_connect(path)) as original:

        def state() -> tuple[int, int]:
            return original.execute("PRAGMA data_version").fetchone()[0], path.stat().st_ino

        copied = state()
        # Unlike a copy of the bytes, a backup includes edits that are still in the -wal file.
        with closing(_connect(draft)) as copy:
            _back_up(original, copy)
            copy.execute("PRAGMA journal_mode = DELETE")
        yield
        if original.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            # Keeps the next lock until the end, so that no edit comes between check and copy.
            original.execute("PRAGMA locking_mode = EXCLUSIVE")
        original.execute("BEGIN IMMEDIATE")  # Fails while another program has unsaved edits.
        original.rollback()
        if state() != copied:
            raise _changed_meanwhile(path)
        # After a rename, programs that have the file open would keep the old one. A backup is
        # one transaction: they see its result, and SQLite undoes it if it is interrupted.
        with closing(_connect(draft)) as copy:
            _back_up(copy, original)


def _back_up(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS

    def stop_waiting(status: int, remaining: int, total: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED) and time.monotonic() > deadline:
            raise sqlite3.OperationalError("database is locked")

    source.backup(target, progress=stop_waiting)


def _changed_meanwhile(path: Path) -> SvgeoError:
    return SvgeoError(
        f"Another program changed {path.name!r} during the write. Its changes were kept and "
        "nothing was written. Try again."
    )


def read(path: Path, layer: str | None) -> pd.DataFrame:
    gdal.require_start(path, _SQLITE_MARK, "GeoPackage")
    if os.path.exists(f"{path}-journal"):
        # GDAL opens the file read-only, and so cannot undo a write that was interrupted.
        with closing(_connect(path)) as database:
            database.execute("PRAGMA schema_version")
    with gdal.plain_path(path) as plain:
        return _read_layer(plain, layer)


def _read_layer(path: Path, layer: str | None) -> pd.DataFrame:
    import pyogrio

    names = [name for name, _ in pyogrio.list_layers(path) if name != geopackage_tables.STYLES]

    def metadata_of(name: str) -> dict[str, str]:
        return pyogrio.read_info(path, layer=name)["layer_metadata"] or {}

    if layer is not None:
        found = [name for name in names if fold_ascii(name) == fold_ascii(layer)]
        if not found:
            raise InputError(f"{path.name!r} has no layer {layer!r}. Use {listing(names, 20)}.")
    else:
        found = [name for name in names if {KEY, LAYOUT_KEY} & set(metadata_of(name))] or names
        if len(found) != 1:
            raise InputError(
                f"{path.name!r} has {len(names)} layers: {listing(names, 20)}. Pass layer=."
            )
    return unpack(gdal.read_layer(path, layer=found[0]), metadata_of(found[0]), repr(path.name))
