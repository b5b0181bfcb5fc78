"""Kernels that the interpreter runs on small input and numba runs on large input.

Importing numba and loading cached code takes about half a second, which a small chain never
earns back. So a kernel is one plain Python function, interpreted until either a single call is
large or the small calls together have cost as much as loading would.
With ``NUMBA_DISABLE_JIT=1`` every call is interpreted.

That choice and ``is_loaded`` depend on what ran before. So they may pick between two forms of the
same arithmetic, but never between methods.
"""

from __future__ import annotations

import functools
import logging
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from sparsemc.kernels.runtime import locks

P = ParamSpec("P")
T = TypeVar("T")

#: Inner-loop steps above which one call is worth compiling: about 0.2 s in the interpreter.
COMPILE_ABOVE = 400_000
#: The same once numba is there, when a cached kernel loads in a few milliseconds.
_LOAD_ABOVE = 20_000
#: The steps that a kernel is assumed to spend on each element of its largest array.
STEPS_PER_ELEMENT = 16
#: Kernels of linear work are interpreted on arrays up to this size.
SMALL_ARRAY = COMPILE_ABOVE // STEPS_PER_ELEMENT
#: Seconds of interpreted kernels after which all calls are compiled.
_MOST_INTERPRETED_SECONDS = 1.0

_log = logging.getLogger(__name__)
_lock = locks.delaying_fork()
_unregistered: list[Callable[..., Any]] = []
_compiler: ModuleType | None = None
_interpreted_seconds = 0.0


def subroutine(function: Callable[P, T]) -> Callable[P, T]:
    """Let kernels call ``function``. Python callers get the plain function."""
    _unregistered.append(function)
    return function


class Kernel(Generic[P, T]):
    """A function with a compiled twin that is built on first need and releases the GIL.

    ``liberties`` are the fast-math flags of LLVM that it may use.
    """

    def __init__(self, function: Callable[P, T], *liberties: str) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._liberties = set(liberties)
        self._compiled: Callable[P, T] | None = None
        self._work = 0.0

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """Run the kernel, taking its work to be linear in its largest array."""
        if self._compiled is not None:
            return self._compiled(*args, **kwargs)
        return self.sized(linear_work(args))(*args, **kwargs)

    def sized(self, work: float) -> Callable[P, T]:
        """The better version for a call of ``work`` inner-loop steps."""
        # Once numba is there, small calls add up until they have cost as much as loading would.
        self._work = self._work + work if is_loaded() else work
        small = self._work <= (_LOAD_ABOVE if is_loaded() else COMPILE_ABOVE)
        if self._compiled is None and small and _interpreted_seconds <= _MOST_INTERPRETED_SECONDS:
            return self._interpret
        return self.compiled

    @property
    def loaded(self) -> Callable[P, T] | None:
        """The compiled twin, if it is there already."""
        return self._compiled

    @property
    def compiled(self) -> Callable[P, T]:
        if self._compiled is None:
            with _lock:
                compiler = load_compiler()
                _log.debug("loading or compiling %s", self._function.__qualname__)
                self._compiled = self._compiled or (
                    self._interpret
                    if compiler.is_disabled()
                    else compiler.compile_lazily(self._function, self._liberties)
                )
        return self._compiled

    def _interpret(self, *args: P.args, **kwargs: P.kwargs) -> T:
        global _interpreted_seconds
        started = time.thread_time()
        with np.errstate(all="ignore"):  # Compiled code follows IEEE rules in silence too.
            result = self._function(*args, **kwargs)
        _interpreted_seconds += time.thread_time() - started
        return result


def kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """Make a kernel whose floating-point operations happen exactly as written."""
    return Kernel(function)


def reordering_kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """Make a kernel whose sums may be reordered and fused, so that they vectorise.

    Bounds of the form ``k * UNIT_ROUNDOFF * sum(abs(terms))`` hold for any order. Compensated
    arithmetic does not survive reordering, so it belongs in a plain ``kernel``.
    """
    return Kernel(function, "reassoc", "contract", "nsz")


def fusing_kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """Make a kernel that fuses products with sums, but leaves its short sums in their order."""
    return Kernel(function, "contract")


def load_compiler() -> ModuleType:
    """The module ``compiler``, with numba set up and every subroutine so far made known to it."""
    global _compiler
    with _lock:  # A child forked in the middle of this import could never finish it.
        from sparsemc.kernels.runtime import compiler

        while _unregistered:
            compiler.register(_unregistered.pop())
        _compiler = compiler
    return compiler


def is_loaded() -> bool:
    """Whether numba has been imported and set up."""
    return _compiler is not None


def linear_work(args: tuple[Any, ...]) -> int:
    """The steps of a kernel that makes a few passes over the arrays among ``args``."""
    sizes = (arg.size for arg in args if isinstance(arg, np.ndarray))
    return STEPS_PER_ELEMENT * max(sizes, default=0)
