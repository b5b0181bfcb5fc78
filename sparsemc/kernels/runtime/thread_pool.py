"""Share a kernel's tasks among threads, without a barrier that every thread must reach.

A threaded kernel takes a board of counters first and draws task numbers from it::

    task = take(board, NONE)
    while task != NONE:
        ...
        task = take(board, task)

The caller runs the kernel itself, and idle workers join in. Nobody waits for a worker that has
not started, so a busy machine, several calling threads and a fork all leave the caller doing the
work alone. numba's own ``prange`` is not used: its barriers stall on a busy machine, and each of
its built-in back ends is unsafe either under threads or after a fork.

Tasks are numbered through ``phases`` rounds of ``tasks`` each, and a round starts only when the
one before is finished. The thread count never decides how a sum is cut into tasks, so results do
not depend on it.
"""

from __future__ import annotations

import contextlib
import contextvars
import ctypes
import math
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np

from sparsemc.kernels.runtime import cgroups
from sparsemc.kernels.runtime.jit import STEPS_PER_ELEMENT, Kernel, linear_work, subroutine
from sparsemc.kernels.runtime.primitives import fetch_add, load, yield_core
from sparsemc.numerics.arrays import Indices

T = TypeVar("T")

NONE = -1
#: Rows in one task of a loop over states: enough to hide the cost of drawing it.
ROWS_PER_TASK = 4096
#: Inner-loop steps below which waking a worker (some 50 microseconds) costs more than it gains.
THREAD_ABOVE = 200_000

# Places on the board. The two that change have a cache line each.
_TOTAL, _PER_PHASE, _NEXT, _DONE, _BOARD_SIZE = 0, 1, 16, 32, 48
_SPINS_BEFORE_YIELD = 20_000
# The cores count as taken when the caller gets less than this share of one, over this long.
_FAIR_SHARE, _WINDOW_SECONDS = 0.7, 0.03
_REST_SECONDS, _LONGEST_REST = 0.03, 2.0
#: ``Rounds`` compares the two ways again after so many.
_ROUNDS_BETWEEN_TRIALS = 32
#: One slow round may be chance, so it raises the estimate by at most this factor.
_MOST_RISE = 1.15

_alone = contextvars.ContextVar("alone", default=False)


@subroutine
def _await(counters: Indices, index: int, count: int) -> None:
    spins = 0
    while load(counters, index) < count:
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            yield_core()


@subroutine
def await_first(done: Indices, known: int, count: int) -> int:
    """Wait until the first ``count`` tasks have raised their entries of ``done`` from 0.

    The first ``known`` have been seen to, and the new such number is returned.
    """
    for task in range(known, count):
        _await(done, task, 1)
    return max(known, count)


@subroutine
def take(board: Indices, finished: int) -> int:
    """Report the task ``finished`` and draw the next, or ``NONE`` once all are done."""
    if finished != NONE:
        fetch_add(board, _DONE, 1)
    task = fetch_add(board, _NEXT, 1)
    _await(board, _DONE, min(task - task % board[_PER_PHASE], board[_TOTAL]))
    return task if task < board[_TOTAL] else NONE


@subroutine
def task_rows(task: int, n: int) -> tuple[int, int]:
    """The first row of a task, and one past its last. Unsigned, to spare the index checks."""
    first = task * ROWS_PER_TASK
    return np.uint32(first), np.uint32(min(first + ROWS_PER_TASK, n))  # type: ignore[return-value]


def row_tasks(n: int) -> int:
    """How many tasks ``task_rows`` cuts ``n`` rows into."""
    return -(-n // ROWS_PER_TASK)


def _usable_cores() -> int:
    asked = os.environ.get("SPARSEMC_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, cgroups.cpu_quota())), 1)


_this_core: Callable[[], int] = (
    ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else lambda: -1
)


class _Pool:
    """The worker threads of this process, and whether it pays to call on them now."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.threads = _usable_cores()
        self._jobs: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._workers: list[threading.Thread] = []
        self._avoided = -1
        self._wall = self._cpu = self.resting_until = 0.0
        self._rest = _REST_SECONDS

    def invite(self, workers: int, job: tuple[Any, ...]) -> None:
        if len(self._workers) < workers:
            with self._lock, contextlib.suppress(RuntimeError):  # No thread to be had.
                while len(self._workers) < workers:
                    worker = threading.Thread(target=self._serve, name="sparsemc", daemon=True)
                    worker.start()
                    self._workers.append(worker)
                    self._avoided = -1
        self._avoid_this_core()
        for _ in range(min(workers, len(self._workers))):
            self._jobs.put(job)

    def _avoid_this_core(self) -> None:
        """Keep the workers off the caller's core.

        Linux tends to wake a thread beside its waker, above all in a virtual machine whose other
        cores have been idle. The two would then take turns, which looks like a busy machine.
        """
        core = _this_core()
        if core != self._avoided:
            self._avoided = core
            with contextlib.suppress(OSError):
                for worker in self._workers:
                    os.sched_setaffinity(worker.native_id or 0, os.sched_getaffinity(0) - {core})

    def _serve(self) -> None:
        jobs = self._jobs
        while True:
            self._help(*jobs.get())

    @staticmethod
    def _help(
        function: Callable[..., Any], board: Indices, args: Any, failures: list[BaseException]
    ) -> None:
        try:
            function(board, *args)
        except BaseException as failure:
            failures.append(failure)
            _abandon(board)

    def account(self, wall: float, cpu: float) -> None:
        """Rest the workers, for ever longer, while other programs are taking the cores."""
        self._wall += wall
        self._cpu += cpu
        if self._wall > _WINDOW_SECONDS:
            if self._cpu < _FAIR_SHARE * self._wall:
                self.resting_until = time.perf_counter() + self._rest
                self._rest = min(4 * self._rest, _LONGEST_REST)
            else:
                self._rest = _REST_SECONDS
            self._wall = self._cpu = 0.0


def _abandon(board: Indices) -> None:
    board[_NEXT] = board[_DONE] = 2**62


pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.reset)


def run(
    kernel: Kernel[..., Any],
    tasks: int,
    *args: Any,
    work: float = 0,
    phases: int = 1,
    compiled: bool = False,
) -> None:
    """Run ``kernel(board, *args)`` until ``phases`` rounds of ``tasks`` tasks are done.

    ``work`` is the number of inner-loop steps of the whole call, by default the size of the
    largest array. ``compiled`` rules the interpreter out, for a small call that many will follow.
    """
    board = np.zeros(_BOARD_SIZE, np.int64)
    board[_TOTAL], board[_PER_PHASE] = tasks * phases, max(tasks, 1)
    function = kernel.loaded
    function = function or kernel.sized(math.inf if compiled else max(work, linear_work(args)))
    workers = 0 if _alone.get() else min(pool.threads, tasks) - 1
    if workers > 0:
        work = work or linear_work(args) // STEPS_PER_ELEMENT
    started = time.perf_counter()
    # A kernel without signatures is interpreted, or is about to be compiled by this very call.
    ready = getattr(function, "overloads", None)
    if workers < 1 or work < THREAD_ABOVE or started < pool.resting_until or not ready:
        function(board, *args)
        return
    failures: list[BaseException] = []
    cpu = time.thread_time()
    try:
        pool.invite(workers, (function, board, args, failures))
        function(board, *args)
    except BaseException:
        _abandon(board)
        raise
    if failures:
        raise failures[0]
    pool.account(time.perf_counter() - started, time.thread_time() - cpu)


class Rounds:
    """Equal rounds of work, which use threads only if that was faster when last tried.

    Where tasks read what others have just written, two cores that share no cache are slower than
    one. A virtual machine does not tell which cores it has, and may change them.
    """

    def __init__(self) -> None:
        self._count = 0
        #: The estimated time of a round with threads, and without.
        self._seconds = [math.inf, math.inf]

    @contextlib.contextmanager
    def one(self) -> Iterator[None]:
        alone = self._seconds[1] < self._seconds[0]
        alone ^= self._count % _ROUNDS_BETWEEN_TRIALS == 2  # The first round touches fresh memory.
        token, started = _alone.set(alone), time.perf_counter()
        try:
            yield
        finally:
            _alone.reset(token)
        seconds = time.perf_counter() - started
        self._seconds[alone] = min(seconds, _MOST_RISE * self._seconds[alone])
        self._count += 1


def interruptibly(function: Callable[[], T]) -> T:
    """Call a long routine that releases the GIL, and stay responsive to Ctrl-C meanwhile.

    After an interrupt the routine runs on in the background, and its result is dropped.
    """
    if threading.current_thread() is not threading.main_thread():
        return function()
    outcome: Future[T] = Future()

    def call() -> None:
        try:
            outcome.set_result(function())
        except BaseException as failure:
            outcome.set_exception(failure)

    thread = threading.Thread(target=call, name="sparsemc", daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    return outcome.result()
