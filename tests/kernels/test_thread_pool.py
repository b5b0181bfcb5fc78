"""Threaded kernels, called from several Python threads and after a fork."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.kernels.runtime import thread_pool
from tests.chains import independent

CHAIN = smc.CTMC.from_rates(independent(*[[[0, k], [20, 0]] for k in range(1, 15)]))


def solve(t):
    return smc.transient(CHAIN, t, method="uniformization").value


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(thread_pool.pool, "threads", 3)
    monkeypatch.setattr(thread_pool.pool, "resting_until", 0.0)


def test_several_python_threads_get_the_answers_of_one():
    times = [0.1, 0.2, 0.3, 0.4] * 2
    alone = [solve(t) for t in times]
    with ThreadPoolExecutor(4) as executor:
        assert np.array_equal(list(executor.map(solve, times, timeout=60)), alone)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_in_the_middle_of_a_solve_can_solve():
    expected = solve(0.2)
    with ThreadPoolExecutor(1) as executor:
        busy = executor.submit(solve, 5.0)
        with multiprocessing.get_context("fork").Pool(2) as children:
            found = children.map_async(solve, [0.2, 0.2]).get(timeout=60)
        assert busy.result(timeout=60).sum() == pytest.approx(1)
    assert np.array_equal(found, [expected, expected])


@pytest.mark.parametrize("seconds_alone", [0.5, 2.0])
def test_rounds_keep_to_the_faster_way(monkeypatch, seconds_alone):
    clock, rounds, ways = [0.0], thread_pool.Rounds(), []
    monkeypatch.setattr(thread_pool, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    for _ in range(20):
        with rounds.one():
            ways.append(thread_pool._alone.get())
            clock[0] += seconds_alone if ways[-1] else 1.0
    assert ways == [False, False, True] + [seconds_alone < 1] * 17
    assert not thread_pool._alone.get()


def test_interruptibly_passes_on_values_and_failures():
    assert thread_pool.interruptibly(lambda: 7) == 7
    with pytest.raises(ZeroDivisionError):
        thread_pool.interruptibly(lambda: 1 / 0)
