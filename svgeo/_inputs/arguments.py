"""The arguments of ``fit``, checked and in their standard spelling."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from svgeo._engine.kdtree import KERNELS
from svgeo._engine.runner import Runner, usable_cores
from svgeo._errors import InputError, choose
from svgeo._limits import MAX_BOOT
from svgeo._model.families import Family, family_named
from svgeo._model.methods import METHODS, Method, method_named
from svgeo._model.options import Options

_MAX_THREADS = 1024


@dataclass(frozen=True)
class Call:
    formula: str
    family: Family
    size_argument: str
    size: Any
    moe_level: float
    coords: Any
    graph: Any
    distance: str
    level: float
    prefix: str
    options: Options

    @property
    def method(self) -> Method:
        return METHODS[self.options.method]


def whole_number(argument: str, value: Any, low: int, high: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not low <= value <= high or value != int(value):
        raise InputError(f"{argument}={value!r} must be a whole number from {low:,} to {high:,}.")
    return int(value)


def probability(argument: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{argument}={value!r} must lie between 0 and 1, such as 0.9 for 90%.")
    return float(value)


def switch(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument}={value!r} must be True or False.")
    return bool(value)


def checked_seed(seed: Any) -> int:
    return whole_number("seed", seed, 0, 2**63 - 1)


def checked_n_boot(n_boot: Any) -> int:
    return whole_number("n_boot", n_boot, 1, MAX_BOOT)


def make_runner(n_jobs: Any, client: Any, progress: Any) -> Runner:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError("client= must be a dask.distributed.Client, from the extra svgeo[dask].")
    threads = usable_cores() if n_jobs in (None, -1) else n_jobs
    return Runner(whole_number("n_jobs", threads, 1, _MAX_THREADS), client, bool(progress))


def _bandwidth(value: Any, adaptive: bool) -> float | None:
    if isinstance(value, str) and value.lower() == "cv":
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"bandwidth={value!r} must be 'cv' or a positive number.")
    if adaptive and np.isfinite(float(value)):
        return float(whole_number("With adaptive=True, bandwidth", value, 2, 2**31))
    return float(value)


def _size(family: Family, sizes: dict[str, Any]) -> tuple[str, Any]:
    given = [name for name, value in sizes.items() if value is not None]
    if len(given) != 1 or given[0] not in family.size_arguments:
        wanted = " or ".join(f"{name}=" for name in family.size_arguments)
        found = " and ".join(f"{name}=" for name in given) or "none"
        raise InputError(f"family={family.name!r} needs {wanted}, and no other; it got {found}.")
    return given[0], sizes[given[0]]


def checked_call(formula: str, sizes: dict[str, Any], **given: Any) -> Call:
    family = family_named(given["family"])
    method, adaptive = method_named(given["method"]), switch("adaptive", given["adaptive"])
    if given["graph"] is not None and not method.uses_neighbours:
        users = " or ".join(repr(name) for name, one in METHODS.items() if one.uses_neighbours)
        raise InputError(f"method={method.name!r} takes no graph. Use {users}.")
    approximate = given["approximate"]
    if isinstance(approximate, str):
        choose("approximate", approximate, ["auto"])
    prefix = given["prefix"]
    if not isinstance(prefix, str):
        raise InputError(f"prefix={prefix!r} must be text, such as 'sv_'.")
    options = Options(
        method.name,
        _bandwidth(given["bandwidth"], adaptive),
        choose("kernel", given["kernel"], KERNELS),
        adaptive,
        choose("mse", given["mse"], ["bootstrap", "naive"]),
        checked_n_boot(given["n_boot"]),
        checked_seed(given["seed"]),
        None if isinstance(approximate, str) else switch("approximate", approximate),
    )
    return Call(
        formula,
        family,
        *_size(family, sizes),
        probability("moe_level", given["moe_level"]),
        given["coords"],
        given["graph"],
        choose("distance", given["distance"], ["earth", "planar", "standardized"]),
        probability("level", given["level"]),
        prefix,
        method.checked(options),
    )
