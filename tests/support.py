"""Data that several test files share."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
FAMILIES = ["poisson", "binomial", "gaussian"]
METHODS = ["sveb", "constant", "car", "multiscale"]
SIZE_ARGUMENT = {
    "poisson": {"exposure": "n"},
    "binomial": {"trials": "n"},
    "gaussian": {"variance": "variance"},
}


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is not part of the project, and is absent here")
    return path


def grid_areas(family="poisson", side=10, seed=0, trend=1.0):
    """Squares of 10 km, with a response y whose level and slope on x vary by ``trend``."""
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(side * side), side)
    x = rng.uniform(-1, 1, side * side)
    n = rng.integers(10, 60, side * side)
    linear = -0.5 + 0.5 * x + trend * ((column / side - 0.5) * 2 + (row / side - 0.5) * x)
    if family == "poisson":
        truth = rng.gamma(30 * np.exp(linear), 1 / 30)
        y = rng.poisson(n * truth)
    elif family == "binomial":
        mean = 1 / (1 + np.exp(-linear))
        truth = rng.beta(30 * mean, 30 * (1 - mean))
        y = rng.binomial(n, truth)
    else:
        truth = rng.normal(linear, 30**-0.5)
        y = rng.normal(truth, n**-0.5)
    east, north = 400_000 + 10_000 * column, 5_000_000 + 10_000 * row
    return gpd.GeoDataFrame(
        {"name": [f"area {i}" for i in range(side * side)], "y": y, "x": x, "n": n}
        | {"variance": 1 / n, "truth": truth, "half": np.where(column < side / 2, "west", "east")},
        geometry=shapely.box(east, north, east + 10_000, north + 10_000),
        crs=32632,
    )


def fit_grid(areas, family="poisson", formula="y ~ x", **options):
    options = {"n_boot": 30} | SIZE_ARGUMENT[family] | options
    return areas.svnef.fit(formula, family=family, **options)
