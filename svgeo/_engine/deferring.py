"""Leave the optimisation of inner functions to the kernel that calls them.

numba optimises each function, together with everything that it calls, and makes machine code for
it. In a deep tree of calls that repeats the same work at every level, although Python calls only
the top one. This uses private parts of numba, and affects nothing but the time to compile.
"""

from types import SimpleNamespace
from typing import Any

_TESTED_NUMBA = (0, 68)


def deferring_options() -> dict[str, Any]:
    """The options of ``njit`` for a function that only kernels call; none for an untested numba."""
    import numba

    if numba.version_info.short != _TESTED_NUMBA:
        return {}
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class Unoptimised(JITCodeLibrary):
        # With no machine code, there is no address at which to store numba's environment.
        codegen: Any = SimpleNamespace(set_env=lambda *_: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self: Any) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self: Any, name: str) -> int:
            self._ensure_finalized()
            return 0

    class Deferring(Compiler):
        def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
            super().__init__(typing, target, Unoptimised(target.codegen(), "deferred"), *rest)

    return {"pipeline_class": Deferring}
