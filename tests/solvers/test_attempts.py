"""The loop that runs a plan."""

import math

import pytest

from sparsemc.core.request import OverBudget, Request, at_most
from sparsemc.solvers.attempts import Attempt, best_outcome


def giving(name, outcome, set_up=0.0):
    return Attempt(name, lambda: outcome, set_up)


def test_the_plan_is_not_resumed_after_a_success():
    def plan():
        yield giving("far", 9.0)
        yield giving("declines", None)
        yield giving("near", 0.5)
        raise AssertionError("resumed")

    request = Request()
    assert best_outcome(plan(), request, float) == 0.5
    assert request.stats["attempts"] == ["far", "near"]


def test_the_nearest_miss_is_kept():
    plan = [
        giving("a", (math.inf, 0)),
        giving("b", (3, 2)),
        giving("c", (3, 1)),
        giving("d", (4, 0)),
    ]
    assert best_outcome(plan, Request(), lambda o: o[0], lambda o: o[1]) == (3, 1)
    assert best_outcome([giving("a", None)], Request(), float) is None


def test_a_method_is_listed_once_and_before_those_that_it_calls():
    request = Request()
    inner = [giving("inner", 2.0)] * 5000
    plan = [Attempt("outer", lambda: best_outcome(inner, request, float)), giving(None, 0.0)]
    assert best_outcome(plan, request, float) == 0.0
    assert request.stats["attempts"] == ["outer", "inner"]


def test_a_method_that_fails_after_some_work_is_listed():
    request = Request()
    assert (
        best_outcome([Attempt("broke", lambda: request.count(products=3))], request, float) is None
    )
    assert request.stats["attempts"] == ["broke"]


def test_set_ups_add_up_and_one_that_is_too_dear_is_not_begun():
    request = Request()
    plan = [giving("first", 2.0, 60), Attempt("second", lambda: pytest.fail("begun"), 60)]
    with at_most(100), pytest.raises(OverBudget):
        best_outcome(plan, request, float)
    assert request.stats["attempts"] == ["first"] and request.stats["products"] == 0
