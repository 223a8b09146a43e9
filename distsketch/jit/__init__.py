"""How kernels are compiled: without the GIL, and once a machine.

`kernel` and `helper` mark the functions that numba compiles. `identity` says what a compiled
kernel depends on, `store` keeps its bytes on disk, and `dispatcher` joins the two to numba.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from distsketch.jit.dispatcher import CachedKernel
from distsketch.jit.identity import digest

Array = NDArray[Any]
# Inside kernels, a scalar that numba types as uint64. Mixing one with a signed integer gives
# a float or a signed result, so literals are wrapped in `u64`.
Word = Any
u64: Any = np.uint64
i64: Any = np.int64

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division by zero is not checked, and nothing is passed to C as a function pointer.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call with each set of types, and keep the code on disk."""
    _name_by_closure(function)
    options = {"nopython": True, "nogil": True, **_OPTIONS}
    return cast("_Function", CachedKernel(function, {}, options))


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call, and that is cached as part of them."""
    _name_by_closure(function)
    return cast("_Function", numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """As `helper`, for a few steps on arrays, which a call and its reference counts would dwarf.

    The function must not make or return an array.
    """
    options = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False, **_OPTIONS}
    return cast("_Function", numba.njit(**options)(function))


def frozen(array: Array) -> Array:
    """Return a contiguous read-only view, so that Arrow's buffers and ours share one kernel."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _name_by_closure(function: Callable[..., Any]) -> None:
    """Give each function that one factory makes a name of its own.

    Machine code is linked by name, and numba keeps equal names apart only within one process.
    Two such functions that were compiled by different processes could be taken for each other.
    """
    if function.__closure__:
        captured = [cell.cell_contents for cell in function.__closure__]
        function.__qualname__ += f"_{digest(captured, home=function.__module__)}"
