"""A start that came as a Result: each answer's bound covers every law within its error."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc
from tests.chains import hard_chains

ASKS = {
    "transient": lambda c, r: smc.transient(c, [0, 3]),
    "expected_reward": lambda c, r: smc.expected_reward(c, r, [0, 2]),
    "total up to t": lambda c, r: smc.accumulated_reward(c, r, [0, 5]),
    "total up to t or target": lambda c, r: smc.accumulated_reward(c, abs(r) + 9, 2, target=[0]),
    "total until target": lambda c, r: smc.accumulated_reward(c, r, target=[0]),
    "stationary": lambda c, r: smc.stationary(c),
    "long_run_reward": lambda c, r: smc.long_run_reward(c, r),
    "hitting": lambda c, r: smc.hitting_probability(c, [0]),
    "hitting within": lambda c, r: smc.hitting_probability(c, [0], within=[0, 1]),
    "time to target": lambda c, r: smc.absorption_time(c, [0]),
    "second moment": lambda c, r: smc.absorption_time(c, moment=2),
    "absorption_probabilities": lambda c, r: smc.absorption_probabilities(c),
    "quasi_stationary": lambda c, r: smc.quasi_stationary(c),
}


def rough(law, error, proved=True):
    return smc.Result(np.array(law, float), error, proved, "given")


def answer(ask, chain, reward):
    try:
        return ask(chain, reward)
    except smc.ConvergenceError as missed:
        return missed.result
    except smc.ModelError:  # There is no quasi-stationary law.
        return None


@pytest.mark.parametrize("name", ASKS)
@settings(max_examples=12)
@given(chain=hard_chains(5), seed=st.integers(0, 2**32 - 1))
def test_the_bound_covers_the_answer_from_every_extreme_start(name, chain, seed):
    rng, n, moved = np.random.default_rng(seed), chain.n_states, 1 / 16
    law, reward = rng.multinomial(16, rng.dirichlet(np.full(n, 0.3))) / 16, rng.normal(size=n)
    found = answer(ASKS[name], chain.with_initial(rough(law, 2 * moved)), reward)
    for source in np.flatnonzero(law) if found is not None else ():
        for to in range(n):
            true_start = law + moved * (np.eye(n)[to] - np.eye(n)[source])
            truth = answer(ASKS[name], chain.with_initial(true_start), reward)
            if truth is not None:
                with np.errstate(invalid="ignore"):
                    gap = np.where(found.value == truth.value, 0, abs(found.value - truth.value))
                gap = gap.sum(axis=-1) if gap.ndim > np.ndim(found.error) else gap
                assert np.all(gap <= found.error + truth.error)


@pytest.mark.parametrize("name", ASKS)
def test_an_estimate_stays_an_estimate_and_raises_nothing(name):
    chain = smc.CTMC.from_rates([[0, 0, 0], [1, 0, 2], [3, 1, 0]])
    for proved in (True, False):
        found = ASKS[name](chain.with_initial(rough([0, 0.5, 0.5], 0.01, proved)), np.arange(3.0))
        assert found.proved == proved and np.all(found.error < 0.2)


def test_a_mean_time_inherits_half_the_error_times_its_range():
    chain = smc.CTMC.from_rates([[0, 0.5, 0], [0, 0, 0.25], [0, 0, 0]])  # Times 6, 4 and 0.
    found = smc.absorption_time(chain.with_initial(rough([0, 1, 0], 0.01)))
    assert found.value == 4 and found.proved and 0.03 <= found.error < 0.031


def test_a_time_is_open_where_the_true_start_may_or_may_not_miss_the_target():
    chain = smc.CTMC.from_rates([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    for stuck, value, error in [(0, 1, math.inf), (0.004, math.inf, math.inf), (0.1, math.inf, 0)]:
        found = smc.absorption_time(chain.with_initial(rough([1 - stuck, 0, stuck], 0.01)), [1])
        assert (found.value, found.error, found.proved) == (value, error, error == 0)


def test_a_slower_class_out_of_reach_voids_a_quasi_stationary_law():
    chain = smc.CTMC.from_rates([[0, 0, 5], [0, 0, 1], [0, 0, 0]])
    assert smc.quasi_stationary(chain.with_initial(rough([1, 0, 0], 1e-9))).error >= 2
    assert smc.quasi_stationary(chain.with_initial(rough([0.5, 0.5, 0], 0.1))).error < 1e-8


def test_what_forgets_the_start_inherits_no_error():
    chain = smc.CTMC.from_rates([[0, 1e-12], [1, 0]]).with_initial(rough([0.5, 0.5], 0.1))
    assert smc.long_run_reward(chain, [0, 1]).error < 1e-19
    assert smc.stationary(chain).error < 1e-8
    assert smc.absorption_time(chain, [0], all_states=True).error.max() < 1e-8


def test_errors_add_up_along_a_series_of_laws():
    chain = smc.CTMC([[-1, 1], [4, -4]])
    first = smc.transient(chain.with_initial(rough([1, 0], 1e-3)), 1.0, atol=0)
    second = smc.transient(chain.with_initial(first), 1.0)
    assert "entrywise" not in first.stats and 1e-3 <= first.error < second.error < 1.01e-3
    assert smc.marginal(chain, second, [0, 1]).error >= second.error


def test_a_missed_tolerance_inherits_too():
    chain = smc.CTMC([[-1, 1], [4, -4]]).with_initial(rough([1, 0], 1e-3, proved=False))
    with pytest.raises(smc.ConvergenceError) as missed:
        smc.expected_reward(chain, [1, 0], 1.0, rtol=1e-20, atol=0)
    assert missed.value.result.error >= 5e-4 and not missed.value.result.proved


def test_a_level_chain_inherits():
    def blocks(k):
        return {k + 1: np.diag([1.0, 0.5])} | ({k - 1: 2 * np.eye(2)} if k else {})

    queue = smc.LevelChain(blocks, rough([0.5, 0.5], 0.02))
    other = smc.LevelChain(blocks, [0.51, 0.49])
    for ask, proved in [
        (lambda c: smc.hitting_probability(c, "level == 2", within=1.0), True),
        (lambda c: smc.expected_reward(c, "level", 1.0), False),
        (lambda c: smc.absorption_time(c, "level == 2"), False),
        (lambda c: smc.long_run_reward(c, "level"), False),
        (lambda c: smc.expected_reward(c.truncated(5), "level", 1.0), True),
    ]:
        found = ask(queue)
        assert found.proved == proved and 1e-4 < abs(found.value - ask(other).value) <= found.error
    assert smc.transient(queue, 1.0).error >= 0.02
