"""How often each method's 95% intervals cover the truth, and how true its MSE is."""

import argparse
import os
from functools import partial
from itertools import product

import numpy as np

from common import Replicator, print_table
from scenarios import SCENARIOS, fit, simulate, square_design, with_exposure, with_unsampled

METHODS = ("constant", "sveb", "car", "multiscale")
_FAMILIES = ("poisson", "binomial", "gaussian")
_KINDS = ("sampled", "non-sampled", "extrapolated")
_SEED = 400_000  # the intervals were designed on other maps, of other sizes


def _one_map(
    given: argparse.Namespace, family: str, scenario: str, exposure: float, seed: int
) -> np.ndarray:
    """For each method: the coverage in each of ``_KINDS`` of area, then the sums of the reported
    and the true squared errors, over the sampled areas and over those on the boundary.
    """
    design = with_exposure(square_design(given.areas[seed % len(given.areas)]), exposure)
    data = simulate(with_unsampled(design, 10, seed, given.reach), family, scenario, _SEED + seed)
    kinds = [data["kind"] == kind for kind in _KINDS]
    data["z"] = data["z"].where(kinds[0])
    found = []
    for method in METHODS:
        fitted = fit(data, family, method, mse=given.mse, n_boot=30, seed=seed)
        covered = data["truth"].between(fitted["sv_lower"], fitted["sv_upper"])
        errors = fitted["sv_mse"], (fitted["sv_estimate"] - data["truth"]) ** 2
        groups = kinds[0], kinds[0] & np.isinf(fitted["sv_nu"])
        sums = [error[group].sum() for group in groups for error in errors]
        found.append([*(100 * covered[kind].mean() for kind in kinds), *sums])
    return np.array(found)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="simulated maps in each row")
    parser.add_argument(
        "--areas", type=int, nargs="+", default=[40, 55, 65, 75], help="multiples of 5"
    )
    parser.add_argument("--exposures", type=float, nargs="+", default=[1, 0.15])
    parser.add_argument("--scenarios", choices=SCENARIOS, nargs="+", default=SCENARIOS)
    parser.add_argument("--reach", type=float, default=3, help="the largest extrapolated x")
    parser.add_argument("--mse", choices=["bootstrap", "naive"], default="bootstrap")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    given = parser.parse_args(arguments)
    run, sampled, others, ratios = Replicator(given.processes), [], [], []
    for family, scenario, exposure in product(_FAMILIES, given.scenarios, given.exposures):
        if (family, scenario) == ("gaussian", "III"):
            continue  # it would be scenario I again
        found = run(partial(_one_map, given, family, scenario, exposure), given.runs)
        label, means = f"{family} {scenario}, {exposure:.0%}", found.mean(axis=0)
        error = found[..., 0].std(axis=0).max() / np.sqrt(given.runs)
        sampled.append([label, *(f"{v:.1f}" for v in means[:, 0]), f"{error:.1f}"])
        others.append([label, *(f"{a:.0f}, {b:.0f}" for a, b in means[:, 1:3])])
        pairs = [*means[:, 3:5], *means[:2, 5:]]
        ratios.append([label, *(f"{a / b:.2f}" if b else "" for a, b in pairs)])
    print_table("Coverage of 95% intervals, in percent", ["", *METHODS, "largest s.e."], sampled)
    print_table("The same in non-sampled areas, and in extrapolated ones", ["", *METHODS], others)
    header = ["", *METHODS, *(f"{method}, on the boundary" for method in METHODS[:2])]
    print_table("Reported MSE over the true one", header, ratios)


if __name__ == "__main__":
    main()
