"""Answers that come with an error of 0 or near underflow, and functions that reuse an array."""

import math

import numpy as np
import pytest

from sparsemc import ModelError, PhaseType
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability import AgeReplacement, BirthShocks, FailureModel, RunShocks, WearAndShocks
from sparsemc.reliability.shocks.by_level import at_ages

exponential = PhaseType.exponential


def test_an_endless_life_that_is_free_has_a_finite_cost():
    policy = AgeReplacement(BirthShocks(exponential(2), [0.75, 1]), 100, 1, [8, 0], [6, 0])
    found = policy.cycle_cost(math.inf)
    assert found.proved and abs(found.value - (25 + 6 + 3)) <= found.error < 1e-10
    assert policy.cost_rate(math.inf).value == 0


def test_a_cycle_of_no_length_still_has_its_repairs():
    """Failures come at the rate 2 and take 1/4 to repair, however short the cycles are."""
    runs, at_once = RunShocks.extreme(exponential(2), 0.25), PhaseType([0], [[-1]])
    system = WearAndShocks(runs, exponential(1.5), 1, exponential(4), 1, at_once, 9, 6, 0, 0)
    assert system.availability([0, 1e-9], 3).value == pytest.approx([2 / 3] * 2)
    assert system.profit_rate([0, 1e-9], 3).value == pytest.approx([4] * 2)


def test_a_type_whose_probability_underflows_is_not_impossible():
    rates = [[-1, 1e-200, 0], [0, -1, 1e-200], [0, 0, -1]]
    model = FailureModel(rates, [[1, 0, 0], [1, 0, 0], [0, 1, 0]])
    with pytest.raises(ModelError, match="too small to condition on"):
        model.mean_life(given=1)
    assert model.mean_life(given=2).value == math.inf


def test_figures_allow_for_underflow():
    tiny = Bounded(np.array([1e-200]))
    for lost in (tiny * 1e-200, tiny / Bounded(1e200), tiny.weighted(np.array([1e-200]))):
        assert lost.value == 0 and (lost * 1e300).error >= 1e-100
    assert (tiny * 0.0).error == 0


def test_a_function_of_age_may_refill_one_array():
    buffer = np.zeros(2)

    def cost(age):
        return np.multiply(age, 2, out=buffer)

    first = at_ages(cost, np.array([1.0, 2.0]), "cost")
    at_ages(cost, np.array([3.0, 4.0]), "cost")
    assert first.tolist() == [2, 4]


def test_an_endless_life_that_is_free_may_have_early_costs_by_age():
    policy = AgeReplacement(BirthShocks(exponential(2), [0.5, 1]), 100, 1, [lambda t: t, 0], [1, 0])
    found = policy.cycle_cost(math.inf)
    assert abs(found.value - (50 + 0.25 + 0.5)) <= found.error < 1e-7
    assert policy.cost_rate(math.inf).value == 0


def test_an_infinite_profit_has_no_error():
    runs, law = RunShocks.extreme(exponential(2), 0.25), exponential(1)
    system = WearAndShocks(runs, law, 1, law, 1, PhaseType([0], [[-1]]), 10, 3, 1, fixed_cost=-1)
    best = system.best_failures(0, 3)
    assert (best.value, best.error) == (math.inf, 0)
