"""A fork while another thread holds a lock."""

import copy
import multiprocessing
import pickle
import threading
import time

import pytest

from sparsemc import CTMC
from sparsemc.core.chain import parts_of
from sparsemc.core.rates import SparseRates
from sparsemc.kernels.runtime import jit, locks
from sparsemc.reliability.shocks.birth_shocks import level_readings
from sparsemc.solvers.lifetimes import series

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")


def succeeds_in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(60)
    child.kill()
    return child.exitcode == 0


def test_a_lock_that_another_thread_holds_is_free_in_the_child():
    lock, held, done = locks.Lock(), threading.Event(), threading.Event()

    def hold():
        with lock:
            held.set()
            done.wait()

    threading.Thread(target=hold, daemon=True).start()
    held.wait()
    try:
        assert succeeds_in_child(lock.__enter__)
        for other in (copy.deepcopy(lock), pickle.loads(pickle.dumps(lock))):
            assert other._lock.acquire(blocking=False)
    finally:
        done.set()


def test_a_cached_property_that_another_thread_computes_is_free_in_the_child(monkeypatch):
    held, done = threading.Event(), threading.Event()
    columns = SparseRates.columns
    compute = columns.func

    def slowly(rates):
        if not held.is_set():
            held.set()
            done.wait()
        return compute(rates)

    def ask():
        return parts_of(CTMC.from_rates([[0, 1], [2, 0]])).rates.columns

    monkeypatch.setattr(columns, "func", slowly)
    threading.Thread(target=ask, daemon=True).start()
    held.wait()
    try:
        assert succeeds_in_child(ask)
    finally:
        done.set()


def test_the_forking_thread_keeps_its_own_lock():
    lock = locks.Lock()
    with lock:
        assert succeeds_in_child(lock.__exit__)


@pytest.mark.parametrize("module", [jit, series, level_readings])
def test_a_child_never_sees_the_middle_of_a_change(module):
    steps, held = [], threading.Event()

    def change():
        with module._lock:
            held.set()
            time.sleep(0.1)
            with jit._lock:  # As when a walk loads its kernel.
                steps.append("done")

    def look():
        with module._lock:
            assert steps == ["done"]

    threading.Thread(target=change, daemon=True).start()
    held.wait()
    assert succeeds_in_child(look)
