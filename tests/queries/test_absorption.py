"""Hitting probabilities, absorption times and totals against closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from tests.chains import birth_death, ctmc, independent
from tests.queries.test_long_run import assert_near, queue


def time_to_climb(up, down):
    """The exact mean time of a birth-death chain from its first state to its last."""
    total = step = Fraction(0)
    for rise, fall in zip(up, [0, *down], strict=False):
        step = (1 + Fraction(fall) * step) / Fraction(rise)
        total += step
    return float(total)


@pytest.mark.parametrize("length", [60, 3000])
def test_exits_far_below_rounding_still_decide(length):
    """Either end needs ``length`` heads in a row, and any tail leads back to the middle."""
    n = 2 * length + 1
    P = sp.lil_array((n, n))
    P[0, 0] = P[n - 1, n - 1] = 1
    P[length, length - 1], P[length, length + 1] = 0.25, 0.75
    for k in range(1, length):
        P[k, k - 1] = P[k, length] = P[n - 1 - k, n - k] = P[n - 1 - k, length] = 0.5
    chain = smc.DTMC(P, initial=length)
    assert_near(smc.hitting_probability(chain, [0]), 0.25, 1e-8)
    assert_near(smc.absorption_probabilities(chain), np.array([0.25, 0.75]), 1e-8)


def test_the_graph_gives_exact_answers():
    chain = ctmc([[0, 1, 0, 0], [1, 0, 1, 1e-200], [0, 0, 0, 0], [0, 0, 0, 0]])
    for found, truth in [
        (smc.absorption_time(chain, [2]), math.inf),
        (smc.accumulated_reward(chain, [0, 0, 0, 0], target=[2]), math.inf),
        (smc.absorption_time(chain, [0]), 0),
        (smc.hitting_probability(chain, [2, 3]), 1),
        (smc.hitting_probability(chain.with_initial([0.3, 0.7, 0, 0]), None), 1),
        (smc.hitting_probability(chain, [2], avoid=[1]), 0),
        (smc.hitting_probability(chain, [1], avoid=[1]), 1),
        (smc.hitting_probability(chain, []), 0),
        (smc.accumulated_reward(chain, [0, 0, 7, 7]), 0),
    ]:
        assert (found.value, found.error, found.proved) == (truth, 0, True)
    each = smc.absorption_time(chain, [2], all_states=True)
    assert each.value.tolist() == [math.inf, math.inf, 0, math.inf]


def test_many_small_classes_in_a_row():
    """Each stage is a ring of five states, left from one of them for the next stage or the end."""
    stages, ring = 20_000, np.roll(np.eye(5), 1, axis=1)
    door = np.diag([1.0, 0, 0, 0, 0])
    inner = sp.kron(sp.eye(stages), ring) + sp.kron(sp.eye(stages, k=1), 255 * door / 256)
    ends = np.zeros((5 * stages, 2))
    ends[::5, 0], ends[-5, 1] = 1 / 256, 255 / 256
    chain = ctmc(sp.block_array([[inner, ends], [None, np.zeros((2, 2))]]))
    through = float(Fraction(255, 256) ** stages)
    assert_near(smc.hitting_probability(chain, [5 * stages + 1], atol=0), through, 1e-8)
    assert_near(smc.absorption_time(chain), 5 * 256 * (1 - through), 1e-8)


def test_moments_of_erlang_and_geometric_times():
    erlang = ctmc(queue(6, 2, 0))
    assert_near(smc.absorption_time(erlang, moment=4), 5 * 6 * 7 * 8 / 2**4, 1e-8)
    geometric = smc.DTMC([[0.75, 0.25], [0, 1]])
    assert_near(smc.absorption_time(geometric, moment=3), (0.25**2 - 6 * 0.25 + 6) / 0.25**3, 1e-8)


def test_a_time_past_the_largest_double_is_no_success():
    with pytest.raises(smc.ConvergenceError):
        smc.absorption_time(ctmc(queue(400, 1, 10)), [399])


@pytest.mark.parametrize(("failure", "down"), [(2.0**-7, 8), (2.0**-10, 14)])
def test_huge_mean_time_to_failure_of_a_large_system(failure, down):
    """The state counts failures of 17 parts, beside a free walk that keeps the system large."""
    up, repair = failure * np.arange(17, 17 - down, -1), np.arange(1.0, down + 1)
    chain = ctmc(independent(birth_death(up, repair), *[queue(26, 1, 2)] * 3))
    failed = np.arange(chain.n_states) >= down * 26**3
    assert np.count_nonzero(~failed) > 100_000
    found = smc.absorption_time(chain, failed, rtol=1e-6, atol=0)
    assert_near(found, time_to_climb(up, repair), 1e-6)


def test_a_rare_hitting_probability_keeps_its_digits_in_every_state():
    chain = ctmc(independent(queue(31, 1, 8), queue(40, 1, 1), queue(30, 1, 2)))
    level = np.arange(chain.n_states) // 1200
    found = smc.hitting_probability(chain, level == 30, avoid=level == 0, all_states=True, atol=0)
    truth = (8.0**level - 1) / (8.0**30 - 1)
    assert (np.abs(found.value - truth) <= found.error + 1e-15 * truth).all()
    assert (found.error <= 1e-8 * truth).all()


@pytest.mark.parametrize("forward", [False, True])
def test_large_classes_in_a_row_are_solved_one_after_another(forward):
    stages = birth_death(np.full(5, 0.125), np.zeros(5))
    rates = independent(stages, *[queue(15, 1, 1.5)] * 3)
    stage = np.arange(rates.shape[0]) // 15**3
    if not forward:
        assert_near(smc.absorption_time(ctmc(rates), stage == 5), 40, 1e-8)
        return
    killed = sp.block_array([[rates, 0.125 * (stage < 5)[:, None]], [None, np.zeros((1, 1))]])
    assert_near(smc.absorption_probabilities(ctmc(killed)), np.array([1 / 32, 31 / 32]), 1e-8)


@pytest.mark.parametrize(("size", "stages"), [(1, 4), (3, 4), (64, 2), (64, 600), (5, 9000)])
def test_one_pass_over_small_classes_finds_exact_zeros_and_ones_too(size, stages):
    """A random class at each stage moves on at rate 1, to the next stage or to one of two tails.

    One tail is sure to end in the target, and the other never does.
    """
    rng = np.random.default_rng(size)
    inside = np.roll(np.eye(size), 1, 1) + (rng.random((size, size)) < 0.1)
    sure, lost, target, trap = range(stages, stages + 4)
    onward = sp.eye_array(stages + 4, k=1, format="lil") * 0.75
    onward[stages - 1 :] = 0
    onward[:stages, sure], onward[:stages, lost] = 0.0625, 0.1875
    onward[sure, target] = onward[lost, trap] = 1.0
    chain = smc.CTMC.from_rates(independent(sp.csr_array(onward), inside))
    stage = np.arange(chain.n_states) // size
    found = smc.hitting_probability(chain, stage == target, all_states=True)
    assert found.method == "gth" and found.stats["products"] == 0
    assert (np.abs(found.value - 0.25) <= found.error)[stage < stages].all()
    assert (found.error[stage >= stages] == 0).all()
    assert np.array_equal(found.value[stage >= stages], np.repeat([1, 0, 1, 0], size))
    for start, value in ((sure, 1), (lost, 0)):
        exact = smc.hitting_probability(chain.with_initial(start * size), stage == target)
        assert (exact.value, exact.error, exact.method) == (value, 0, "graph")
