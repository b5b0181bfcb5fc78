"""A Result among the inputs: its error is carried on, or else the answer is not proved."""

import math
from fractions import Fraction

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability import FailureModel, RepairableSystem

CHAIN = smc.CTMC.from_rates([[0, 2, 0], [1, 0, 1], [3, 0, 0]], states=list("abc"))
ASKS = [
    lambda chain, reward: smc.expected_reward(chain, reward, [0, 0.5]),
    lambda chain, reward: smc.accumulated_reward(chain, reward, [0, 4]),
    lambda chain, reward: smc.accumulated_reward(chain, reward, target=[2]),
    smc.long_run_reward,
]


def rough(value, error, proved=True, **names):
    return smc.Result(np.array(value, float), np.array(error, float), proved, "given", **names)


@pytest.mark.parametrize("ask", ASKS)
def test_the_error_of_a_reward_is_carried_on(ask):
    value, error = np.array([1.0, -2, 5]), np.array([0.1, 0.3, 0])
    most = ask(CHAIN, value + error).value
    for reward in (
        rough(value[::-1], error[::-1], states=list("cba")),
        [rough(1, 0.1), rough(-2, 0.3), 5],
        {"c": 5, "b": rough(-2, 0.3), "a": rough(1, 0.1)},
    ):
        found = ask(CHAIN, reward)
        assert found.proved
        assert np.all(most <= found.upper + 1e-7)
        assert found.error == pytest.approx(most - found.value, rel=0.03, abs=1e-7)
    assert not ask(CHAIN, rough(value, error, proved=False)).proved
    assert np.all(ask(CHAIN, rough(value, [math.inf, 0, 0])).error == math.inf)


@pytest.mark.parametrize("ask", ASKS)
def test_the_errors_of_start_and_reward_meet(ask):
    found = ask(CHAIN.with_initial(rough([1, 0, 0], 0.5)), rough([0, 0, 0], [0, 8, 0]))
    assert found.proved
    assert np.all(ask(CHAIN.with_initial([0.75, 0.25, 0]), [0, 8, 0]).lower <= found.upper)


def test_an_infinite_total_stays_exact():
    chain = smc.CTMC.from_rates([[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    found = smc.accumulated_reward(chain, rough([1, 1, 1], [0.1] * 3), target=[1])
    assert (found.value, found.error, found.proved) == (math.inf, 0, True)


@pytest.mark.parametrize("proved", [True, False])
def test_a_start_may_be_a_list_or_a_dict_of_results(proved):
    p = rough(0.25, 0.1, proved)
    for start in ([p, 1 - p, 0], {"b": 1 - p, "a": p}):
        found = smc.transient(CHAIN.with_initial(start), 0)
        assert (found.error, found.proved) == (pytest.approx(0.2, rel=1e-4), proved)


def repairable_answers(initial=0, income=1):
    repairs = [[(0, 3), (1, 1)], [(0, 10), (1, 8)]]
    system = RepairableSystem([[-2, 1], [0, -2]], [[1, 0], [0, 2]], repairs, income, initial)
    under = system.under([0, 0])
    return [
        system.optimize(),
        under.expected_gain(2),
        under.long_run_gain(),
        under.failure_count(1, 2),
        under.block_replacement(1).gain(2),
        system.age_replacement(1, 5).gain(2),
        smc.expected_reward(under.chain, "gain", 1),
        smc.transient(under.failure_sequence(), 1),
        system.failure_model.split_types().mean_life(),
        system.failure_model.type_probabilities(),
    ]


def test_a_repairable_system_proves_nothing_from_inexact_inputs():
    assert all(found.proved for found in repairable_answers(rough([0.5, 0.5], 0)))
    for inputs in (
        {"initial": rough([0.5, 0.5], 0.1)},
        {"initial": rough([0.5, 0.5], 0, proved=False)},
        {"income": rough([1, 2], [0.1, 0.1])},
    ):
        assert not any(found.proved for found in repairable_answers(**inputs))
    model = FailureModel([[-1]], [[1]])
    assert not model.income_until_failure(rough([1], [0.1])).proved
    assert model.mean_life().proved


def test_a_large_weight_magnifies_the_rounding_of_a_subnormal_term():
    found = Bounded.of([1.234e-310]).weighted(np.array([1e300 / 3]))
    truth = Fraction(1.234e-310) * Fraction(1e300 / 3)
    assert 0 < abs(Fraction(found.value) - truth) <= found.error


@pytest.mark.parametrize("error", [0, 0.1])
def test_an_error_that_no_bound_covers_makes_an_estimate(error):
    p = rough(0.25, error)
    stored = smc.CTMC.from_rates([[0, 1], [2, 0]], rewards={"cost": [p, 1]})
    for found in (
        smc.transient(CHAIN, p),
        smc.hitting_probability(CHAIN, [2], within=[1, p]),
        smc.stationary(smc.CTMC.from_rates([[0, p], [2, 0]]).with_initial(1)),
        smc.long_run_reward(stored, "cost"),
        smc.marginal(CHAIN, [p, 0.75, 0], [0, 1, 1]),
    ):
        assert found.proved == (error == 0)
    assert smc.stationary(stored).proved
