"""Run shocks and wear against simulation, enumeration, the compiled chain and corner cases."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sparsemc as smc
from sparsemc import ModelError, PhaseType
from sparsemc.reliability import RunShocks, WearAndShocks
from sparsemc.reliability.shocks.run_shocks import renewals

erlang, exponential = PhaseType.erlang, PhaseType.exponential
GAP, SIZES = erlang(2, 3), stats.weibull_min(1.5)
RUNS = RunShocks.from_sizes(GAP, 4, 2, SIZES, 0.5, 1.4)


def system(runs=RUNS, wear_ratio=1.3, repair_ratio=0.8, fixed_cost=40):
    return WearAndShocks(
        runs,
        erlang(3, 0.4),
        wear_ratio,
        erlang(2, 4),
        repair_ratio,
        exponential(2),
        30,
        12,
        5,
        fixed_cost,
    )


def shock_life(rng):
    t, large, very_large = 0.0, 0, 0
    while large < 4 and very_large < 2:
        t, size = t + rng.gamma(2) / 3, rng.weibull(1.5)
        large, very_large = (large + 1) * (size >= 0.5), (very_large + 1) * (size >= 1.4)
    return t


def one_cycle(rng, L, N):
    """The times at work, in repair and in replacement."""
    work = repair = 0.0
    for n in range(N):
        work += min(rng.gamma(3) / 0.4 / 1.3**n, shock_life(rng))
        if work >= L or n == N - 1:
            break
        repair += rng.gamma(2) / 4 / 0.8**n
    return min(work, L), repair, rng.exponential(0.5)


@pytest.mark.parametrize("L", [9, math.inf])
def test_profit_agrees_with_simulation(L):
    rng, model = np.random.default_rng(1), system()
    times = np.array([one_cycle(rng, L, 4) for _ in range(8000)])
    length, profit = times.sum(axis=1), times @ [30, -12, -5] - 40
    for sample in (
        profit - model.profit_rate(L, 4).value * length,
        times[:, 0] - model.availability(L, 4).value * length,
        length - model.cycle_length(L, 4).value,
    ):
        assert abs(sample.mean()) < 4 * stats.sem(sample)


@pytest.mark.parametrize(("k1", "k2"), [(1, 1), (3, 1), (3, 3), (4, 2), (5, 4)])
def test_the_automaton_agrees_with_enumeration(k1, k2):
    p, surviving = {"0": 0.2, "1": 0.3, "2": 0.5}, 0.0
    for word in map("".join, itertools.product("012", repeat=7)):
        if "2" * k2 not in word and "1" * k1 not in word.replace("2", "1"):
            surviving += math.prod(p[size] for size in word)
    count = RunShocks(GAP, k1, k2, 0.3, 0.5).count
    assert (count.order, count.sf(7)) == (k2 * (k1 - k2 + 1), pytest.approx(surviving))


def test_special_cases():
    assert RunShocks.plain_run(GAP, 30, 0.1).count.mean() == pytest.approx(1e30 / 0.9, rel=1e-12)
    assert RunShocks(GAP, 3, 2, 0.5, 0).count.mean() == pytest.approx(14)
    assert RunShocks.extreme(exponential(2), 0.25).lifetime.sf(3) == pytest.approx(math.exp(-1.5))
    assert RunShocks(GAP, 3, 2, 1, 0).count.support() == (3, 3)
    dice = RunShocks.from_sizes(GAP, 2, 1, stats.randint(1, 7), 4, 6)
    assert dice.count.pmf(1) == pytest.approx(1 / 6)


@given(st.floats(0.5, 2), st.floats(0.1, 30), st.integers(1, 5))
def test_the_factors_agree_with_the_compiled_chain(ratio, L, N):
    model = system(wear_ratio=ratio)
    chain, work, failures = model.chain(N), model.working_time(L, N), model.failures(L, N)
    truth = smc.accumulated_reward(chain, "working", L, rtol=1e-11)
    assert abs(work.value - truth.value) <= work.error + truth.error
    law = smc.transient(chain, L, rtol=1e-11)
    by_failures = np.bincount(chain.variables["failures"], law.value)
    assert np.abs(failures.value - by_failures).sum() <= failures.error + law.error


@pytest.mark.parametrize("sizes", [(512, 512), (700, 2049), (1535, 640)])
def test_convolution_by_blocks(sizes):
    a, b = (np.random.default_rng(size).random(size) for size in sizes)
    assert_allclose(renewals._convolve(a, b), np.convolve(a, b), rtol=1e-13)


def test_rounding_does_not_grow_with_the_automaton():
    model = system(RunShocks(erlang(2, 300), 40, 20, 0.3, 0.3))
    assert model.working_time(15, 3, rtol=1e-10).proved


def test_convolution_by_fft_is_marked_as_an_estimate(monkeypatch):
    truth = system().profit_rate([5, 20], 4)
    monkeypatch.setattr(renewals, "_MOST_DIRECT", 0)
    found = system().profit_rate([5, 20], 4)
    assert (truth.proved, found.proved) == (True, False)
    assert (np.abs(found.value - truth.value) <= found.error + truth.error).all()


@pytest.mark.parametrize(("wear_ratio", "repair_ratio"), [(1.3, 0.8), (1.02, 0.98), (0.9, 1.1)])
def test_the_optimum_beats_a_table(wear_ratio, repair_ratio):
    model = system(RUNS, wear_ratio, repair_ratio)
    table = model.profit_rate(np.append(np.linspace(0, 90, 200), math.inf), np.c_[1:21]).value
    best = model.optimize(20)
    assert table.max() - 1e-9 <= best.value <= table.max() + 1e-3
    assert model.profit_rate(*best.policy).value == pytest.approx(best.value, rel=1e-10)


def test_many_sub_cycles_and_fast_wear():
    assert system().optimize(10**6).policy == system().optimize(12).policy
    fast = system(wear_ratio=4)
    means = [fast.operating_time(n).mean() for n in range(1, 15)]
    assert_allclose(fast.working_time([400, math.inf], 14), sum(means), rtol=1e-8)
    slow = system(wear_ratio=1.05, repair_ratio=0.95)
    assert slow.profit_rate(5, 400).value == pytest.approx(slow.profit_rate(5, 40).value, rel=1e-10)


def test_corner_cases():
    harmless = RunShocks(exponential(1), 2, 1, 0, 0)
    assert system(harmless).profit_rate(math.inf, 1).value == pytest.approx((225 - 42.5) / 8)
    assert system(harmless).operating_time(2).mean() == pytest.approx(7.5 / 1.3)
    assert system().profit_rate(0, 3).value == pytest.approx(-85)
    assert system().failures(math.inf, 2).value.tolist() == [0, 0, 1]
    assert system().profit_rate(1e200, 3).value == pytest.approx(
        system().profit_rate(math.inf, 3).value
    )
    with pytest.raises(ModelError, match="never fails"):
        harmless.lifetime.mean()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RunShocks(GAP, 3, 2, 0.6, 0.5), r"p1 \+ p2 is 1.1"),
        (lambda: RunShocks(GAP, 3, 2, -0.1, 0.5), "p1 is -0.1"),
        (lambda: RunShocks(GAP, 2, 3, 0.1, 0.5), "k1 is 2 and k2 is 3"),
        (lambda: RunShocks(GAP, 3, 0, 0.1, 0.5), "k2 is 0"),
        (lambda: RunShocks(SIZES, 3, 2, 0.1, 0.5), "gap is a"),
        (lambda: RunShocks.from_sizes(GAP, 3, 2, SIZES, 2, 1), "d1 is 2 and d2 is 1"),
        (lambda: system(wear_ratio=0), "wear_ratio is 0"),
        (lambda: system(repair_ratio=-1), "repair_ratio is -1"),
        (lambda: system(fixed_cost=math.nan), "fixed_cost is nan"),
        (lambda: system().profit_rate(-1, 2), "L is -1"),
        (lambda: system().profit_rate(1, 2.5), "N is 2.5"),
        (lambda: system().profit_rate([1, 2], [1, 2, 3]), "L has shape"),
        (lambda: system().optimize(0), "max_failures is 0"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ModelError, match=message):
        make()
