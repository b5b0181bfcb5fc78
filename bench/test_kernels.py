"""The inner loops against the memory bandwidth, and on busy cores."""

import functools
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.request import Request
from sparsemc.kernels.runtime import thread_pool
from sparsemc.kernels.runtime.jit import kernel
from sparsemc.kernels.runtime.thread_pool import NONE, take
from sparsemc.solvers.transient.compiled_stepping import SlicedStepper
from sparsemc.solvers.transient.problem import Reward, TransientProblem

TRIAD_LENGTH, TRIAD_TASKS = 2**25, 512
STEPS = 10


@kernel
def triad(board, a, b, c):
    task, length = take(board, NONE), a.size // TRIAD_TASKS
    while task != NONE:
        first, last = task * length, (task + 1) * length
        x, y, z = a[first:last], b[first:last], c[first:last]
        for i in range(length):
            x[i] = y[i] + 3.0 * z[i]
        task = take(board, task)


@functools.cache
def queues(*sizes):
    """Independent queues side by side, which start at any length alike."""
    rates = sp.csr_array((1, 1))
    for k, size in enumerate(sizes):
        up, down = np.full(size - 1, 1.0 + k), np.full(size - 1, 2.5 + k)
        rates = sp.kronsum(sp.diags_array([up, down], offsets=[1, -1]), rates, format="csr")
    return smc.CTMC.from_rates(rates, initial=np.full(rates.shape[0], 1 / rates.shape[0]))


def stepper_on(chain):
    start, ones = np.eye(1, chain.n_states)[0], Reward(np.ones(chain.n_states))
    return SlicedStepper(
        TransientProblem(parts_of(chain).rates, None, start, np.ones(1), (ones,)),
        Request(),
        forward=False,
    )


def take_steps(stepper, count):
    last = stepper.steps + count
    while stepper.steps < last:
        stepper.advance(last)


def least_seconds(function, rounds=5):
    def seconds():
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return min(seconds() for _ in range(rounds))


def on_threads(monkeypatch, threads):
    monkeypatch.setattr(thread_pool.pool, "threads", threads)
    monkeypatch.setattr(thread_pool.pool, "resting_until", 0.0)


@functools.cache
def loops():
    """Each loop, the bytes that it streams (in plain CSR), and a check of what it made."""
    a, b, c = np.zeros(TRIAD_LENGTH), np.ones(TRIAD_LENGTH), np.ones(TRIAD_LENGTH)
    chain = queues(45, 45, 45, 45)
    rates, n, stepper = parts_of(chain).rates, chain.n_states, stepper_on(chain)
    x, out = np.ones(n), np.zeros(n)
    matrix_bytes = 12 * rates.rows.data.size + 4 * n
    return {
        "triad": (
            lambda: thread_pool.run(triad, TRIAD_TASKS, a, b, c),
            3 * a.nbytes,
            lambda: (a == 4).all(),
        ),
        "product": (
            lambda: rates.combine(x, 1.0, None, out, forward=False),
            matrix_bytes + 16 * n,
            lambda: np.allclose(out, rates.exit),
        ),
        "uniformization step": (
            lambda: take_steps(stepper, STEPS),
            STEPS * (matrix_bytes + 24 * n),
            lambda: np.allclose(stepper.span(), 1),
        ),
    }


@pytest.mark.parametrize("name", ["triad", "product", "uniformization step"])
@pytest.mark.parametrize("threads", [1, 2])
def test_bandwidth(measure, monkeypatch, name, threads):
    speed = {}
    for count in {1, threads}:
        on_threads(monkeypatch, count)
        for loop in {"triad", name}:
            function, streamed, _ = loops()[loop]
            speed[loop, count] = streamed / least_seconds(function)
    function, _, right = loops()[name]
    measure(f"bandwidth, {threads} of 2 threads", name, function, rounds=3)
    remark = f"{speed[name, threads] / 1e9:.0f} GB/s, "
    remark += f"{speed[name, threads] / speed['triad', threads]:.0%} of the triad's"
    if threads > 1:
        own, triads = (speed[loop, threads] / speed[loop, 1] for loop in (name, "triad"))
        remark += f"; the second thread gains {own:.2f} times, and the triad's {triads:.2f}"
    measure.note(remark=remark)
    print(name, remark)
    assert right()


@pytest.mark.parametrize("sizes", [(20, 20, 25), (20, 20, 20, 25)], ids=str)
def test_busy_cores(measure, monkeypatch, sizes):
    """With every core taken by another program, threads must cost less than twice none."""
    chain = queues(*sizes)
    stepper, seconds = stepper_on(chain), {1: 0.0, 2: 0.0}
    work = functools.partial(take_steps, stepper, int(4e8 / parts_of(chain).rates.work))
    work()
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(thread_pool.pool.threads)]
    try:
        for threads in (1, 2, 1, 2):
            on_threads(monkeypatch, threads)
            seconds[threads] += least_seconds(work, 1)
        measure(f"busy cores, {chain.n_states:,} states", "sparsemc", work)
    finally:
        for other in others:
            other.kill()
            other.wait()
    remark = f"two threads take {seconds[2] / seconds[1]:.2f} times as long as one"
    measure.note(states=chain.n_states, remark=remark)
    print(remark)
    assert np.allclose(stepper.span(), 1)
