"""Large synthetic maps for the benchmark and the tests."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from scipy.special import expit

SPACING = 200.0  # metres


def _positions(rng: np.random.Generator, count: int, clustered: bool) -> np.ndarray:
    side = SPACING * np.sqrt(count)
    xy = rng.uniform(0, side, (count, 2))
    if clustered:
        # Nine areas in ten lie in cities, of very different sizes and densities.
        cities = 5 + count // 2000
        sizes = 1 / np.arange(1, cities + 1)
        city = rng.choice(cities, count, p=sizes / sizes.sum())
        centres, radii = rng.uniform(0, side, (cities, 2)), SPACING * rng.uniform(0.5, 4, cities)
        urban = centres[city] + radii[city, None] * rng.normal(size=(count, 2))
        xy = np.where(rng.random((count, 1)) < 0.9, urban, xy)
    return xy


def synthetic_map(
    count: int, family: str = "poisson", *, clustered: bool = False, polygons: bool = False
) -> tuple[gpd.GeoDataFrame, dict[str, Any]]:
    """Areas and the arguments of their model. The pattern keeps its scale as the map grows."""
    rng = np.random.default_rng(count)
    xy = _positions(rng, count, clustered)
    if polygons:
        xy = SPACING * np.column_stack(np.divmod(np.arange(count), int(np.sqrt(count))))
    east, north = xy.T / (12 * SPACING)
    x1, x2 = rng.normal(size=(2, count))
    n = np.ceil(rng.lognormal(2.5, 0.8, count))
    eta = -0.5 + 0.5 * np.sin(east) * np.cos(north) + (0.3 + 0.2 * np.sin(north)) * x1 - 0.2 * x2
    if family == "poisson":
        y, size = rng.poisson(n * rng.gamma(15 * np.exp(eta), 1 / 15)), {"exposure": "n"}
    elif family == "binomial":
        truth = rng.beta(15 * expit(eta), 15 * expit(-eta))
        y, size = rng.binomial(n.astype(int), truth), {"trials": "n"}
    else:
        y, size = rng.normal(eta, np.sqrt(1 / 15 + 1 / n)), {"variance": "variance"}
    x, v = (xy + [400_000, 5_000_000]).T
    geometry = shapely.box(x, v, x + SPACING, v + SPACING) if polygons else shapely.points(x, v)
    columns = {"y": y, "n": n, "variance": 1 / n, "x1": x1, "x2": x2}
    call = {"formula": "y ~ x1 + x2", "family": family} | size
    return gpd.GeoDataFrame(columns, geometry=geometry, crs=32632), call
