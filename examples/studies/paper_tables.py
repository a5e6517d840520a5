"""Tables 1 to 6 of the paper: each printed figure beside ours, with its Monte Carlo error."""

from functools import partial

import numpy as np

from common import QUIET, Replicator, print_table, ratio_with_error
from scenarios import SCENARIOS, SIZES, SQUARE_SIZES, fit, scottish_design, simulate, square_design

# As printed, in thousandths, row after row.
_PRINTED = {
    1: """880 882 925 847 959 938 992  880 882 924 847 958 937 993  1107 986 973 794 1045 1042 1087
    1010 1025 1017 1026 1024 1021 1020  1010 1025 1017 1026 1024 1019 1019
    1150 1800 1277 1369 1457 1592 1599  959 976 1000 993 1001 1002 998
    959 976 999 993 1001 1001 998  912 967 1011 1006 1000 1009 1002""",
    2: """961 947 961 926 991 965 1002  961 947 961 926 990 963 1004
    1127 1311 1115 1060 1258 1273 1306  1013 1017 1013 1012 1010 1005 1007
    1013 1017 1012 1012 1010 1005 1007  1152 1575 1302 1515 1494 1721 1818
    976 969 984 971 1001 995 1004  976 969 983 971 1001 993 1006
    1134 1220 1099 1075 1187 1149 1147""",
    3: "1162 830 780 839 980 622 979  1149 751 906 952 1031 694 982",
    4: "1081 961 932 893 976 888 1018  1098 954 1002 954 998 939 1036",
    5: """91 73 96 35 39  -206 -266 -189 -244 -225  581 475 462 401 374  606 569 487 503 484
    134 9 85 -53 90  -86 -277 -218 -281 -171  570 476 459 407 404  521 523 474 487 438
    153 67 56 75 -30  58 -81 -120 -51 -167  607 508 443 408 347  560 485 419 395 392""",
    6: """133 -19 -34 -26 -49  -267 -400 -385 -372 -409  604 429 430 387 340  580 566 545 534 547
    157 88 11 4 30  -111 -210 -282 -254 -230  593 480 415 375 376  505 485 476 440 435
    113 83 -6 8 -11  -54 -117 -226 -163 -200  615 504 410 375 337  537 467 440 396 393""",
}
_FAMILIES = ("poisson", "binomial")
Row = tuple[str, np.ndarray, np.ndarray, float]  # label, values, their errors, the mean's error


def _show(number: int, title: str, sizes: tuple[int, ...], rows: list[Row]) -> None:
    printed = np.array(_PRINTED[number].split(), float).reshape(len(rows), -1) / 1000
    lines = [
        [
            label,
            *(f"{v:.2f} ({p:.2f})" for v, p in zip(values, paper, strict=True)),
            f"{errors.max():.2f}",
            f"**{values.mean():.3f}** ± {mean_error:.3f} ({paper.mean():.3f})",
        ]
        for (label, values, errors, mean_error), paper in zip(rows, printed, strict=True)
    ]
    header = ["ours (paper)", *(f"n = {n}" for n in sizes), "largest s.e.", "mean"]
    print_table(f"Table {number}: {title}", header, lines)


def _by_group(values: np.ndarray, n: np.ndarray) -> np.ndarray:
    return np.stack([values[..., n == size].mean(axis=-1) for size in np.unique(n)], axis=-1)


def _ratio_row(label: str, errors: np.ndarray, constant: np.ndarray) -> Row:
    ratio, error = ratio_with_error(errors, constant)
    influence = ((errors - ratio * constant) / constant.mean(axis=0)).mean(axis=1)
    return label, ratio, error, influence.std() / np.sqrt(len(errors))


def _sampled_errors(family: str, scenario: str, seed: int) -> np.ndarray:
    data = simulate(scottish_design(), family, scenario, seed)
    varying = fit(data, family, "sveb").svnef.benchmark(n_boot=1, **QUIET)
    others = [fit(data, family, method)["sv_estimate"] for method in ("car", "constant")]
    estimates = np.array([varying["sv_estimate"], varying["sv_benchmarked"], *others])
    return _by_group((estimates - data["truth"].to_numpy()) ** 2, data["n"].to_numpy())


def _non_sampled_errors(family: str, seed: int) -> np.ndarray:
    data = simulate(scottish_design(), family, "I", seed)
    omitted = data.drop_duplicates("n", keep="last").sort_values("n").index
    data["z"] = data["z"].mask(data.index.isin(omitted))
    fits = [fit(data, family, method).loc[omitted] for method in ("sveb", "car", "constant")]
    return np.array([(one["sv_estimate"] - one["truth"]) ** 2 for one in fits])


def _squared_errors(family: str, m: int, seed: int) -> np.ndarray:
    fitted = fit(simulate(square_design(m), family, "I", seed), family, "sveb")
    return ((fitted["sv_estimate"] - fitted["truth"]) ** 2).to_numpy()


def _mse_estimates(family: str, m: int, n_boot: int, seed: int) -> np.ndarray:
    data = simulate(square_design(m), family, "I", 1_000_000 + seed)
    bootstrap = fit(data, family, "sveb", mse="bootstrap", n_boot=n_boot, seed=seed)
    naive = fit(data, family, "sveb", bandwidth=bootstrap.svnef.model.bandwidth)
    return np.array([bootstrap["sv_mse"], naive["sv_mse"]])


def estimation_tables(run: Replicator, runs: int) -> None:
    for number, family in enumerate(_FAMILIES, 1):
        rows = []
        for scenario in SCENARIOS:
            errors = run(partial(_sampled_errors, family, scenario), runs)
            for k, name in enumerate(("sveb", "benchmarked", "car")):
                rows.append(_ratio_row(f"{scenario}, {name}", errors[:, k], errors[:, -1]))
        _show(number, f"{family}, MSE over the constant model's", SIZES, rows)
    for number, family in enumerate(_FAMILIES, 3):
        errors = run(partial(_non_sampled_errors, family), runs)
        rows = [_ratio_row(n, errors[:, k], errors[:, -1]) for k, n in enumerate(("sveb", "car"))]
        _show(number, f"{family}, the same in non-sampled areas", SIZES, rows)


def _mse_rows(m: int, squared: np.ndarray, estimates: np.ndarray) -> list[Row]:
    n, rng = square_design(m)["n"].to_numpy(), np.random.default_rng(0)

    def figures(truths: np.ndarray, found: np.ndarray) -> np.ndarray:
        relative = found / truths.mean(axis=0) - 1
        return _by_group(np.r_[relative.mean(axis=0), np.sqrt((relative**2).mean(axis=0))], n)

    resampled = np.array(
        [figures(*(rng.choice(a, len(a)) for a in (squared, estimates))) for _ in range(200)]
    )
    labels = [f"m = {m}, {name}" for name in ("RB", "RBN", "CV", "CVN")]
    errors = resampled.std(axis=0), resampled.mean(axis=2).std(axis=0)
    return list(zip(labels, figures(squared, estimates), *errors, strict=True))


def mse_tables(run: Replicator, runs: int, iterations: int, n_boot: int) -> None:
    for number, family in enumerate(_FAMILIES, 5):
        rows = []
        for m in (30, 50, 80):
            squared = run(partial(_squared_errors, family, m), runs)
            rows += _mse_rows(
                m, squared, run(partial(_mse_estimates, family, m, n_boot), iterations)
            )
        _show(number, f"{family}, bias and variation of the MSE estimators", SQUARE_SIZES, rows)
