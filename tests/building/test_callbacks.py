"""A user's functions that refill one array, block, or are cut off midway."""

import math
import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc


def births(k):
    return {k + 1: 1.0}


def refilling(function, shape=(), dtype=float):
    """``function``, which now returns the same array from every call."""
    out = np.zeros(shape, dtype)

    def refill(*arguments):
        out[...] = function(*arguments)
        return out

    return refill


@pytest.mark.parametrize("shape", [(), (1,)])
def test_sets_and_rewards_of_a_level_chain(shape):
    chain, full = smc.LevelChain(births), refilling(lambda k: k >= 2, shape, bool)
    assert smc.hitting_probability(chain, full, within=1).value == pytest.approx(1 - 2 / math.e)
    assert smc.absorption_time(chain, full).value == pytest.approx(2)
    assert smc.hitting_probability(chain, "level == 3", avoid=full).value == 0
    assert smc.expected_reward(chain, refilling(float, shape), 3).value == pytest.approx(3)


@pytest.mark.parametrize("sparse", [False, True])
def test_blocks_and_the_start_of_a_level_chain(sparse):
    block, start = sp.csr_array(np.eye(2)) if sparse else np.eye(2), np.array([0.25, 0.75])

    def blocks(k):
        block[0, 0] = block[1, 1] = k + 1
        return {k + 1: block}

    chain = smc.LevelChain(blocks, start)
    start[:] = 1, 0
    assert smc.absorption_time(chain, "level == 3").value == pytest.approx(1 + 1 / 2 + 1 / 3)
    assert chain.truncated(1).initial.tolist() == [0.25, 0.75]


def test_the_functions_of_explore():
    rate = refilling(lambda n: n + 1)
    chain = smc.explore(
        0,
        lambda n: [((n + 1) % 3, rate(n))],
        labels={"one": refilling(lambda n: n == 1, dtype=bool)},
        rewards={"cost": refilling(lambda n: 10 * n)},
        variables={"n": refilling(int, dtype=int)},
        transition_rewards={"toll": refilling(lambda n, m: 1 + m)},
    )
    assert chain.matrix.diagonal().tolist() == [-1, -2, -3]
    assert chain.labels["one"].tolist() == [False, True, False]
    assert chain.rewards["cost"].tolist() == [0, 10, 20]
    assert chain.variables["n"].tolist() == [0, 1, 2]
    assert chain.transition_rewards["toll"].sum(axis=1).tolist() == [2, 3, 1]


def time_to_level_9(chain):
    assert smc.absorption_time(chain, "level == 9").value == pytest.approx(9)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_growing_chain_holds_up_neither_other_chains_nor_a_forked_child():
    inside, go_on, parent = threading.Event(), threading.Event(), os.getpid()

    def blocks(k):
        if k == 5 and os.getpid() == parent:
            inside.set()
            go_on.wait()
        return births(k)

    chain = smc.LevelChain(blocks)
    child = multiprocessing.get_context("fork").Process(target=time_to_level_9, args=[chain])
    with ThreadPoolExecutor(2) as pool:
        try:
            growing = pool.submit(time_to_level_9, chain)
            assert inside.wait(60)
            pool.submit(time_to_level_9, smc.LevelChain(births)).result(60)
            child.start()
            child.join(60)
            status = child.exitcode
            child.kill()
        finally:
            go_on.set()
    growing.result()
    assert status == 0


def test_threads_ask_for_each_level_once():
    asked = []
    chain = smc.LevelChain(lambda k: asked.append(k) or births(k))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(chain.truncated, range(100, 3000, 100)))
    assert asked == list(range(2900))


def test_growth_that_is_cut_off_before_its_last_statement_stores_no_jump_twice():
    chain = smc.LevelChain(births)
    chain.truncated(5)
    chain._known = 1
    time_to_level_9(chain)


def test_pickles_with_and_without_a_lock():
    chain = smc.LevelChain(births)
    time_to_level_9(pickle.loads(pickle.dumps(chain)))
    del chain._growing
    time_to_level_9(pickle.loads(pickle.dumps(chain)))
