"""Very fast wear, steep costs, costs of level and age, and ages at which survival underflows."""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsemc import ConvergenceError, ModelError, PhaseType
from sparsemc.reliability import AgeReplacement, BirthShocks, RunShocks, WearAndShocks
from sparsemc.reliability.shocks.run_shocks import sub_cycles

erlang, exponential = PhaseType.erlang, PhaseType.exponential


def worn(runs, wear, ratio, repair_ratio=0.8):
    return WearAndShocks(
        runs, wear, ratio, exponential(4), repair_ratio, exponential(2), 30, 12, 5, 40
    )


@pytest.mark.parametrize(("ratio", "N"), [(2, 20), (30, 6), (0.01, 6)])
def test_fast_wear_against_partial_fractions(ratio, N):
    wear, shocks = (1.0, 0.3) if ratio > 1 else (1e8, 1e-3)
    model = worn(RunShocks.extreme(exponential(2 * shocks), 0.5), exponential(wear), ratio)
    limits = [0, 1e-7, 1e-3, 0.1, 1, 4, 30, 1e3, 1e200, math.inf]
    with mpmath.workdps(200):
        rates = [wear * mpmath.mpf(ratio) ** n + shocks for n in range(N)]
        ended = []
        for n in range(1, N + 1):
            first = rates[:n]
            shares = [mpmath.fprod(b / (b - a) for b in first if b != a) for a in first]
            fading = [[mpmath.exp(-a * L) for a in first] for L in limits]
            ended.append([float(1 - mpmath.fdot(shares, row)) for row in fading])
    work = 1 / np.array(rates, float) @ ended
    repair = 0.25 / 0.8 ** np.arange(N - 1) @ ended[:-1]
    assert model.working_time(limits, N).method == "Laplace inversion"
    assert model.working_time(math.inf, N).proved
    for ask, truth in ((model.working_time, work), (model.repair_time, repair)):
        found = ask(limits, N)
        assert (np.abs(found.value - truth) <= found.error + 1e-14 * truth + 1e-150).all()


def test_inversion_agrees_with_the_walk_on_narrow_laws(monkeypatch):
    def model():
        return worn(RunShocks(erlang(6, 9), 9, 5, 0.2, 0.7), erlang(40, 8), 1.3)

    limits = np.linspace(0, 30, 31)
    truth, best = model().profit_rate(limits, 12), model().best_limit(12)
    monkeypatch.setattr(sub_cycles.SubCycles, "walks_to", lambda self, time: False)
    found = model().profit_rate(limits, 12)
    assert (truth.proved, found.proved) == (True, False)
    assert (np.abs(found.value - truth.value) <= found.error + truth.error).all()
    assert model().best_limit(12).policy == pytest.approx(best.policy, rel=1e-7)


def test_each_of_many_levels_has_its_own_function_of_age():
    shocks, ages = BirthShocks(erlang(8, 8), 0.999, 299), [0, 1e-3, 0.7, 40, 290, 400, math.inf]
    joint = AgeReplacement(shocks, 0, 0, lambda k, age: k + age, lambda k, age: k + np.sqrt(age))
    by_level = AgeReplacement(shocks, 0, 0, lambda k: k, lambda k: k)
    by_age = AgeReplacement(shocks, 0, 0, [lambda age: age], [np.sqrt])
    truth = by_level.cycle_cost(ages).value + by_age.cycle_cost(ages).value
    assert_allclose(joint.cycle_cost(ages), truth, rtol=1e-9, atol=1e-15)


def test_costs_that_grow_faster_than_survival_falls():
    model = AgeReplacement(BirthShocks(exponential(1), 0.5), 10, 1, lambda k: 3.0**k)
    assert model.cycle_cost(30).value == pytest.approx(9 + math.exp(15), rel=1e-8)
    best = model.optimize()
    assert (best.policy, best.value, best.saving) == pytest.approx((math.log(4), 6.5, math.inf))


def test_marginal_cost_after_survival_underflows():
    found = AgeReplacement(BirthShocks(erlang(3, 2.4), 0.8), 15, 10, 2, 3).marginal_cost([5e3, 1e6])
    assert_allclose(found, 2.4 * (1 - 0.8 ** (1 / 3)) * (5 + 2 * 4) + 3, rtol=1e-10)
    # A survivor has had a Poisson number of shocks, whose mean is half its age.
    model = AgeReplacement(BirthShocks(exponential(1), 0.5), 15, 10, 0, lambda k, age: k + age)
    assert_allclose(model.marginal_cost([1, 1500]), [4, 2252.5], rtol=1e-9)
    assert model.optimality(1500).value == pytest.approx(2 * 2252.5 - 21 + 10, rel=1e-9)
    with pytest.raises(ConvergenceError, match="earlier time"):
        model.marginal_cost(1e20)


def test_the_limit_of_the_hazard_with_functions_of_the_level():
    same = BirthShocks(lambda k: erlang(2, 1), 0.5)
    assert_allclose(same.hazard([1, math.inf]), BirthShocks(erlang(2, 1), 0.5).hazard([1, 1e3]))
    assert BirthShocks(lambda k: exponential(1 + k), 0.5).hazard(math.inf) == pytest.approx(1)
    with pytest.raises(ModelError, match="alike"):
        BirthShocks(lambda k: exponential(1 + k % 2), 0.5).hazard(math.inf)
