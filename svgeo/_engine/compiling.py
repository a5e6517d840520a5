"""How kernels are compiled, cached on disk and announced."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numba.extending
from llvmlite import ir
from numba.core import event, types

from svgeo._errors import warn

# Untyped: their stubs describe neither the options used here nor how an intrinsic is called.
_njit: Any = numba.njit
intrinsic: Any = numba.extending.intrinsic

# Areas are processed this many at a time. A fixed length lets LLVM vectorise with no remainder.
TILE = 64

# No "nnan" or "ninf": infinities are tested for. Only sums may be reordered.
_EXACT = {"contract"}
_SUMS = {"contract", "reassoc", "nsz"}
# Kernels allocate nothing, so numba's reference counting is switched off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

inlined: Any = _njit(fastmath=_EXACT, forceinline=True, **_INTERNAL)
summing: Any = _njit(fastmath=_SUMS, forceinline=True, **_INTERNAL)
reordering: Any = _njit(fastmath=_SUMS, forceinline=False, **_INTERNAL)
routine: Any = _njit(fastmath=_EXACT, forceinline=False, **_INTERNAL)


@cache
def _engine_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def _cached(function: Any, compiler: Callable[..., Any]) -> Any:
    # numba watches only the function's own file. The digest in the name covers what it calls.
    twin = FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}_{_engine_digest()}"
    try:
        return compiler(cache=True)(twin)
    except RuntimeError:
        warn(
            "There is no writable folder for compiled code, so svgeo compiles in every new "
            "process. Set the environment variable NUMBA_CACHE_DIR to a writable folder."
        )
        return compiler(cache=False)(twin)


def entry_point(function: Any) -> Any:
    """A kernel that Python calls. It releases the GIL."""
    options = _OPTIONS | {"nogil": True, "fastmath": _EXACT, "no_cfunc_wrapper": True}
    return _cached(function, lambda cache: _njit(cache=cache, **options))


_POINTER = types.CPointer(types.float64)
_terms_lock = threading.Lock()
_compiled_terms: dict[Any, Any] = {}


def address_of(terms: Callable[..., None]) -> int:
    """Compile a family's ``terms(tile, out)``.

    The engine calls it through this address, so the engine is compiled once for all families.
    """
    with _terms_lock:
        if terms not in _compiled_terms:
            signature = types.void(_POINTER, _POINTER)
            _compiled_terms[terms] = _cached(
                terms,
                lambda cache: numba.cfunc(signature, cache=cache, fastmath=_EXACT, **_OPTIONS),
            )
        return _compiled_terms[terms].address


@intrinsic
def call_terms(_context: Any, address: Any, tile: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = [
            context.make_array(signature.args[i])(context, builder, values[i]).data for i in (1, 2)
        ]
        kind = ir.FunctionType(ir.VoidType(), [p.type for p in pointers])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(address, tile, out), generate


@intrinsic
def never_inline(_context: Any) -> Any:
    """Called in a large routine, it spares LLVM from optimising a copy at each call site."""

    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> None:
        builder.function.attributes.add("noinline")

    return types.void(), generate


class _Announcer(event.Listener):
    """numba sends this event only when the cache has missed."""

    announced = False

    def on_start(self, happened: Any) -> None:
        module = happened.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("svgeo.") and not self.announced:
            self.announced = True
            print(
                "svgeo: compiling for this computer. This happens once and takes some seconds.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, happened: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
