"""Coverage of the intervals of standardised rates, regions, changes and ranks, by simulation.

The truth is none of svgeo's models: a smooth surface times gamma effects, with straight-line
trends that differ by area.
"""

import argparse
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from common import QUIET, Replicator, print_table

STANDARD = {"35-54": 0.5, "55-74": 0.35, "75+": 0.15}
YEARS = range(2015, 2020)
CHECKS = ["standardised", "region", "map", "change", "region's change", "map's change", "rank"]


def simulate(seed: int, side: int, people: float, changing: bool) -> gpd.GeoDataFrame:
    rng = np.random.default_rng([seed, side])
    row, column = np.divmod(np.arange(side * side), side)
    count, east, north = side * side, column / side, row / side

    def surface() -> np.ndarray:
        angles = rng.normal(0, 4, (2, 6, 1))
        phase = rng.uniform(0, 2 * np.pi, (6, 1))
        return np.cos(angles[0] * east + angles[1] * north + phase).sum(axis=0) / np.sqrt(3)

    areas = gpd.GeoDataFrame(
        {
            "id": np.arange(count),
            "region": (3 * row // side) * 3 + 3 * column // side,
            "lasting": np.exp(0.2 * surface()) * rng.gamma(40, 1 / 40, count),
            "trend": -0.02 + 0.015 * surface() + rng.normal(0, 0.015, count),
            "tilt": rng.normal(0, 0.04, count),
            "people": people * rng.lognormal(0, 0.7, count),
        },
        geometry=shapely.box(*(1e4 * np.array([column, row, column + 1, row + 1]) + 5e5)),
        crs=32632,
    )
    ages = pd.DataFrame({"age": list(STANDARD), "step": [-1, 0, 1], "share": [0.5, 0.35, 0.15]})
    cells = areas.merge(pd.DataFrame({"year": YEARS}), "cross").merge(ages, "cross")
    cells["pop"] = (cells["people"] * cells["share"]).round()
    moved = cells["trend"] * (cells["year"] - YEARS[0]) + rng.normal(0, 0.02, len(cells))
    eta = np.log(0.004 * cells["lasting"]) + (1 + cells["tilt"]) * cells["step"] + changing * moved
    cells["truth"] = np.exp(eta)
    cells["deaths"] = rng.poisson(cells["pop"] * cells["truth"])
    return cells


def _true_rates(cells: pd.DataFrame, keys: list[str]) -> pd.Series:
    sums = cells.assign(events=cells["truth"] * cells["pop"]).groupby([*keys, "year", "age"])
    rates = (sums["events"].sum() / sums["pop"].sum()).unstack("age")
    return rates @ pd.Series(STANDARD)


def _coverage(method: str, side: int, people: float, changing: bool, seed: int) -> list[float]:
    cells = simulate(seed, side, people, changing).assign(whole=0)
    call = {"family": "poisson", "exposure": "pop", "area": "id", "time": "year", "strata": "age"}
    fit = cells.svnef.fit("deaths ~ 1", **call, method=method, mse="naive", **QUIET).svnef
    asked: dict[str, Any] = {"standard": STANDARD, "n": 400, **QUIET}

    def covered(truth: Any, found: pd.DataFrame, start: str = "sv_") -> float:
        return float(np.mean((found[f"{start}lower"] <= truth) & (truth <= found[f"{start}upper"])))

    truths = {key: _true_rates(cells, [key]) for key in ("id", "region", "whole")}
    ranked = fit.rank(**asked)  # It holds the standardised rates too.
    rates = [ranked, fit.aggregate("region", **asked), fit.aggregate(**asked)]
    changes = [fit.change(YEARS[0], YEARS[-1], by, **asked) for by in (None, "region", "whole")]
    ratios = [t.xs(YEARS[-1], level="year") / t.xs(YEARS[0], level="year") for t in truths.values()]
    chance = changes[0]["sv_prob_increase"]
    return [
        *(
            covered(t.to_numpy(), f)
            for t, f in zip([*truths.values(), *ratios], rates + changes, strict=True)
        ),
        covered(truths["id"].groupby("year").rank(ascending=False).to_numpy(), ranked, "sv_rank_"),
        float(((chance > 0.975) | (chance < 0.025)).mean()),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--methods", nargs="+", default=["car", "sveb", "constant", "multiscale"])
    parser.add_argument("--side", type=int, default=9)
    parser.add_argument("--people", type=float, nargs="+", default=[2000, 20000])
    parser.add_argument("--processes", type=int, default=1)
    given = parser.parse_args(arguments)
    run, rows = Replicator(given.processes), []
    for method in given.methods:
        for people in given.people:
            study = partial(_coverage, method, given.side, people)
            changing = run(partial(study, True), given.runs).mean(axis=0)[:-1]
            steady = run(partial(study, False), max(given.runs // 3, 1)).mean(axis=0)[-1]
            rows.append(
                [method, f"{people:,.0f}", *(f"{100 * v:.1f}" for v in [*changing, steady])]
            )
    header = ["method", "people", *CHECKS, "false changes"]
    print_table("Coverage of 95% intervals, in percent", header, rows)


if __name__ == "__main__":
    main()
