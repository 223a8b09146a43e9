"""Joins numba's dispatcher to our store of compiled kernels.

Numba's own cache will not do. It misses a change to a helper in another module, it stops the
program at a damaged file or a full disk, and its index can pair one signature with the code of
another when two processes save at once.
"""

import logging
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import config, serialize, sigutils
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from distsketch.jit.identity import digest
from distsketch.jit.store import kernel_store

_log = logging.getLogger("distsketch")

# Numba's settings that change the code it makes.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
# What a stored file holds. It is part of the file's name, so that other layouts are never read.
_LAYOUT = "outside symbols, then code with the environments that it reads"
# In LLVM's text, a function or variable that the code uses and does not define.
_OUTSIDE_SYMBOL = re.compile(
    r'^(?:declare [^@]*|(?=\S+ = external ))@"?(?!llvm\.|"llvm\.)([^"( ]+)', re.MULTILINE
)

# Each folder where this process has failed to save a kernel, and why.
UNSAVED: dict[Path | None, str] = {}


class CachedKernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function whose code the processes of one machine make once between them."""

    def compile(self, sig: Any) -> Any:
        """Load or compile the code for one signature. Numba calls this when it has none."""
        with global_compiler_lock, ExitStack() as locks:
            # A kernel that calls itself comes here again before the outer call is done.
            outer, self._cache = self._cache, _Entry(self._file_name(sig), locks)  # type: ignore[has-type]
            try:
                return super().compile(sig)
            finally:
                self._cache = outer

    def _file_name(self, signature: Any) -> str:
        """Name the code by everything that it depends on."""
        arguments, result = sigutils.normalize_signature(signature)
        tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [getattr(config, name, None) for name in _SETTINGS]
        processor = self.targetctx.codegen().magic_tuple()
        parts = (_LAYOUT, self, tuple(arguments), result, tools, settings, processor)
        function: Callable[..., Any] = self.py_func
        return f"{function.__name__.strip('<_>')}-{digest(parts, home=function.__module__)}"


class _Entry(NullCache):  # type: ignore[misc]
    """One file of the store, as numba uses a cache: it loads, or else compiles and saves."""

    def __init__(self, name: str, locks: ExitStack) -> None:
        self._name = name
        self._locks = locks
        self._store = kernel_store()

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        """Return the stored code. Without any, it is this process's turn to compile it."""
        content = self._store.read(self._name)
        if content is None:
            self._explain_the_pause()
            self._locks.enter_context(self._store.turn_to_compile(self._name))
            content = self._store.read(self._name)  # Whoever we waited for has saved it.
        if content is None:
            return None
        symbols, code = pickle.loads(content)
        _provide(symbols, target_context)
        return _CODEC.rebuild(target_context, code)

    def save_overload(self, sig: Any, cres: CompileResult) -> None:
        if cres.library.has_dynamic_globals:  # It holds addresses that only this process knows.
            return
        listing = cres.library.get_llvm_str()
        code = [_without_idle_environments(part, listing) for part in _CODEC.reduce(cres)]
        try:
            self._store.write(self._name, serialize.dumps((_OUTSIDE_SYMBOL.findall(listing), code)))
        except OSError as error:
            UNSAVED[self._store.writable] = str(error.strerror)
            _say_once(
                f"Compiling kernels will be needed again on the next run: they cannot be saved in "
                f"{self._store.writable} ({error.strerror}). Make room there, or set "
                "NUMBA_CACHE_DIR to another folder."
            )

    def _explain_the_pause(self) -> None:
        if self._store.writable is None:
            _say_once(
                "Compiling kernels. No folder for them is writable, so this happens on every run; "
                "set NUMBA_CACHE_DIR to a writable folder to keep them."
            )
        else:
            _say_once(
                "Compiling kernels for this machine. Each takes a few seconds, on its first use "
                "only."
            )


class _Codec(CompileResultCacheImpl):  # type: ignore[misc]
    """Numba's way from compiled code to plain data and back, without its search for a folder."""

    def __init__(self) -> None:
        pass


_CODEC = _Codec()


def _without_idle_environments(part: Any, listing: str) -> Any:
    """Drop the environments that the code defines and never reads, if `part` is their list.

    Each function that a kernel calls has one, and loading it imports that function's module. For
    `np.empty`, that is a good part of numba.
    """
    if type(part) is not tuple or not all(isinstance(each, Environment) for each in part):
        return part
    return tuple(each for each in part if listing.count(each.env_name) != 1)


def _provide(symbols: list[str], target_context: Any) -> None:
    """Set up as much of numba as stored code needs in order to run.

    That is nearly always just its memory manager. Numba's full set-up imports all that it knows
    how to compile, and would be a quarter of the time of a short job.
    """
    rtsys.initialize(target_context)
    if not all(map(llvmlite.binding.address_of_symbol, symbols)):
        target_context.refresh()


@cache
def _say_once(note: str) -> None:
    """Log a note that is about this machine, and so no part of a job's result."""
    _log.warning(note)
