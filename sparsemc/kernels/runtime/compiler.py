"""The one module that sets numba up. Importing it is what a small chain avoids."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, overload, register_jitable

from sparsemc.kernels.runtime import cache, locks, primitives

locks.delaying_fork(global_compiler_lock)


def register(function: Callable[..., Any]) -> None:
    """Let compiled code call ``function``. It never inherits a caller's reordering."""
    register_jitable(error_model="numpy", fastmath=False, forceinline=True)(function)


def is_disabled() -> bool:
    """Whether ``NUMBA_DISABLE_JIT`` asks for the interpreter."""
    return bool(numba.config.DISABLE_JIT)


def compile_lazily(
    function: Callable[..., Any], liberties: set[str], lowerings: Sequence[ModuleType]
) -> Any:
    """A dispatcher for ``function`` whose machine code is cached wherever it can be written.

    ``lowerings`` are the modules that emit code for its operations. numba tries the package's own
    folder and then the user's cache. Where both are read-only, the cache goes to a folder of this
    user's among the temporary files, and failing that there is none.
    """
    dispatcher = numba.njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=liberties or False,
        no_cfunc_wrapper=True,
    )
    with contextlib.suppress(OSError, RuntimeError):
        stamp = cache.fingerprint(function, sorted(liberties), *map(_source, lowerings))
        try:
            dispatcher._cache = cache.KernelCache(function, stamp)
        except RuntimeError:
            if folder := _private_temporary_folder():
                numba.config.CACHE_DIR = folder
                dispatcher._cache = cache.KernelCache(function, stamp)
    return dispatcher


@functools.cache
def _source(module: ModuleType) -> str:
    return inspect.getsource(module)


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


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


@intrinsic
def _fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature.args[0], args[0], args[1])
        return builder.atomic_rmw("add", address, args[2], "seq_cst")

    return types.int64(array, types.intp, types.int64), emit


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature.args[0], args[0], args[1])
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(array, types.intp), emit


@intrinsic
def _claim(_: Any, table: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        address = _address(context, builder, signature.args[0], args[0], args[1])
        address, value = builder.bitcast(address, word.as_pointer()), builder.bitcast(args[2], word)
        before = builder.extract_value(builder.cmpxchg(address, word(0), value, "monotonic"), 0)
        return builder.or_(*(builder.icmp_unsigned("==", before, own) for own in (word(0), value)))

    return types.boolean(table, types.intp, types.float64), emit


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        small, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        prototype = ir.FunctionType(ir.VoidType(), [pointer, small, small, small])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        address = _address(context, builder, signature.args[0], args[0], args[1])
        # Data, to be read, and kept in every cache.
        builder.call(function, [builder.bitcast(address, pointer), small(0), small(3), small(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def _lowest_bit(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.uint64(types.uint64), emit


@intrinsic
def _yield_core(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        prototype = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), [])

    return types.int32(), emit


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(types.float64, types.float64, types.float64), emit


_INLINE = {"jit_options": {"forceinline": True}, "strict": False}
overload(primitives.fetch_add, **_INLINE)(
    lambda a, i, amount: lambda a, i, amount: _fetch_add(a, i, amount)
)
overload(primitives.load, **_INLINE)(lambda a, i: lambda a, i: _load(a, i))
overload(primitives.claim, **_INLINE)(lambda a, i, value: lambda a, i, value: _claim(a, i, value))
overload(primitives.prefetch, **_INLINE)(lambda a, i: lambda a, i: _prefetch(a, i))
overload(primitives.lowest_bit, **_INLINE)(lambda word: lambda word: _lowest_bit(word))
overload(primitives.yield_core, **_INLINE)(lambda: lambda: _yield_core())
overload(primitives.product_error, **_INLINE)(lambda a, b, p: lambda a, b, p: _fma(a, b, -p))
