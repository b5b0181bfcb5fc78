"""Make an error on one rank the error of all.

The ranks meet at the end of a guarded block, and all raise the error of the lowest that has one.
A rank that failed in the midst of a collective call waits there in vain, as the others wait for
it in that call. It then prints its error and ends the run. So does a rank whose program ends
while the others go on to another call.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import itertools
import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import TracebackType
from typing import Any, NoReturn

import numpy as np

from sparsemc.core.display.digits import printable
from sparsemc.distributed.world import world
from sparsemc.errors import ModelError
from sparsemc.kernels.runtime import thread_pool

#: Ranks that fail alike do so within this many seconds of each other.
_GRACE = 5.0
#: The seconds between two looks at a message, and for a notice to reach another rank.
_POLL, _NOTICE = 0.001, 0.5
_BAD_INPUT, _CRASHED = 2, 1

#: Orders the starts of blocks and the agreements, so that a block knows those made inside it.
_clock = itertools.count(1)


@dataclass
class _Calls:
    """This rank's collective blocks: how many are open, and whether ``sys.exit`` cut one short."""

    open: int = 0
    cut_short: bool = False


_calls = _Calls()


def rank() -> int:
    """Tell which of the processes this is. By custom, only rank 0 prints.

    Returns
    -------
    int
        Its number, from 0.
    """
    _guard_the_program()
    return world().rank


def alone() -> contextlib.AbstractContextManager[None]:
    """Guard work without messages. Every rank gets to its end, so none is given up on."""
    return _guarded(math.inf)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Guard collective work, which runs on one thread a rank unless SPARSEMC_THREADS is set."""
    _guard_the_program()
    if not _calls.open:
        _answer_the_roll(leaving=False)
    _calls.open += 1
    threads = thread_pool.pool.threads
    if not os.environ.get("SPARSEMC_THREADS"):
        thread_pool.pool.threads = 1
    try:
        with _guarded(_GRACE):
            yield
    except SystemExit:
        _calls.cut_short = True
        raise
    finally:
        _calls.open -= 1
        thread_pool.pool.threads = threads


def shared(error: Any) -> BaseException:
    """Mark an error that every rank is known to raise, so that they need not meet about it."""
    error._agreed_at = next(_clock)
    return error


def wait(request: Any, timeout: float = math.inf) -> bool:
    """Whether an MPI request ends within so many seconds. Signal handlers run meanwhile."""
    deadline = time.monotonic() + timeout
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL)
    return True


@contextlib.contextmanager
def _guarded(timeout: float) -> Iterator[None]:
    began = next(_clock)
    try:
        yield
    except Exception as error:
        if _agreed_since(error, began) or (first := _agree(error, timeout)) is error:
            raise
    else:
        first = _agree(None, timeout)
    if first is not None:
        raise first


def _agreed_since(error: BaseException | None, began: int) -> bool:
    """Whether all ranks have this error already, or the one that it rewords."""
    while error is not None and getattr(error, "_agreed_at", 0) <= began:
        error = error.__context__
    return error is not None


def _agree(error: BaseException | None, timeout: float) -> BaseException | None:
    """The error of the lowest rank that has one."""
    ranks = world()
    own, lowest = np.array([ranks.size if error is None else ranks.rank]), np.array([0])
    request = ranks.side.Iallreduce(own, lowest, ranks.MPI.MIN)
    if error is None:
        request.Wait()
    elif not wait(request, timeout):
        _abort(error)
    first = int(lowest[0])
    if first == ranks.size:
        return None
    sent = ranks.side.bcast(_portable(error) if ranks.rank == first else None, first)
    return shared(error if ranks.rank == first else sent)


def _portable(error: Any) -> BaseException:
    """A copy that other ranks can raise. A traceback does not travel, so it becomes a note."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:  # A user's class may fail to pickle in any way.
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, ModelError):
        frames = "".join(traceback.format_tb(error.__traceback__))
        copy.add_note(f"Raised on rank {world().rank}:\n{frames.rstrip()}")
    return copy


def _abort(error: BaseException) -> NoReturn:
    """End every rank. Of several that give up at once, only the lowest speaks."""
    ranks = world()
    notices = [ranks.side.isend(None, other) for other in range(ranks.rank + 1, ranks.size)]
    deadline = time.monotonic() + _NOTICE
    while time.monotonic() < deadline:
        ranks.MPI.Request.Testall(notices)
        if ranks.side.iprobe():
            time.sleep(_GRACE)
    expected = isinstance(error, ModelError | MemoryError)
    if expected:
        cause = printable(str(error)) if isinstance(error, ModelError) else "Memory ran out."
    else:
        cause = "".join(traceback.format_exception(error)).rstrip()
    print(f"sparsemc: error on rank {ranks.rank}: {cause}", file=sys.stderr, flush=True)
    ranks.comm.Abort(_BAD_INPUT if expected else _CRASHED)
    raise error


@functools.cache
def _guard_the_program() -> None:
    """Without this, a rank that raises or exits alone waits for the others in MPI, for ever."""
    if world().size > 1:
        sys.excepthook = functools.partial(_uncaught, sys.excepthook)
        atexit.register(_answer_the_roll, leaving=True)


def _answer_the_roll(*, leaving: bool) -> None:
    """Every rank does so before each call and at its exit. One that leaves alone ends the run."""
    ranks, all_leave = world(), np.array([int(leaving)])
    if ranks.MPI.Is_finalized():
        return
    request = ranks.roll.Iallreduce(ranks.MPI.IN_PLACE, all_leave, ranks.MPI.MIN)
    if not leaving:
        request.Wait()
    elif not (wait(request, _GRACE if _calls.cut_short else math.inf) and all_leave[0]):
        _abort(
            ModelError(
                "The program ended here while other ranks went on. Make every call of "
                "sparsemc.distributed on every rank."
            )
        )


def _uncaught(
    show: Callable[..., Any],
    kind: type[BaseException],
    error: BaseException,
    frames: TracebackType | None,
) -> None:
    ranks = world()
    first = error if _agreed_since(error, 0) else _agree(error, _GRACE)
    if ranks.rank == 0 and first is not None:
        show(type(first), first, first.__traceback__)
    # Other ranks may have caught the error, and be waiting for this one in their next call.
    if not wait(ranks.last.Ibarrier(), _GRACE):
        ranks.comm.Abort(_CRASHED)
