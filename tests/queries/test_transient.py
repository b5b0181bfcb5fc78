"""Finite-horizon questions, against closed forms."""

import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc
from sparsemc.solvers.transient.evolve import METHODS
from tests.chains import birth_death, independent

MACHINE = smc.CTMC([[-2, 2], [3, -3]], labels={"down": [1]}, states=["working", "broken"])
COIN = smc.DTMC([[0.75, 0.25], [0.5, 0.5]])


def down(t, fail=2.0, repair=3.0):
    """The probability that a machine which starts up is down at ``t``."""
    return -fail / (fail + repair) * np.expm1(-(fail + repair) * np.asarray(t, float))


def covers(result, truth, slack=1e-15):
    return (np.abs(result.value - truth) <= result.error + slack * np.abs(truth)).all()


def line(n, rate=1.0):
    return smc.CTMC.from_rates(sp.diags_array(np.full(n - 1, rate), offsets=1, shape=(n, n)))


def machines(fail, repair):
    """Independent machines, the number of those that are down, and its mean over time."""
    factors = [[[0, f], [r, 0]] for f, r in zip(fail, repair, strict=True)]
    count = np.bitwise_count(np.arange(2 ** len(factors))).astype(float)
    chain = smc.CTMC.from_rates(independent(*factors))
    return chain, count, lambda t: sum(down(t, f, r) for f, r in zip(fail, repair, strict=True))


@pytest.mark.parametrize("method", ["auto", *METHODS])
class TestEveryMethod:
    def test_grid_that_starts_late(self, method):
        n, times = 24, [150, 150.25, 150.5]
        ring = smc.CTMC.from_rates(np.roll(np.eye(n), 1, axis=1))
        laps = np.arange(20 * n).reshape(-1, n)
        truth = [stats.poisson.pmf(laps, t).sum(axis=0) for t in times]
        result = smc.transient(ring, times, method=method)
        assert (np.abs(result.value - truth).sum(axis=1) <= result.error + 1e-12).all()

    def test_unsorted_and_repeated_times(self, method):
        times = [0.7, 0, 0.1, 0.7, 1e-4, 0]
        result = smc.transient(MACHINE, times, method=method)
        assert np.abs(result.value[:, 1] - down(times)).max() <= result.error.max()
        assert result.value[1].tolist() == [1, 0]
        assert result.times.tolist() == times
        assert result.states == ("working", "broken")

    def test_integer_rates_and_time(self, method):
        chain = smc.CTMC.from_rates(np.array([[0, 40_000], [60_000, 0]], np.int64))
        assert covers(smc.expected_reward(chain, [0, 1], 1, method=method), 0.4)

    def test_total_over_a_horizon_shorter_than_one_jump(self, method):
        result = smc.accumulated_reward(MACHINE, [1, 6], 0.02, method=method)
        assert covers(result, 0.02 + 5 * (0.4 * 0.02 - down(0.02) / 5))

    def test_no_transitions(self, method):
        still = smc.CTMC(np.zeros((2, 2)), initial=[0.25, 0.75])
        assert smc.transient(still, [9, 0], method=method).value.tolist() == [[0.25, 0.75]] * 2
        assert smc.accumulated_reward(still, [4, -4], 3, method=method).value == -6

    def test_first_poisson_weight_underflows(self, method):
        chain, count, mean = machines([900, 0.1], [700, 0.2])
        assert covers(smc.expected_reward(chain, count, 4, method=method), mean(4))

    def test_signed_reward_that_cancels(self, method):
        result = smc.expected_reward(MACHINE, [2, -3], 50, atol=0, method=method)
        assert abs(result.value) <= result.error <= 1e-8 * 2.4


@pytest.mark.parametrize("method", ["auto", "squaring", "shift-invert"])
def test_slow_machine_beside_a_very_fast_one(method):
    chain, count, mean = machines([3e6, 1e-7], [1e6, 2e-7])
    times = np.array([1e-7, 1e6, 2e7])
    assert covers(smc.expected_reward(chain, count, times, method=method), mean(times))


@pytest.mark.parametrize("method", ["auto", "uniformization", "squaring"])
class TestTinyValues:
    def test_deadline_in_the_poisson_tail(self, method):
        result = smc.hitting_probability(line(101), [100], within=[1, 5], atol=0, method=method)
        assert covers(result, stats.gamma.cdf([1, 5], 100), 1e-12)
        assert result.value[0] > 0

    def test_entries_down_to_underflow(self, method):
        result = smc.transient(line(200), 1.5, atol=0, method=method)
        truth = np.exp(stats.poisson.logpmf(np.arange(199), 1.5))
        assert truth[-1] < 1e-300
        np.testing.assert_allclose(result.value[:-1], truth, rtol=1e-8, atol=1e-307)
        assert result.stats["entrywise"] <= 1e-8

    def test_survival_far_in_the_tail(self, method):
        result = smc.expected_reward(line(2), [1, 0], 600, atol=0, method=method)
        assert covers(result, math.exp(-600))

    def test_reward_out_of_reach_is_exactly_zero(self, method):
        result = smc.expected_reward(line(3).with_initial(1), [5, 0, 0], 2, atol=0, method=method)
        assert result.value == 0
        assert result.error <= 1e-300


class TestHugeHorizons:
    def test_reducible_chain(self):
        rates = [[0, 1, 0, 3], [0, 0, 2, 0], [0, 6, 0, 0], [0, 0, 0, 0]]
        chain, limit = smc.CTMC.from_rates(rates), np.array([0, 3, 1, 12]) / 16
        laws = smc.transient(chain, [1e300, 0.1], atol=0)
        np.testing.assert_allclose(laws.value[0], limit, rtol=1e-8)
        assert laws.value[1, 0] == pytest.approx(math.exp(-0.4), rel=1e-8)
        assert covers(smc.accumulated_reward(chain, [7, 1, 0, 0], 1e300), 1e300 * 3 / 16)
        assert covers(smc.hitting_probability(chain, [3], within=1e300), 0.75)
        every = smc.hitting_probability(chain, [3], within=1e300, all_states=True)
        assert covers(every, np.array([0.75, 0, 0, 1]))

    def test_rare_state_of_a_stiff_chain(self):
        chain, _, _ = machines([1e-9, 1e-9], [1e3, 1e-3])
        result = smc.expected_reward(chain, [0, 0, 0, 1], 1e200, atol=0)
        assert covers(result, down(1e200, 1e-9, 1e3) * down(1e200, 1e-9, 1e-3))

    def test_step_counts_stay_exact(self):
        swap = smc.DTMC([[0, 1], [1, 0]])
        assert smc.transient(swap, [2**53 + 1, 2**53]).value.tolist() == [[0, 1], [1, 0]]
        assert covers(smc.expected_reward(COIN, [0, 1], 10**40), 1 / 3)

    def test_large_chain_that_settles(self):
        chain, count, mean = machines(np.linspace(1, 2, 12), np.linspace(3, 1, 12))
        law = smc.transient(chain, 1e300)
        assert abs(law.value @ count - mean(1e300)) <= 12 * law.error
        assert covers(smc.expected_reward(chain, count, 1e300), mean(1e300))

    def test_large_stiff_chain(self):
        fast, slow = [[0, 1e8], [2e8, 0]], birth_death(np.full(1999, 5.0), np.arange(1.0, 2000))
        chain = smc.CTMC.from_rates(independent(slow, fast))
        result = smc.expected_reward(chain, np.arange(4000) // 2 == 3, 2.0)
        assert covers(result, stats.poisson.pmf(3, -5 * math.expm1(-2)), 1e-13)

    @pytest.mark.parametrize("method", METHODS)
    def test_a_forced_method_gives_up(self, method):
        with pytest.raises(smc.ConvergenceError) as caught:
            smc.transient(MACHINE, 1e300, method=method)
        best = caught.value.result
        assert np.abs(best.value - [0.6, 0.4]).sum() <= best.error

    def test_a_long_cycle_gives_up(self):
        n = 3001
        ring = smc.DTMC(sp.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n))))
        with pytest.raises(smc.ConvergenceError):
            smc.transient(ring, 10**30)


class TestLargeChains:
    def test_erlang_law_on_a_fine_grid(self):
        times = np.linspace(4700, 5300, 200)
        result = smc.hitting_probability(line(5001), [5000], within=times)
        assert covers(result, stats.gamma.cdf(times, 5000), 1e-11)
        assert result.stats["products"] < 12_000

    @pytest.mark.parametrize("method", ["uniformization", "krylov"])
    def test_laws_rewards_and_totals(self, method):
        fail, repair = np.geomspace(0.01, 30, 13), np.geomspace(0.02, 50, 13)
        (chain, count, mean), times = machines(fail, repair), np.array([20.0, 0.5, 7.0])
        laws = smc.transient(chain, times, method=method)
        assert (np.abs(laws.value @ count - mean(times)) <= 13 * laws.error).all()
        assert covers(smc.expected_reward(chain, count - 4, times, method=method), mean(times) - 4)
        lost = [((fail * t - down(t, fail, repair)) / (fail + repair)).sum() for t in times]
        assert covers(smc.accumulated_reward(chain, count, times, method=method), np.array(lost))

    def test_krylov_saves_products_on_a_reversible_chain(self):
        chain, count, mean = machines([500, *[0.01] * 11], [700, *[0.02] * 11])
        result = smc.expected_reward(chain, count, 30, rtol=1e-6, method="krylov")
        assert covers(result, mean(30))
        assert result.stats["products"] < 700 * 30 / 8

    def test_operators_take_the_same_path(self):
        factors = [np.array([[0, 40.0 / k], [9.0, 0]]) for k in range(1, 7)]
        stored = smc.CTMC.from_rates(independent(*factors))
        product = sp.linalg.aslinearoperator(independent(*factors))
        product.diagonal = lambda: np.zeros(64)
        for method in ("uniformization", "krylov"):
            first, second = (
                smc.hitting_probability(chain, [63], within=[0.1, 9], method=method)
                for chain in (stored, smc.CTMC.from_rates(product))
            )
            assert (np.abs(first.value - second.value) <= first.error + second.error).all()

    def test_only_the_states_with_mass_are_used(self):
        n, times = 100_000, [0.5, 3.0]
        queue = smc.CTMC.from_rates(birth_death(np.full(n - 1, 40.0), np.arange(1.0, n)))
        shares = []
        laws = smc.transient(queue, times, progress=shares.append)
        assert max(shares[:-1]) < 1 / 8
        truth = [stats.poisson.pmf(np.arange(n), -40 * math.expm1(-t)) for t in times]
        assert (np.abs(laws.value - truth).sum(axis=1) <= laws.error + 1e-13).all()
        assert laws.stats["states_used"] < 2000
        assert covers(smc.expected_reward(queue, np.arange(n), 3), -40 * math.expm1(-3))


class TestDiscreteTime:
    def test_totals_cover_the_steps_before_t(self):
        result = smc.accumulated_reward(COIN, [1, 10], [0, 1, 2])
        assert covers(result, np.array([0, 1, 1 + 0.75 + 2.5]))

    def test_hitting_counts_the_start_and_the_last_step(self):
        assert covers(smc.hitting_probability(COIN, [1], within=[0, 2]), np.array([0, 1 - 0.75**2]))
        assert smc.hitting_probability(COIN, [0], within=0).value == 1

    def test_exit_below_rounding(self):
        chain = smc.DTMC([[1.0, 1e-18], [0, 1]])
        assert covers(smc.hitting_probability(chain, [1], within=10**18), -math.expm1(-1), 1e-14)


def test_target_wins_over_avoid():
    fork = smc.CTMC.from_rates([[0, 1, 3], [0, 0, 0], [0, 5, 0]])
    result = smc.hitting_probability(fork, [1], avoid=[1, 2], within=0.5, all_states=True)
    assert covers(result, np.array([-math.expm1(-2) / 4, 1, 0]))


def test_a_rate_has_no_transition_rewards_and_a_total_has():
    chain = smc.CTMC(MACHINE.matrix, rewards={"c": [0, 1]}, transition_rewards={"c": [5, 0]})
    assert covers(smc.expected_reward(chain, "c", 1), down(1))
    lost = 0.4 - down(1) / 5
    assert covers(smc.accumulated_reward(chain, "c", 1), lost + 10 * (1 - lost))


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_progress_rises_to_one_and_can_interrupt(method):
    chain, shares = machines([300, 0.01], [200, 0.01])[0], []
    smc.transient(chain, 10, method=method, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[0] < shares[-1] == 1

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        smc.transient(chain, 10, method=method, progress=interrupt)


def test_small_chains_need_no_compiler():
    program = """if True:
        import sys, numpy as np, sparsemc as smc
        chain = smc.CTMC.from_rates(np.diag(np.ones(99), 1) + np.diag(np.full(99, 2.0), -1))
        for t in (1, 300, 1e6):
            smc.transient(chain, t), smc.expected_reward(chain, np.arange(100), t)
        sys.exit("numba" in sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_tolerance_below_rounding_is_missed_loudly():
    with pytest.raises(smc.ConvergenceError) as caught:
        smc.expected_reward(MACHINE, "down", 1, rtol=1e-17, atol=0)
    assert covers(caught.value.result, down(1))


def test_empty_and_lazy_sequences_of_times():
    assert smc.transient(MACHINE, []).value.shape == (0, 2)
    assert smc.expected_reward(COIN, [0, 1], (k for k in range(3))).value.shape == (3,)


@pytest.mark.parametrize(
    ("chain", "t", "words"),
    [
        (MACHINE, -1, "t is -1"),
        (MACHINE, [1, math.nan], r"t\[1\] is nan"),
        (MACHINE, math.inf, "finite"),
        (MACHINE, "soon", "number"),
        (MACHINE, None, "number"),
        (MACHINE, [[1, 2]], "flat"),
        (MACHINE, 1j, "real"),
        (COIN, 2.5, "whole number"),
        (COIN, 10**400, "t is"),
        (MACHINE.matrix, 1, "Wrap"),
    ],
)
def test_bad_times(chain, t, words):
    with pytest.raises(smc.ModelError, match=words):
        smc.transient(chain, t)


def test_methods_that_cannot_apply_say_so():
    with pytest.raises(smc.ModelError, match="continuous time"):
        smc.transient(COIN, 5, method="shift-invert")
    with pytest.raises(smc.ModelError, match="dense"):
        smc.transient(line(4000), 5, method="squaring")
    with pytest.raises(smc.ModelError, match="Did you mean 'krylov'"):
        smc.transient(MACHINE, 5, method="krylow")


def test_a_start_inside_the_target_earns_nothing():
    chain = smc.CTMC.from_rates([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    assert smc.accumulated_reward(chain, [1, 2, 3], 5.0, target=[0]).value == 0


def test_tiny_rates_over_a_huge_time_from_every_state():
    chain = smc.CTMC.from_rates([[0, 1e-200], [0, 0]])
    found = smc.hitting_probability(
        chain, [1], within=1e200, all_states=True, method="uniformization"
    )
    assert found.value == pytest.approx([1 - np.exp(-1), 1], rel=1e-8)


def test_a_hub_of_very_many_neighbours():
    n, out = 2**15, 0.125
    spokes = np.ones((1, n))
    chain = smc.CTMC.from_rates(
        sp.block_array([[None, sp.csr_array(out * spokes)], [sp.csr_array(spokes.T), None]])
    )
    rate = out * n + 1
    at_hub = 1 / rate + (1 - 1 / rate) * np.exp(-rate * 0.25)
    law = smc.transient(chain, 0.25, rtol=1e-10, method="uniformization")
    assert np.abs(law.value - np.r_[at_hub, np.full(n, (1 - at_hub) / n)]).sum() <= law.error
    found = smc.expected_reward(chain, np.r_[1, np.zeros(n)], 0.25, rtol=1e-10)
    assert abs(found.value - at_hub) <= found.error
