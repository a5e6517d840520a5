"""Long tables that several test files share."""

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit

from support import grid_areas, shared_file

AGES = ["35-44", "45-54", "55-64"]


def long_table(family="poisson", side=6, years=(2010, 2011, 2012), ages=AGES, seed=0, size=1.0):
    """A grid with a lasting effect for each area, a rising level and a step between ages."""
    rng = np.random.default_rng(seed)
    areas = grid_areas(side=side, seed=seed)[["name", "half", "x", "geometry"]]
    areas["effect"] = rng.normal(0, 0.2, len(areas)) + np.where(areas["half"] == "west", 0.2, -0.2)
    areas["people"] = rng.integers(40, 400, len(areas)) * size
    keys = pd.MultiIndex.from_product([years, ages], names=["year", "age"]).to_frame(index=False)
    cells = areas.merge(keys, how="cross")
    cells["n"] = (cells["people"] * rng.uniform(0.7, 1.3, len(cells))).round()
    step = cells["age"].map({age: 0.6 * k for k, age in enumerate(ages)})
    eta = -3.5 + 0.3 * cells["x"] + cells["effect"] + step + 0.05 * (cells["year"] - years[0])
    if family == "gaussian":
        cells["truth"], cells["variance"] = eta, 10 / cells["n"]
        cells["y"] = rng.normal(eta, np.sqrt(cells["variance"]))
    elif family == "poisson":
        cells["truth"] = np.exp(eta)
        cells["y"] = rng.poisson(cells["n"] * cells["truth"])
    else:
        cells["truth"] = expit(eta + 2)
        cells["y"] = rng.binomial(cells["n"].astype(int), cells["truth"])
    return cells.drop(columns=["effect", "people"])


def hide(cells, column="y", low=1, high=9, marker="Suppressed"):
    counts = cells[column]
    return cells.assign(**{column: counts.astype(object).mask(counts.between(low, high), marker)})


def shared_table(areas, table):
    rows = pd.read_csv(shared_file(f"data/{table}.csv"), dtype={"id": str})
    return gpd.read_file(shared_file(f"data/{areas}.gpkg")).merge(rows, on="id")
