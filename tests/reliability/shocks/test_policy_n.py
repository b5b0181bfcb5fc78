"""Laws of the fatal shock, the planned cost of policy N, and limits at an infinite age."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import sparsemc as smc
from sparsemc import DiscretePhaseType, ModelError, PhaseType
from sparsemc.reliability import AgeReplacement, BirthShocks

exponential = PhaseType.exponential
SURVIVE = np.array([0.95, 0.9, 0.7, 0.4, 0.4, 0.4])


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (BirthShocks(exponential(1), 0.5, max_shocks=2).fatal_shock, 1.75),
        (BirthShocks(exponential(1), [1, 0.5]).fatal_shock, 3),
        (DiscretePhaseType.geometric(0.1), 10),
        (DiscretePhaseType.from_pmf([0, 0.1, 0, 0.9]), 2.8),
        (DiscretePhaseType.negative_binomial(3, 0.25), 12),
        (DiscretePhaseType([1, 0], [[0, 1], [0.5, 0]]), 4),
    ],
)
def test_a_discrete_law_gives_the_fatal_shock(law, mean):
    shocks = pickle.loads(pickle.dumps(BirthShocks.from_fatal_law(exponential(2), law)))
    k = np.arange(1, 30)
    assert shocks.fatal_shock.pmf(k) == pytest.approx(law.pmf(k), rel=1e-11)
    assert shocks.lifetime.mean() == pytest.approx(mean / 2, rel=1e-11)


def test_bad_shock_models():
    with pytest.raises(ModelError, match="numbered from 1"):
        BirthShocks.from_fatal_law(exponential(1), DiscretePhaseType.from_pmf([0.5, 0.5]))
    with pytest.raises(ModelError, match="gaps is a function of 2 arguments.*no intensity"):
        BirthShocks(lambda k, t: (k + 1) * t, 0.8)
    with pytest.warns(UserWarning, match="Rounding"):
        BirthShocks.from_fatal_law(exponential(1), DiscretePhaseType.geometric(1e-14))
    with pytest.warns(UserWarning, match="never paid"):
        device = BirthShocks.from_fatal_law(exponential(1), [0.5, 0.5])
        AgeReplacement(device, 9, 1, max_shocks_cost=1)


def poisson_cycle(N, age, at_limit):
    """The cost and the length of a cycle under shocks of rate 2, by sums of gamma laws."""
    q, shock = SURVIVE[: N + 1], np.arange(1, N + 2)
    reach = np.cumprod(np.append(1, q[:-1]))
    met = reach * stats.gamma.cdf(age, shock, scale=0.5)
    price = 100 * (1 - q) + q * np.where(shock <= N, 3, at_limit)
    alive = 0 if age == math.inf else reach @ stats.poisson.pmf(shock - 1, 2 * age)
    return met @ price + 20 * alive, met.sum() / 2, alive


@pytest.mark.parametrize("at_limit", [0, 25, 150])
@pytest.mark.parametrize("age", [1.5, math.inf])
def test_the_planned_cost_of_policy_n(at_limit, age):
    rates = [np.divide(*poisson_cycle(N, age, at_limit)[:2]) for N in range(6)]
    shocks = BirthShocks(exponential(2), SURVIVE[:4], max_shocks=2)
    policy = AgeReplacement(shocks, 100, 20, 3, max_shocks_cost=at_limit)
    found, best = policy.cost_rate(age), policy.best_max_shocks(5, age)
    assert found.proved and abs(found.value - rates[2]) <= found.error + 1e-14 * rates[2]
    assert best.proved and best.policy == np.argmin(rates)
    assert best.stats["cost_rates"] == pytest.approx(rates, rel=1e-10)
    if age == math.inf:
        assert smc.long_run_reward(policy.chain, "cost").value == pytest.approx(rates[2])
    else:
        (low, *_), (high, *_) = (poisson_cycle(2, age + h, at_limit) for h in (-1e-5, 1e-5))
        slope = (high - low) / 2e-5 / poisson_cycle(2, age, at_limit)[2]
        assert policy.marginal_cost(age).value == pytest.approx(slope, rel=1e-7)
    # The last survivors wait for shock 3.
    limit = 2 * (0.3 * 100 + 0.7 * at_limit - 20)
    assert policy.marginal_cost([1e9, math.inf], rtol=1e-6).value == pytest.approx([limit] * 2)


@pytest.mark.parametrize(
    ("gaps", "survive", "repair", "running", "limit"),
    [
        (PhaseType.erlang(2, 3), 0.64, 9, 0, 0.6 * (8 + 9 * 0.64 / 0.36)),
        (exponential(2), [0.9, 0.5], [1, 3], [0, 7], 8 + 3 + 7),
        # A slow first level keeps half of the survivors.
        ([exponential(1), exponential(4)], 0.5, 0, [0, 3], 8 + 3 / 3),
        (PhaseType.erlang(2, 3), [0.5, 1], 2, 1, 1.5 * 2 + 1),
        (lambda k: exponential(2 - 1 / (k + 1)), 0.8, 5, 0, 0.4 * 8 + 1.6 * 5),
        # The survivors' level is geometric, with the mean 4.
        (lambda k: exponential(k + 1), 0.8, 0, lambda k: k, 8 + 4),
        (exponential(2), 0.5, [lambda age: 3 - 1 / (1 + age)], 0, 8 + 3),
        (exponential(2), 0.5, 0, lambda k: 0.2 + 0.5 * k, math.inf),
        (exponential(1), lambda k: (k + 1) / (k + 4), 0, 0, 0),
        (lambda k: exponential(1 / (k + 1)), 0.5, 1, 0, 0),
        (exponential(1), lambda k: 0.99 + 0.02 / (k + 2), 0, 0, 0.08),
        (exponential(2), 0.5, [np.exp], 0, math.inf),
    ],
)
def test_the_marginal_cost_in_the_limit(gaps, survive, repair, running, limit):
    found = AgeReplacement(BirthShocks(gaps, survive), 10, 2, repair, running).marginal_cost(np.inf)
    assert found.value == pytest.approx(limit, rel=1e-8) and not found.proved


def test_the_optimality_function_in_the_limit():
    policy = AgeReplacement(BirthShocks(PhaseType.erlang(2, 3), 0.64), 10, 2, repair_cost=9)
    late, limit = policy.optimality([60, math.inf]).value
    assert limit == pytest.approx(late, rel=1e-8)


def test_late_levels_that_differ_have_no_limit():
    policy = AgeReplacement(BirthShocks(exponential(1), lambda k: 0.5 + k % 2 / 4), 10, 2)
    with pytest.raises(ModelError, match="alike"):
        policy.marginal_cost(math.inf)
