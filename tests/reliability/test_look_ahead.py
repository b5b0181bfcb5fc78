"""The one-opportunity-look-ahead rule, and the labels of the paper's approximations."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from sparsemc import PhaseType
from sparsemc.reliability import OpportunityReplacement
from sparsemc.reliability.opportunity.laws import GeneralLaw
from sparsemc.reliability.opportunity.look_ahead import may_miss_all

LIFE = PhaseType.erlang(9, 3)


def test_poisson_opportunities_against_the_closed_form():
    """The rule then replaces at the opportunities' rate, while within its intervals."""
    rate = 0.8
    plant = OpportunityReplacement(PhaseType.erlang(25, 5), PhaseType.exponential(rate), 1, 10)
    found = plant.look_ahead_cost(1.8)
    intervals = found.stats["intervals"]
    assert len(intervals) > 1 and not found.proved and not found.stats["may_never"]

    def running(t):
        return math.exp(-rate * sum(np.clip(t, a, b) - a for a, b in intervals))

    def failing(t):
        return 10 * running(t) * stats.gamma.pdf(t, 25 * np.arange(1, 40), scale=0.2).sum()

    kinks = np.ravel(intervals)[:-1]
    cost, length = (quad(f, 0, 80, points=kinks, limit=200)[0] for f in (failing, running))
    assert found.value == pytest.approx((1 + cost) / length, rel=1e-8)
    assert found.value > 1.01 * plant.cost_rate(plant.look_ahead(1.8)).value


@pytest.mark.parametrize(
    ("gaps", "threshold"), [(stats.weibull_min(0.6), 1.9), (stats.uniform(0.5, 1.5), 2.1)]
)
def test_general_opportunities_against_simulation(gaps, threshold):
    life, rng, cycles = stats.gamma(25, scale=0.2), np.random.default_rng(1), 200_000
    found = OpportunityReplacement(life, gaps, 1, 10).look_ahead_cost(threshold)
    assert len(found.stats["intervals"]) > 1 and not found.stats["may_never"]
    ends, going = np.zeros(cycles), np.ones(cycles, bool)
    while going.any():
        ends[going] += gaps.rvs(going.sum(), random_state=rng)
        going &= np.searchsorted(np.ravel(found.stats["intervals"]), ends) % 2 == 0
    costs = 1 + 10 * (life.rvs((30, cycles), random_state=rng).cumsum(axis=0) < ends).sum(axis=0)
    rate = costs.sum() / ends.sum()
    assert abs(found.value - rate) < 4 * np.std(costs - rate * ends) / ends.mean() / cycles**0.5


def test_a_rule_that_may_never_replace_runs_to_failure():
    plant = OpportunityReplacement(LIFE, PhaseType.exponential(2), 1, 6)
    found = plant.look_ahead_cost(2.1)
    assert plant.look_ahead(2.1) < math.inf and found.stats["may_never"]
    assert found.value == pytest.approx(2)
    assert plant.look_ahead_cost(50).value == pytest.approx(2)


def test_a_planned_replacement_takes_the_first_crossing():
    plant = OpportunityReplacement(LIFE, None, 1, 6)
    expected = plant.cost_rate(plant.look_ahead(2.1)).value
    assert plant.look_ahead_cost(2.1).value == pytest.approx(expected)
    at_once = OpportunityReplacement(stats.weibull_min(0.5), None, 1, 5).look_ahead_cost(5)
    assert at_once.value == math.inf


@pytest.mark.parametrize(
    ("shortest", "longest", "intervals", "expected"),
    [
        (0, 1, [(2, 3.1)], False),
        (0, 1, [(2, 2.9)], True),
        (0, 1, [(2, 2.5), (4, 5.5), (7, 7.1)], False),
        (0.9, 1.1, [(1.75, 2.25)], False),
        (0.9, 1.1, [(1.85, 2.25)], True),
        (0.9, 1.1, [], True),
    ],
)
def test_bounded_gaps_may_be_unable_to_skip_an_interval(shortest, longest, intervals, expected):
    gaps = GeneralLaw(stats.uniform(shortest, longest - shortest), "gaps")
    assert may_miss_all(intervals, gaps) == expected


@pytest.mark.parametrize("method", ["k2", "stationary"])
def test_an_approximation_is_named_and_not_proved(method):
    gaps = PhaseType.hyperexponential([0.9, 0.1], [1, 0.1])
    plant = OpportunityReplacement(PhaseType.erlang(4, 0.4), gaps, 1, 20)
    exact, found = plant.cost_rate(2), plant.cost_rate(2, method=method)
    assert exact.proved and exact.value == pytest.approx(1.10352501)
    assert not found.proved and found.method.startswith(f"{method} approximation")


def test_the_approximate_renewal_function_is_named():
    plant = OpportunityReplacement(LIFE, None, 1, 6, renewal="approximate")
    assert "approximate" in plant.renewal_function(1).method
