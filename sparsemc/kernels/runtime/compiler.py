"""The one module that sets numba up. Importing it is what a small chain avoids."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from sparsemc.kernels.runtime import cache, locks, lowerings

locks.delaying_fork(global_compiler_lock)


def register(function: Callable[..., Any]) -> None:
    """Let compiled code call ``function``. It never inherits a caller's reordering."""
    register_jitable(error_model="numpy", fastmath=False, forceinline=True)(function)


def is_disabled() -> bool:
    """Whether ``NUMBA_DISABLE_JIT`` asks for the interpreter."""
    return bool(numba.config.DISABLE_JIT)


def has_wide_vectors() -> bool:
    """Whether this processor loads eight doubles in one instruction."""
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


def compile_lazily(function: Callable[..., Any], liberties: set[str]) -> Any:
    """A dispatcher for ``function`` whose machine code is cached wherever it can be written.

    numba tries the package's own folder and then the user's cache. Where both are read-only, the
    cache goes to a folder of this user's among the temporary files, and failing that there is none.
    """
    dispatcher = numba.njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=liberties or False,
        no_cfunc_wrapper=True,
    )
    with contextlib.suppress(OSError, RuntimeError):
        stamp = cache.fingerprint(function, sorted(liberties), _source())
        try:
            dispatcher._cache = cache.KernelCache(function, stamp)
        except RuntimeError:
            if folder := _private_temporary_folder():
                numba.config.CACHE_DIR = folder
                dispatcher._cache = cache.KernelCache(function, stamp)
    return dispatcher


@functools.cache
def _source() -> str:
    """The text of all that decides a kernel's machine code, besides the kernel itself."""
    parts: tuple[Any, ...] = lowerings, register, compile_lazily
    return "".join(map(inspect.getsource, parts))


def _private_temporary_folder() -> str | None:
    """A folder that only this user can write. A cache is code, so no other will do."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"sparsemc-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return str(folder) if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None
