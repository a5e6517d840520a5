"""The simulation designs of section 3 of the paper, and a Fay-Herriot analogue."""

from functools import cache
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from libpysal.graph import Graph
from scipy.special import expit

import svgeo
from common import QUIET

SIZES = (5, 10, 20, 30, 40, 60, 100)
SQUARE_SIZES = (10, 15, 20, 25, 30)
SCENARIOS = ("I", "II", "III")


@cache
def scottish_design() -> gpd.GeoDataFrame:
    """Scotland, with longitude and latitude scaled to the unit square."""
    areas = svgeo.datasets.scotland_lip_cancer()[["geometry"]]
    u = areas.centroid.to_crs(4326).get_coordinates().to_numpy()
    u = (u - u.min(axis=0)) / np.ptp(u, axis=0)
    rng = np.random.default_rng(0)
    x, n = rng.uniform(-1, 1, 56), rng.permutation(np.repeat(SIZES, 8))
    return areas.assign(u1=u[:, 0], u2=u[:, 1], x=x, n=n)


@cache
def scottish_graph() -> Graph:
    return Graph.build_contiguity(scottish_design(), rook=False)


@cache
def square_design(m: int) -> gpd.GeoDataFrame:
    """Section 3.3: points spread at random over the unit square."""
    rng = np.random.default_rng(m)
    u1, u2 = rng.random((2, m))
    columns = {"u1": u1, "u2": u2, "x": rng.uniform(-1, 1, m), "n": np.repeat(SQUARE_SIZES, m // 5)}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(u1, u2))


def with_exposure(design: gpd.GeoDataFrame, share: float) -> gpd.GeoDataFrame:
    """The design with this share of each area's size, rounded up to whole trials."""
    return design.assign(n=np.ceil(share * design["n"] - 1e-9).astype(int))


def with_unsampled(
    design: gpd.GeoDataFrame, count: int, seed: int, reach: float = 3
) -> gpd.GeoDataFrame:
    """The design and twice ``count`` new areas, which ``kind`` tells from the "sampled" ones.

    The "non-sampled" areas are like the others. The "extrapolated" ones have an x of half of
    ``reach`` to ``reach`` on either side of zero, where the sampled areas have -1 to 1.
    """
    rng = np.random.default_rng([count, seed])
    u1, u2 = rng.random((2, 2 * count))
    x = rng.uniform(-1, 1, count)
    x = np.r_[x, rng.choice([-1, 1], count) * rng.uniform(reach / 2, reach, count)]
    kind = np.repeat(["non-sampled", "extrapolated"], count)
    columns = {"u1": u1, "u2": u2, "x": x, "n": design["n"].max(), "kind": kind}
    new = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(u1, u2))
    return pd.concat([design.assign(kind="sampled"), new], ignore_index=True)


def simulate(design: gpd.GeoDataFrame, family: str, scenario: str, seed: int) -> gpd.GeoDataFrame:
    """The design, with each area's ``truth`` and its response ``z``."""
    rng = np.random.default_rng([SCENARIOS.index(scenario), len(design), seed])
    u1, u2, x, n = (design[name].to_numpy() for name in ("u1", "u2", "x", "n"))
    eta, nu = u1 - u2 - 1 + np.hypot(u1, u2) * x, 40 * np.exp(u1 + u2 - 1)
    if scenario == "II":
        eta, nu = 0.5 + 0.5 * x, np.full(len(x), 40)
    if family == "poisson":
        conjugate, noisy = rng.gamma(nu * np.exp(eta), 1 / nu), rng.lognormal(eta, 1)
        truth = noisy if scenario == "III" else conjugate
        z = rng.poisson(n * truth)
    elif family == "binomial":
        conjugate, noisy = rng.beta(nu * expit(eta), nu * expit(-eta)), expit(rng.normal(eta, 0.5))
        truth = noisy if scenario == "III" else conjugate
        z = rng.binomial(n, truth)
    else:
        truth = rng.normal(eta, nu**-0.5)
        z = rng.normal(truth, n**-0.5)
    return design.assign(truth=truth, z=z)


def fit(data: gpd.GeoDataFrame, family: str, method: str, **options: Any) -> gpd.GeoDataFrame:
    size = {"poisson": {"exposure": "n"}, "binomial": {"trials": "n"}}
    options = size.get(family, {"variance": 1 / data["n"]}) | {"mse": "naive"} | QUIET | options
    if method in ("car", "multiscale") and len(data) == 56:
        options["graph"] = scottish_graph()  # built once, not for every replicate
    return data.svnef.fit("z ~ x", family=family, method=method, coords=("u1", "u2"), **options)
