"""Bounds hold at the ends of the range of doubles, and an error of 0 means an exact value."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core import memory
from sparsemc.numerics.bounded import Bounded
from tests import chains, extremes

STEPPING = ["auto", "uniformization", "krylov", "squaring"]
seeds, atols = st.integers(0, 2**32 - 1), st.sampled_from([0, 1e-15])


def best(ask, **keywords):
    try:
        return ask(**keywords)
    except smc.ConvergenceError as error:
        return error.result


def holds(result, truth):
    assert result.proved and extremes.covers(result, Fraction(truth))
    assert result.value == pytest.approx(float(truth), rel=1e-8, abs=0)


@pytest.mark.parametrize("method", [*STEPPING, "shift-invert"])
@given(seeds, atols)
def test_finite_horizons(method, seed, atol):
    ask, truth = extremes.horizon_case(np.random.default_rng(seed))
    if method == "shift-invert" and ask.args[0].kind == "dtmc":
        method = "squaring"
    assert extremes.covers(best(ask, method=method, atol=atol), truth)


@pytest.mark.parametrize("method", ["auto", "gth", "lu", "bicgstab", "multilevel"])
@given(seeds, atols)
def test_the_long_run_and_absorption(method, seed, atol):
    ask, truth = extremes.long_run_case(np.random.default_rng(seed))
    assert extremes.covers(best(ask, method=method, atol=atol), truth)


@pytest.mark.parametrize("method", STEPPING)
@pytest.mark.parametrize("reward", [1e250, -1e250, -1e308])
def test_a_huge_reward_on_a_tiny_probability(method, reward):
    chain = smc.CTMC.from_rates([[0, 1e-130, 0], [1, 0, 1e-130], [0, 1, 0]])
    rewards, keywords = [0, 0, reward], {"atol": 0, "method": method}
    E, totals = extremes.evolution(chains.exact_generator(chain), rewards, 100.0, False)
    holds(smc.expected_reward(chain, rewards, 100, **keywords), E[0, 2] * Fraction(reward))
    holds(smc.accumulated_reward(chain, rewards, 100, **keywords), totals[0])


@pytest.mark.parametrize("method", STEPPING)
@pytest.mark.parametrize("rate", [1e-290, 1e290])
def test_the_unit_of_time_does_not_matter(method, rate):
    chain = smc.CTMC.from_rates(np.eye(31, k=1) * rate)
    E, _ = extremes.evolution(chains.exact_generator(chain), np.zeros(31), 1 / rate, False)
    keywords = {"within": 1 / rate, "atol": 0, "method": method}
    holds(smc.hitting_probability(chain, 30, **keywords), E[0, 30])
    assert extremes.covers(
        smc.hitting_probability(chain, 30, all_states=True, **keywords), E[:, 30]
    )


@pytest.mark.parametrize("method", STEPPING)
def test_a_total_over_a_time_in_which_the_jumps_underflow(method):
    chain = smc.CTMC.from_rates([[0, 1e-200], [0, 0]])
    found = smc.accumulated_reward(chain, [3, 0], 1e-200, atol=0, method=method)
    holds(found, 3 * Fraction(1e-200))


def test_a_gain_on_rates_so_tiny_that_the_visiting_times_overflow():
    walk = chains.birth_death(np.ones(1499) / 4, np.ones(1499) / 2)
    chain = smc.CTMC.from_rates(chains.independent([[0, 1], [1, 0]], walk) * 1e-305)
    holds(smc.long_run_reward(chain, np.arange(3000) < 1500, method="lu"), 0.5)


def test_a_huge_reward_out_of_reach_costs_no_digits():
    chain = smc.CTMC.from_rates([[0, 1, 0], [0, 0, 0], [1, 0, 0]])
    found = smc.expected_reward(chain, [1e-100, 0, 1e300], 1, atol=0)
    assert found.value == pytest.approx(1e-100 / math.e, rel=1e-8, abs=0)


def test_a_probability_beyond_doubles_is_not_taken_for_zero():
    chain = smc.CTMC.from_rates([[0, 1e-200, 0], [1, 0, 1e-200], [0, 1, 0]])
    assert smc.hitting_probability(chain, 2, within=1, atol=0).error > 0
    with pytest.raises(smc.ConvergenceError) as caught:
        smc.expected_reward(chain, [0, 0, 1e300], 100, atol=0)
    assert extremes.covers(caught.value.result, Fraction(1, 10**100))


def test_a_huge_gain_in_a_class_whose_probability_underflows():
    rates = np.zeros((4, 4))
    rates[0, 1], rates[0, 3], rates[1, 2], rates[1, 3] = 1e-200, 1, 1e-200, 1
    found = smc.long_run_reward(smc.CTMC.from_rates(rates), [0, 0, 1e300, 0])
    assert extremes.covers(found, Fraction(1, 10**100))


def test_a_settled_chain_with_a_huge_reward_on_a_tiny_probability():
    chain = smc.CTMC.from_rates([[0, 1e-160, 0], [1, 0, 1e-160], [0, 1, 0]])
    law = chains.exact_limit(chains.exact_generator(chain), chain.initial)
    found = best(smc.expected_reward, chain=chain, reward=[0, 0, 1e300], t=1e100, atol=0)
    assert extremes.covers(found, law[2] * Fraction(1e300))


@pytest.mark.parametrize("within", [0, 1])
@pytest.mark.parametrize("n", [3, 7, 49])
def test_a_start_spread_over_the_target(n, within):
    chain = smc.CTMC.from_rates(1 - np.eye(n), initial=np.full(n, 1 / n))
    everywhere = smc.hitting_probability(chain, range(n), within=within)
    assert (everywhere.value, everywhere.error) == (1, 0)
    holds(smc.hitting_probability(chain, [0, 2], avoid=range(n), within=within), Fraction(2, n))


def test_true_zeros_are_exact():
    walk = smc.DTMC([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]])
    decay = smc.CTMC.from_rates(np.eye(3, k=1), initial=1)
    for found in (
        smc.hitting_probability(walk, 2, within=1),
        smc.expected_reward(walk, [0, 0, -1e300], [0, 1], atol=0),
        smc.hitting_probability(decay, 0, within=[0, 5], atol=0),
        smc.accumulated_reward(decay, [1, 1, 1], 0),
        smc.accumulated_reward(decay, [-1e300, 0, 0], 5, atol=0),
    ):
        assert not np.any(found.value) and not np.any(found.error)
    each = smc.hitting_probability(walk, 2, within=1, all_states=True)
    assert each.error[0] == each.error[2] == 0


@given(seeds)
def test_bounded_products_and_quotients(seed):
    rng = np.random.default_rng(seed)
    values = 10.0 ** rng.uniform(-320, 0, (2, 50))
    errors = values * 1e-9 * (rng.random((2, 50)) < 0.5)
    a, b = map(Bounded.of, values, errors)
    for i in range(50):
        x, y, dx, dy = map(Fraction, (*values[:, i], *errors[:, i]))
        product, quotient = a[i] * b[i], a[i] / b[i]
        assert chains.distance(product.value, (x + dx) * (y + dy)) <= product.error
        if np.isfinite(quotient.value):
            assert chains.distance(quotient.value, (x + dx) / (y - dy)) <= quotient.error


class TestMemory:
    WALK = smc.CTMC.from_rates(chains.birth_death(np.ones(1999), np.ones(1999)))

    @pytest.fixture(autouse=True)
    def a_tenth_of_a_gigabyte(self, monkeypatch):
        monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)

    @pytest.mark.parametrize("method", [*STEPPING, "shift-invert"])
    def test_too_many_times_are_refused_before_any_work(self, method):
        times, keywords = np.linspace(1, 2, 100_000), {"method": method, "progress": pytest.fail}
        with pytest.raises(smc.ModelError, match=r"100,000 times on 2,000 states needs 1\.6 GB"):
            smc.transient(self.WALK, times, **keywords)
        with pytest.raises(smc.ModelError, match="GB"):
            smc.hitting_probability(self.WALK, 9, within=times[:900], all_states=True, **keywords)

    @pytest.mark.parametrize(
        "times", [np.zeros(10**5), np.ones(10**5), range(10**12), range(10**30)]
    )
    def test_repeated_and_unlisted_times_count(self, times):
        with pytest.raises(smc.ModelError, match="fewer times"):
            smc.transient(self.WALK, times)

    def test_a_reward_fits_where_only_squaring_does_not(self):
        chain, times = smc.DTMC(np.roll(np.eye(500), 1, axis=1)), range(1, 5001)
        with pytest.raises(smc.ModelError, match="squaring at 5,000 times"):
            smc.expected_reward(chain, np.arange(500), times, method="squaring")
        found = smc.expected_reward(chain, np.arange(500), times)
        assert found.value == pytest.approx(np.array(times) % 500)


@pytest.mark.parametrize("method", ["auto", "squaring"])
@pytest.mark.parametrize("reward", [1e9, -1e30])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_large_reward_that_has_died_out(method, reward, discrete):
    moves = np.zeros((4, 4))
    moves[0, 1], moves[1, 0], moves[1, 2], moves[3, 0] = 0.5, 0.5, 2.0**-20, 2.0**-50
    loops = np.diag(1 - moves.sum(axis=1))
    chain = smc.DTMC(moves + loops) if discrete else smc.CTMC.from_rates(moves)
    rewards, times = [reward, 0, 0, 0], [1, 10**9, 2 * 10**9, 10**15]
    found = smc.expected_reward(chain, rewards, times, atol=0, method=method)
    assert found.value[-1] == 0 < found.error[-1] <= 1e-300
    Q = chains.exact_generator(chain)
    truth = [extremes.evolution(Q, rewards, t, discrete)[0][0, 0] * int(reward) for t in times[:3]]
    assert extremes.covers(found, [*truth, 0])


def test_a_cycle_has_exact_zeros_after_any_number_of_steps():
    cycle = smc.DTMC(np.roll(np.eye(3), 1, axis=1))
    found = smc.expected_reward(cycle, [1e9, 0, 0], [1, 10**9, 10**30], atol=0)
    assert not found.value.any() and not found.error.any()


@pytest.mark.parametrize("factor", [1e-160, 1e-170])
def test_a_rounded_value_may_have_underflowed(factor):
    square = Bounded.rounded(factor * factor, 1)
    assert abs(Fraction(float(square.value)) - Fraction(factor) ** 2) <= square.error
