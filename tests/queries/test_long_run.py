"""Stationary laws and long-run rewards against closed forms."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc
from tests.chains import birth_death, ctmc, distance, independent


def geometric(n, ratio):
    weights = float(ratio) ** np.arange(n)
    return weights / weights.sum()


def queue(n, up, down):
    return birth_death(np.full(n - 1, up), np.full(n - 1, down))


def assert_near(result, truth, rtol):
    assert result.proved
    assert np.abs(result.value - truth).sum() <= result.error + 1e-14 * np.abs(truth).sum()
    assert result.error <= rtol * np.abs(truth).sum()


def test_one_state():
    for chain in (smc.CTMC([[0]]), smc.DTMC([[1]])):
        assert smc.stationary(chain).value.tolist() == [1]
        assert float(smc.long_run_reward(chain, [-3])) == -3


@pytest.mark.parametrize("depth", [30, 700])
def test_two_wells_split_rightly_across_a_valley_below_underflow(depth):
    up = np.r_[np.full(depth, 0.25), np.full(depth, 4.0)]
    up[-1] = 12.0
    weights = np.cumprod([Fraction(1), *map(Fraction, up)])
    truth = weights / weights.sum()
    found = smc.stationary(ctmc(birth_death(up, np.ones(2 * depth))), rtol=1e-10, atol=0)
    assert distance(found.value, truth) <= found.error
    assert found.value == pytest.approx(truth.astype(float), rel=1e-10, abs=1e-300)


def test_a_long_drift_does_not_overflow():
    found = smc.stationary(ctmc(queue(200_000, 2, 1)))
    assert_near(found, geometric(200_000, 0.5)[::-1], 1e-8)


def test_a_tolerance_beyond_the_bound_of_elimination_is_met_by_refinement():
    chain = ctmc(queue(50_000, 2, 1))
    assert_near(smc.stationary(chain, rtol=1e-13), geometric(50_000, 0.5)[::-1], 1.1e-13)
    assert_near(smc.long_run_reward(chain, np.arange(50_000), rtol=1e-13), 49_998, 1.1e-13)


def test_thousands_of_periodic_classes_are_weighted_from_the_start():
    count = 5000
    rows = sp.lil_array((1, 2 * count + 1))
    rows[0, 1::2] = share = geometric(count, 0.999)
    swaps = sp.hstack([sp.csr_array((2 * count, 1)), sp.kron(sp.eye(count), [[0, 1], [1, 0]])])
    found = smc.stationary(smc.DTMC(sp.vstack([rows, swaps])))
    assert_near(found, np.r_[0, np.repeat(share, 2) / 2], 1e-8)


def test_a_rare_class_keeps_its_relative_accuracy():
    chain = ctmc([[0, 1, 2.0**-200, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 3, 0]])
    found = smc.long_run_reward(chain, [5, 0, 0, 1], atol=0)
    assert_near(found, 2.0**-202, 1e-8)


def test_a_reward_that_cancels_is_measured_against_its_absolute_value():
    rates = independent(queue(40, 1, 1), queue(40, 1, 1), queue(20, 1, 2))
    reward = np.repeat(np.arange(40) - 19.5, 800)
    found = smc.long_run_reward(ctmc(rates), reward, atol=0)
    assert abs(found.value) <= found.error <= 1e-8 * 10


@pytest.mark.parametrize("method", ["auto", "gth", "lu", "bicgstab", "multilevel"])
def test_every_method_on_a_chain_that_is_not_reversible(method):
    ring = sp.diags_array([np.full(59, 3.0), [3.0]], offsets=[1, -59])
    chain = ctmc(independent(queue(70, 1, 1.25), ring))
    truth = np.repeat(geometric(70, 0.8), 60) / 60
    found = smc.stationary(chain, method=method)
    assert_near(found, truth, 1e-8)
    assert method in ("auto", found.method)
    reward = np.cos(np.arange(4200)) ** 2
    assert_near(smc.long_run_reward(chain, reward, method=method), truth @ reward, 1e-8)


def test_auto_leaves_sweeps_that_stall_on_a_nearly_decomposable_chain():
    rates = independent(queue(40, 1e-8, 1.25e-8), queue(30, 1, 2), queue(30, 3, 2))
    truth = np.kron(geometric(40, 0.8), np.kron(geometric(30, 0.5), geometric(30, 1.5)))
    found = smc.stationary(ctmc(rates))
    assert_near(found, truth, 1e-8)
    assert found.method == "multilevel"


def test_a_random_graph_whose_rates_span_many_orders():
    rng, n = np.random.default_rng(3), 20_000
    ends = (
        np.r_[np.arange(n), rng.integers(0, n, 2 * n)],
        np.r_[np.arange(1, n), 0, rng.integers(0, n, 2 * n)],
    )
    rates = sp.csr_array((10 ** (-8 * rng.random(3 * n)), ends))
    assert_near(smc.stationary(ctmc(rates + rates.T)), np.full(n, 1 / n), 1e-8)


def test_a_long_cycle_with_rare_shortcuts():
    rng, n = np.random.default_rng(1), 40_000
    steps = sp.eye_array(n, format="csr")
    flows = steps[np.roll(np.arange(n), -1)] + 2.0**-17 * steps[rng.permutation(n)]
    stay = 2.0 ** rng.integers(0, 4, n)
    assert_near(smc.stationary(ctmc(flows / stay[:, None])), stay / stay.sum(), 1e-8)


@pytest.mark.parametrize(("failure", "down"), [(1e-2, 8), (1e-3, 14)])
def test_rare_unavailability_of_a_large_system(failure, down):
    chain = ctmc(independent(*[birth_death([failure], [1])] * 17))
    failed = np.bitwise_count(np.arange(2**17)) >= down
    found = smc.long_run_reward(chain, failed, rtol=1e-6, atol=0)
    assert_near(found, stats.binom.sf(down - 1, 17, failure / (1 + failure)), 1e-6)


def test_a_missed_tolerance_raises_with_the_best_answer():
    with pytest.raises(smc.ConvergenceError, match="Raise rtol") as caught:
        smc.stationary(ctmc(queue(50, 1, 2)), rtol=1e-18, atol=1e-30)
    assert_near(pickle.loads(pickle.dumps(caught.value)).result, geometric(50, 0.5), 1e-13)


def test_progress_rises_to_one():
    shares = []
    smc.stationary(ctmc(independent(*[queue(30, 1, 1.5)] * 3)), progress=shares.append)
    assert shares == sorted(shares)
    assert 0 <= shares[0] < 0.5
    assert shares[-1] == 1
