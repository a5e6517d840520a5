"""A short digest of a fit's inputs that ignores row order and survives a change of CRS."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from svgeo._errors import InputError, listing
from svgeo._geography.centroids import earth_centred
from svgeo._inputs.expressions import Categories
from svgeo._inputs.model_input import row_links
from svgeo._inputs.rows import Inputs

_SKETCHES = 4
_MOVED_SPACINGS = 0.02


def _mix(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64. Stored records depend on it, so it must not change."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _row_hashes(values: np.ndarray | Categories) -> np.ndarray:
    if isinstance(values, Categories):
        digests = [hashlib.sha256(label.encode(errors="replace")) for label in values.labels]
        table = [int.from_bytes(digest.digest()[:8], "little") for digest in digests]
        return np.array([*table, 0], np.uint64)[values.codes]
    # The last bits of a computed response may differ between machines.
    bits = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)
    return _mix((bits + np.uint64(1 << 11)) >> np.uint64(12))


def _hashes(inputs: Inputs) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The hashes of each column's values, and of each whole row."""
    hashes = {name: _row_hashes(inputs.columns[name]) for name in sorted(inputs.columns)}
    joint = inputs.gaps["missing_geometry"].astype(np.uint64)
    for column in hashes.values():
        joint = _mix(joint + column + np.uint64(1))
    return hashes, joint


def graph_digest(frame: pd.DataFrame, inputs: Inputs) -> str | None:
    if inputs.call.graph is None:
        return None
    links, rows = row_links(frame, inputs).tocoo(), np.zeros(len(frame), np.uint64)
    np.add.at(rows, inputs.keys.area, _hashes(inputs)[1])
    return f"{int(_mix(rows[links.row] + _mix(rows[links.col])).sum()):016x}"


def fingerprint(inputs: Inputs) -> dict[str, Any]:
    hashes, joint = _hashes(inputs)
    # Sums of the locations under random signs: near enough after a change of CRS, but not after
    # areas have moved.
    placed = ~inputs.gaps["missing_geometry"]
    xy = inputs.locations.xy[placed]
    points = earth_centred(xy) if inputs.locations.on_earth else xy
    centre = points.mean(axis=0)
    signs = np.array([(joint[placed] >> np.uint64(k)) & np.uint64(1) for k in range(_SKETCHES)])
    sketch = np.einsum("ki,ij->kj", 2.0 * signs - 1, points - centre) / np.sqrt(len(points))
    spacing = np.sqrt(points.var(axis=0).sum() / len(points))
    return {
        "rows": len(joint),
        "columns": {name: f"{int(column.sum()):016x}" for name, column in hashes.items()},
        "joint": f"{int(joint.sum()):016x}",
        "places": [*centre, *sketch.ravel()],
        "tolerance": _MOVED_SPACINGS * spacing + 1e-9 * np.abs(centre).max(),
    }


def changed(what: str) -> InputError:
    return InputError(
        f"The frame has changed since the fit: {what}. This method refits the model, so use the "
        "frame as it was fitted (sorting and to_crs are fine), or call svnef.fit again."
    )


def require_unchanged(inputs: Inputs, stored: dict[str, Any]) -> None:
    now = fingerprint(inputs)
    edited = [name for name, digest in now["columns"].items() if stored["columns"][name] != digest]
    if edited:
        raise changed(f"the values of {listing(edited)} differ")
    if now["joint"] != stored["joint"]:
        raise changed("values have moved between rows, or a geometry is gone")
    if np.abs(np.subtract(now["places"], stored["places"])).max() > stored["tolerance"]:
        raise changed("the locations differ")
