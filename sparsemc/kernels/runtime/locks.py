"""Locks that never hang a forked child.

A child has only the thread that forked it, so a plain lock that another thread held at that
moment is never released there, and the data that it guards may be half changed. There are two
remedies:

* ``Lock`` is free again in the child. It suits data that is valid after every statement, and
  code that may block for long, such as a user's function.
* ``delaying_fork`` makes the fork wait until the lock is free. It suits the package's own
  computations, which change their data in several steps.
"""

from __future__ import annotations

import functools
import logging  # noqa: F401  Its fork handler must be registered first, so that it runs after ours.
import os
import sys
import threading
import weakref
from typing import Any


class Lock:
    """A re-entrant lock that is free in a forked child, in a copy and after unpickling."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _renewed.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()

    def _renew(self) -> None:
        if self._lock.acquire(blocking=False):  # It is free, or the forking thread holds it.
            self._lock.release()
        else:
            self._lock = threading.RLock()


_renewed: weakref.WeakSet[Lock] = weakref.WeakSet()
#: The locks that a fork waits for. A thread that holds one takes only those before it.
_awaited: list[Any] = []
_forking = threading.local()


def delaying_fork(innermost: Any = None) -> Any:
    """A re-entrant lock for a whole module, which a fork waits for.

    Its holder may take the locks that were made before it, as those of the modules that it
    imports are. ``innermost`` is another library's lock to use, whose holder takes no other.
    """
    lock = innermost or threading.RLock()
    _awaited.insert(0 if innermost else len(_awaited), lock)
    return lock


def _before_fork() -> None:
    taken = _forking.taken = []
    # The list can grow during the wait, when the thread that is waited for imports a module.
    while left := [lock for lock in _awaited if lock not in taken]:
        left[-1].acquire()
        taken.append(left[-1])


def _after_fork() -> None:
    for lock in vars(_forking).pop("taken", ()):
        lock.release()


def _in_child() -> None:
    _after_fork()
    for lock in _renewed:
        lock._renew()
    if sys.version_info < (3, 12):
        _renew_cached_properties()


def _renew_cached_properties() -> None:
    """Python 3.11 computes a ``cached_property`` under one lock for all instances of the class."""
    package = __name__.partition(".")[0]
    modules = [m for name, m in sys.modules.items() if m and name.partition(".")[0] == package]
    classes = {v for module in modules for v in vars(module).values() if isinstance(v, type)}
    for member in (member for owner in classes for member in vars(owner).values()):
        if isinstance(member, functools.cached_property):
            vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
