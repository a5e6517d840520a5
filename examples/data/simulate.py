"""Write the two simulated tables that the manual and the notebooks read.

Only North Carolina's county names and boundaries are real. A county's simulated size is
proportional to its births in the sample data, so that the map has small and large counties.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import svgeo

YEARS = range(2017, 2023)
# Each age group's share of the population, and its deaths per 100,000 in the first year.
AGES = {"45-54 years": (0.13, 90), "55-64 years": (0.12, 220), "65-74 years": (0.09, 500)}
AGES["75+ years"] = (0.06, 1900)


def _counties() -> pd.DataFrame:
    counties = svgeo.datasets.nc_sids().sort_values("fips")
    points = counties.representative_point()
    counties["west"] = (points.x.mean() - points.x) / points.x.std()
    counties["south_east"] = np.exp(-((points.x + 78.6) ** 2 + (points.y - 34.6) ** 2) / 1.2)
    counties["population"] = 30 * counties["births74"]
    return counties


def deaths_export(rng: np.random.Generator) -> str:
    """Rates fall by 2% a year, but rise by up to 6% in the south-east. The west is older."""
    columns = ["Notes", "County", "County Code", "Year", "Age Group", "Deaths", "Population"]
    lines = ["\t".join(columns)]
    for county in _counties().itertuples():
        level = -0.1 * county.west + rng.normal(0, 0.12)
        trend = -0.02 + 0.08 * county.south_east
        for year in YEARS:
            risk = np.exp(level + trend * (year - YEARS[0]) + rng.normal(0, 0.02))
            for order, (age, (share, rate)) in enumerate(AGES.items()):
                people = round(county.population * share * np.exp(0.08 * order * county.west))
                deaths = rng.poisson(people * risk * rate / 100_000)
                count = "Suppressed" if 1 <= deaths <= 9 else deaths
                lines.append(f"\t{county.name}\t{county.fips}\t{year}\t{age}\t{count}\t{people}")
    return "\n".join([*lines, '"---"', '"Simulated data: these are not real deaths."', ""])


def survey(rng: np.random.Generator) -> pd.DataFrame:
    """A weighted survey's percentage and mean, with 90% margins of error and the true values."""
    rows = []
    for county in _counties().itertuples():
        poverty = expit(logit(0.14) + 0.9 * county.south_east + rng.normal(0, 0.35))
        share = expit(logit(0.07) + 4 * (poverty - 0.15) - 0.2 * county.west + rng.normal(0, 0.15))
        mean = 55_000 * np.exp(-2 * (poverty - 0.15) + rng.normal(0, 0.08))
        size = int(0.3 * county.population**0.5)
        weight = rng.lognormal(0, 0.6, size)
        weight /= weight.sum()
        row = {"fips": county.fips, "adults": round(0.75 * county.population)}
        row |= {"poverty": round(100 * poverty, 1), "respondents": size}
        for name, truth, values, digits in (
            ("uninsured", 100 * share, 100 * (rng.random(size) < share), 2),
            ("income", mean, mean * rng.lognormal(-(0.7**2) / 2, 0.7, size), None),
        ):
            direct = float(weight @ values)
            variance = ((weight * (values - direct)) ** 2).sum() * size / (size - 1)
            found = {"": direct, "_moe": 1.645 * variance**0.5, "_truth": truth}
            row |= {name + end: round(float(value), digits) for end, value in found.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def main(folder: Path = Path(__file__).parent) -> None:
    (folder / "simulated_deaths.txt").write_text(deaths_export(np.random.default_rng(0)))
    survey(np.random.default_rng(0)).to_csv(folder / "simulated_survey.csv", index=False)


if __name__ == "__main__":
    main()
