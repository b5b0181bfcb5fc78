"""A number that is far below `atol` still gets its leading digits, at a bounded cost."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc
from sparsemc.queries import polish


def births(n):
    return smc.CTMC.from_rates(sp.diags_array(np.ones(n - 1), offsets=1, shape=(n, n)))


def holds(found, truth):
    assert found.proved
    assert np.all(np.abs(found.value - truth) <= found.error + 1e-12 * truth)
    assert np.all(found.error <= 1e-4 * truth + 1e-300)


@pytest.mark.parametrize("n", [41, 3000])
def test_rare_numbers_have_digits(n):
    chain, beyond = births(n), np.arange(n) >= 40
    times = np.array([30, 0, 2, 0.5, 2])
    truth = stats.poisson.sf(39, times)
    found = smc.hitting_probability(chain, iter([40]), within=iter(times))
    holds(found, truth)
    assert found.error[0] <= 1e-8 * truth[0] + 1e-15
    holds(smc.expected_reward(chain, beyond, times), truth)
    total = stats.poisson.sf(np.arange(40, 200), 2).sum()
    holds(smc.accumulated_reward(chain, beyond, 2), total)


def test_each_start_of_a_small_chain_has_digits():
    found = smc.hitting_probability(births(41), 40, within=[1, 2], all_states=True)
    holds(found, stats.poisson.sf(39 - np.arange(41), np.array([[1], [2]])))


def test_a_level_chain_has_digits():
    chain = smc.LevelChain(lambda k: {k + 1: 1.0})
    holds(smc.hitting_probability(chain, "level >= 40", within=2), stats.poisson.sf(39, 2))


def test_an_iterative_solve_has_digits():
    queue = smc.CTMC.from_rates(sp.diags_array([[1.0] * 69, [2.0] * 69], offsets=[1, -1]))
    found = smc.hitting_probability(queue.with_initial(1), 69, avoid=0, method="bicgstab")
    holds(found, 1 / (2.0**69 - 1))


def test_the_first_answer_stands_where_digits_cost_too_much(monkeypatch):
    for name in "_EFFORT", "_SPARE_PRODUCTS":
        monkeypatch.setattr(polish, name, 0)
    found = smc.hitting_probability(births(41), 40, within=2, method="uniformization")
    truth = stats.poisson.sf(39, 2)
    assert abs(found.value - truth) <= found.error <= 1e-15
    assert found.error > truth
    holds(smc.hitting_probability(births(41), 40, within=2, atol=0), truth)


def test_progress_ends_once():
    shares = []
    smc.hitting_probability(births(41), 40, within=2, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1


def test_a_level_chain_grows_only_so_far_for_digits():
    asked, stay, turn = [], np.eye(4), np.roll(np.eye(4), 1, axis=1)

    def blocks(k):
        asked.append(k)
        return {k + 1: 0.8 * stay, k: turn} | ({k - 1: stay} if k else {})

    found = smc.long_run_reward(smc.LevelChain(blocks), "level > 50000")
    assert found.value <= found.error <= 1e-15
    assert max(asked) <= 8 * found.stats["levels"]
