"""Birth shocks and age replacement against simulation, closed forms and corner cases."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import sparsemc as smc
from sparsemc import ModelError, PhaseType
from sparsemc.core.chain import parts_of
from sparsemc.reliability import AgeReplacement, BirthShocks
from sparsemc.reliability.shocks.birth_shocks import cycle

POISSON = PhaseType.exponential(2)


def live(rng, draw_gap, survive, age, repair, running):
    """One cycle, event by event: its length, whether it failed, and what it cost meanwhile."""
    t, spent = 0.0, 0.0
    for k in range(10**6):
        gap = draw_gap(k)
        spent += running(k) * min(gap, age - t)
        t += gap
        if t >= age:
            return age, False, spent
        if rng.random() >= survive(k):
            return t, True, spent
        spent += repair(k, t)
    raise AssertionError


def test_age_replacement_agrees_with_simulation():
    rng = np.random.default_rng(1)
    costs = (lambda k, t: 3 + k + t * t, lambda k: 1 + 0.4 * k)

    def survive(k):
        return 0.95 / (1 + 0.1 * k)

    shocks = BirthShocks(lambda k: PhaseType.erlang(1 + k % 3, 1.5 + 0.3 * k), survive)
    policy = AgeReplacement(shocks, 90, 25, *costs)
    for age in (2.5, math.inf):
        draws = [
            live(rng, lambda k: rng.gamma(1 + k % 3) / (1.5 + 0.3 * k), survive, age, *costs)
            for _ in range(20_000)
        ]
        length, failed, spent = np.array(draws).T
        cost, rate = 25 + 65 * failed + spent, policy.cost_rate(age).value
        for sample, mean in ((cost - rate * length, 0), (length, policy.cycle_length(age).value)):
            assert abs(sample.mean() - mean) < 4 * stats.sem(sample)


def test_policy_n_agrees_with_simulation():
    rng, p = np.random.default_rng(2), [0.15, 0, 0.35, 0.5]
    gaps = [PhaseType.hyperexponential([0.3, 0.7], [0.5, 4 + k]) for k in range(4)]
    lives = [
        sum(rng.exponential(2 if rng.random() < 0.3 else 1 / (4 + k)) for k in range(fatal + 1))
        for fatal in rng.choice(4, 5000, p=p)
    ]
    assert stats.kstest(lives, BirthShocks.from_fatal_law(gaps, p).lifetime.cdf).pvalue > 0.01


def dense_rate(gaps, survive, repair, running, age):
    """The cost rate for replacement costs of 9 and 2, from one dense exponential."""
    blocks = [gap.T.toarray() for gap in gaps]
    G, ends = linalg.block_diag(*blocks), np.cumsum([0] + [len(block) for block in blocks])
    cost = []
    for k, (gap, q) in enumerate(zip(gaps, [*survive, 0], strict=True)):
        cost.extend(running[k] + gap.exit_rates * (q * repair[k] + (1 - q) * 7))
        if q:
            link = q * np.outer(gap.exit_rates, gaps[k + 1].alpha)
            G[ends[k] : ends[k + 1], ends[k + 1] : ends[k + 2]] = link
    whole = np.block([[G, np.column_stack([cost, np.ones(len(G))])], [np.zeros((2, len(G) + 2))]])
    spent, length = gaps[0].alpha @ linalg.expm(whole * age)[: ends[1], -2:]
    return (2 + spent) / length


@pytest.mark.parametrize("small_work", [0, cycle._SMALL_WORK])
@given(seed=st.integers(0, 10**6))
def test_bounds_hold_on_random_levels(seed, small_work):
    rng, gaps = np.random.default_rng(seed), []
    for order in rng.integers(1, 7, rng.integers(1, 9)):
        R = rng.random((order, order)) * (rng.random((order, order)) < rng.random())
        T = R - np.diag(R.sum(axis=1) + rng.random(order) + 0.1)
        gaps.append(PhaseType(rng.dirichlet(np.ones(order)), T))
    survive, (repair, running) = rng.random(len(gaps) - 1) ** 0.3, rng.random((2, len(gaps)))
    policy = AgeReplacement(BirthShocks(gaps, survive, len(survive)), 9, 2, repair, running)
    ages = [1e-3, 1, 7, 40]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cycle, "_SMALL_WORK", small_work)
        found, best = policy.cost_rate(ages), policy.optimize()
        assert best.value <= policy.cost_rate(np.linspace(0.01, 50, 300)).value.min() * (1 + 1e-11)
    truth = [dense_rate(gaps, survive, repair, running, age) for age in ages]
    assert found.proved
    assert (np.abs(found.value - truth) <= found.error).all()


def test_a_wave_through_many_levels():
    shocks = BirthShocks(PhaseType.erlang(20, 20), survive=1, max_shocks=1499)
    ages, life = np.array([700, 1480, 1500, 1600]), stats.gamma(30_000, scale=0.05)
    far = float(mpmath.log(mpmath.gammainc(30_000, 38_000, regularized=True)))
    length = AgeReplacement(shocks, 1, 1).cycle_length(ages)
    truth = ages * life.sf(ages) + 1500 * stats.gamma.cdf(ages, 30_001, scale=0.05)
    assert "window" in length.method
    assert_allclose(shocks.lifetime.cdf(ages), life.cdf(ages), rtol=1e-8)
    assert_allclose(shocks.lifetime.logsf([*ages, 1900]), [*life.logsf(ages), far], rtol=1e-8)
    assert (np.abs(length.value - truth) <= length.error).all()


def test_poisson_shocks_have_closed_forms():
    shocks = BirthShocks(POISSON, 0.75)
    policy = AgeReplacement(shocks, 10, 4, repair_cost=2, running_cost=1)
    ages = np.array([1e-9, 3, 1e4, 1e300, math.inf])
    assert_allclose(policy.cost_rate(ages), 7 + 2 / -np.expm1(-ages / 2), rtol=1e-12)
    assert_allclose(policy.marginal_cost([0, 1, 400]), 7, rtol=1e-10)
    assert policy.cost_rate(0).value == math.inf
    assert (policy.optimize().policy, policy.optimize().saving) == (math.inf, 0)
    assert_allclose(shocks.intensity([[0], [3], [40]], [0, 1, 1e4]), 2, rtol=1e-10)
    assert_allclose(shocks.count_law(1.5, 6).value[:6], stats.poisson.pmf(range(6), 3), rtol=1e-7)
    assert float(smc.long_run_reward(policy.chain, "cost")) == pytest.approx(9, rel=1e-8)


def test_far_tails_take_in_more_levels():
    by_rule, listed = (BirthShocks(PhaseType.erlang(2, 3), q) for q in (lambda k: 0.5, 0.5))
    assert listed.lifetime.order == 2
    assert_allclose(by_rule.lifetime.logsf([1, 900]), listed.lifetime.logsf([1, 900]), rtol=1e-10)
    assert by_rule.hazard(900) == pytest.approx(3 * (1 - 0.5**0.5), rel=1e-9)


def test_large_links_stay_factored():
    gap = PhaseType.hyperexponential(np.full(1500, 1 / 1500), np.linspace(1, 2, 1500))
    shocks = BirthShocks(gap, 0.5, max_shocks=2)
    assert parts_of(shocks.chain).rates.work < 100 * shocks.chain.n_states
    assert shocks.lifetime.mean() == pytest.approx(1.75 * gap.mean(), rel=1e-10)


def test_stiff_gaps():
    gap = PhaseType.hypoexponential([1e7, 1e-2])
    found = AgeReplacement(BirthShocks(gap, 0), 9, 2).cycle_length(100)
    assert found.value == pytest.approx(100 * (1 - math.exp(-1)), rel=1e-8)


@pytest.mark.parametrize("survive", [1, [0.5, 1], lambda k: 1 - 1 / (k + 2) ** 2])
def test_a_system_that_may_never_fail(survive):
    shocks = BirthShocks(POISSON, survive)
    policy = AgeReplacement(shocks, 10, 4, repair_cost=3)
    assert 6 < policy.cost_rate(500).value < 6.1
    assert policy.cost_rate(math.inf).value == pytest.approx(6, rel=1e-12)
    assert policy.optimize().policy == math.inf
    assert shocks.hazard(200) < 1e-4
    for ask in (lambda: shocks.lifetime, shocks.stationary):
        with pytest.raises(ModelError, match="may never fail"):
            ask()


@pytest.mark.parametrize("running", [lambda k: k / 2, [lambda t: t]])
def test_minimal_repair_with_growing_costs(running):
    best = AgeReplacement(BirthShocks(POISSON, 1), 99, 8, running_cost=running).optimize()
    assert_allclose([best.policy, best.value], [4, 4], rtol=1e-8)  # J = 8 / T + T / 2.
    assert best.saving == math.inf


def test_minimal_repair_of_a_yule_process():
    shocks = BirthShocks(lambda k: PhaseType.exponential(k + 1), 1)
    best = AgeReplacement(shocks, 9, 1, repair_cost=1).optimize()
    assert_allclose([best.policy, best.value], [1, math.e], rtol=1e-8)  # J = exp(T) / T.


def test_a_cost_that_outgrows_survival():
    policy = AgeReplacement(BirthShocks(POISSON, 0.5), 1, 1, running_cost=[lambda t: np.exp(2 * t)])
    best = policy.optimize()  # J = exp(T) / (1 - exp(-T)).
    assert_allclose([best.policy, best.value, best.saving], [math.log(2), 4, math.inf], rtol=1e-8)


def test_rates_that_grow_geometrically():
    shocks = BirthShocks(lambda k: PhaseType.exponential(1.5**k), [1, 1, 0.7])
    policy = AgeReplacement(shocks, 9, 1)
    best, life = policy.optimize(), shocks.lifetime
    length = integrate.quad(life.sf, 0, best.policy)[0]
    assert best.value == pytest.approx((1 + 8 * life.cdf(best.policy)) / length, rel=1e-10)
    assert best.value == pytest.approx(8 * life.hazard(best.policy), rel=1e-8)


def test_an_explosion_is_refused():
    shocks = BirthShocks(lambda k: PhaseType.exponential(2.0**k), 1)
    with pytest.raises(ModelError, match="infinitely many"):
        AgeReplacement(shocks, 9, 1).cost_rate(1)


def test_an_infinite_mean_life_has_no_stationary_law():
    with pytest.raises(ModelError, match="mean life is still growing"):
        BirthShocks(lambda k: PhaseType.exponential(1.5**-k), 0.7).stationary()


def test_a_very_long_life_is_not_taken_for_an_endless_one():
    shocks = BirthShocks(POISSON, 1 - 1e-6)
    assert AgeReplacement(shocks, 1e6, 1).cost_rate(math.inf).value == pytest.approx(2)
    growing = AgeReplacement(shocks, 1e6, 1, running_cost=lambda k: k)
    assert growing.cost_rate(1).value == pytest.approx(4, rel=1e-5)
    with pytest.raises(ModelError, match="has not settled"):
        growing.cost_rate(math.inf)


def test_a_used_model_can_be_pickled():
    policy = AgeReplacement(BirthShocks([POISSON, PhaseType.erlang(2, 9)], [1, 0.5]), 9, 1)
    best = policy.optimize()
    assert pickle.loads(pickle.dumps(policy)).optimize() == best


def test_the_first_shock_may_be_fatal():
    gap = PhaseType.erlang(2, 1)
    for shocks in (
        BirthShocks(gap, 0),
        BirthShocks(gap, 1, 0),
        BirthShocks.from_fatal_law(gap, [1, 0]),
    ):
        assert shocks.lifetime.sf(3) == pytest.approx(gap.sf(3))
        assert AgeReplacement(shocks, 10, 1, repair_cost=99).cost_rate(
            math.inf
        ).value == pytest.approx(5)
        best = AgeReplacement(shocks, 10, 0, running_cost=2).optimize()
        assert (best.policy, best.value) == (0, pytest.approx(2))


def test_a_cost_that_jumps_with_age():
    policy = AgeReplacement(
        BirthShocks(POISSON, 0.5), 1, 1, [lambda t: 0 if t < 1.3 else math.sqrt(t)]
    )
    for age in (4, math.inf):
        truth = 1 + integrate.quad(lambda t: math.sqrt(t) * math.exp(-t), 1.3, age)[0]
        assert policy.cycle_cost(age).value == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BirthShocks(POISSON, [0.5, 1.2]), r"survive\[1\] is 1.2"),
        (lambda: BirthShocks(POISSON, lambda k: 0.9 - 0.4 * k).lifetime, r"survive\(3\) is -0.3"),
        (lambda: BirthShocks(POISSON, math.nan), "survive is nan"),
        (lambda: BirthShocks([POISSON, ([1], [[2]])], 0.5), r"gaps\[1\]: Row 0 of T"),
        (lambda: BirthShocks(lambda k: PhaseType.exponential(2 - k), 0.5).lifetime, "level 2"),
        (lambda: BirthShocks([], 0.5), "gaps is empty"),
        (lambda: BirthShocks(PhaseType([0.5], [[-1]]), 0.5), "is 0 with probability 0.5"),
        (lambda: BirthShocks(POISSON, 0.5, -1), "max_shocks is -1"),
        (lambda: BirthShocks.from_fatal_law(POISSON, [0.5, 0.6]), "p sums to 1.1"),
        (lambda: AgeReplacement(POISSON, 2, 1), "Give a BirthShocks"),
        (lambda: AgeReplacement(BirthShocks(POISSON, 0.5), 2, 1, [1, -1]), r"repair_cost\[1\]"),
        (lambda: AgeReplacement(BirthShocks(POISSON, 0.5), 2, 1).cost_rate(-1), "age is -1"),
        (
            lambda: AgeReplacement(BirthShocks(POISSON, 0.5), 2, 1, [lambda t: 1 - t]).cost_rate(2),
            r"repair_cost\[0\] at age 2",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ModelError, match=message):
        make()
