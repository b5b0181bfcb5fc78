"""Machine code kept on disk, which is used only if it is whole and up to date.

numba's own store watches just the kernel's file, and trusts whatever it reads. Here each
signature has one file, which starts with a checksum of its content and of all that went into
the code. A file that fails it is compiled again and replaced.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def fingerprint(function: Callable[..., Any], *settings: object) -> bytes:
    """A hash of ``function``, of the subroutines and constants that it reaches, and ``settings``.

    It is taken from the loaded code, so comments and the rest of a file do not count.
    """
    parts = [numba.__version__, np.__version__, *settings, *_ingredients(function, set())]
    return hashlib.sha256(repr(parts).encode()).digest()


def _ingredients(value: Any, seen: set[Any]) -> Iterator[object]:
    """What compiled code takes from ``value``, in forms that print alike in every process."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen and _is_ours(value.__module__):
            seen.add(value)
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            yield from _ingredients((value.__code__, value.__defaults__, cells), seen)
            yield from _ingredients(tuple(_globals(value.__code__, value.__globals__)), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield [list(_ingredients(item, seen)) for item in value]
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    else:
        yield value.__name__ if isinstance(value, ModuleType) else value


def _globals(code: CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """The global values that ``code`` names, directly or as ``module.name``."""
    for value in (scope[name] for name in code.co_names if name in scope):
        yield value
        if isinstance(value, ModuleType) and _is_ours(value.__name__):
            yield from (vars(value)[name] for name in code.co_names if name in vars(value))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals(inner, scope)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == __name__.partition(".")[0]


class KernelCache(caching.FunctionCache):
    """A cache in the folder that numba chooses. A failure to read or write it costs only time."""

    def __init__(self, function: Callable[..., Any], stamp: bytes) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Files(Path(self.cache_path), name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _Files:
    """The files of one kernel. numba's key is the signature, the processor and the bytecode."""

    def __init__(self, folder: Path, name: str, stamp: bytes) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: tuple[Any, ...]) -> Any:
        stored = self._path(key).read_bytes()
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(key, content) else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        content, new = serialize.dumps(data), self._folder / f"{secrets.token_hex(8)}.tmp"
        try:
            new.write_bytes(self._checksum(key, content) + content)
            os.replace(new, self._path(key))
        finally:
            new.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        # Without the bytecode, so that a new version of a kernel takes the old one's place.
        variant = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{variant}.{sys.implementation.cache_tag}.nbc"

    def _checksum(self, key: tuple[Any, ...], content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + repr(key).encode() + content).digest()
