"""The choice among the transient methods: repeatable, listed, and held to a limit on products."""

import json
import math

import mpmath
import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.request import OverBudget, Request, at_most
from sparsemc.solvers.transient import plan
from sparsemc.solvers.transient.evolve import METHODS, evolve
from sparsemc.solvers.transient.methods import ball_squaring, shift_invert
from tests.chains import birth_death, ctmc, independent
from tests.kernels.test_jit import run

TWICE = """
import json, sys, numpy as np, scipy.sparse as sp, sparsemc as smc
from sparsemc.kernels.runtime import jit
def ask():
    for m, t in ((4, 300.0), (12, 5.0), (12, 400.0), (30, 50.0)):
        line = sp.diags_array([np.ones(m - 1), np.full(m - 1, 1.3)], offsets=[1, -1])
        chain = smc.CTMC.from_rates(sp.kronsum(line, 0.7 * line))
        for found in (smc.expected_reward(chain, np.arange(m * m), t), smc.transient(chain, t)):
            yield found.method, found.stats["products"], np.ravel(found.value).tolist()
fresh = list(ask())
assert "numba" not in sys.modules
jit.load_compiler()
print(json.dumps([fresh, list(ask())]))
"""


def test_a_loaded_compiler_changes_neither_method_nor_products():
    for fresh, warm in zip(*json.loads(run(TWICE)), strict=True):
        assert fresh[:2] == warm[:2]
        np.testing.assert_allclose(fresh[2], warm[2], rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_the_method_is_among_the_attempts(method):
    found = smc.transient(smc.CTMC([[-1, 1], [4, -4]]), 2.0, method=method)
    assert found.stats["attempts"] == [found.method]


def test_a_listed_method_is_tried_by_its_forecast_and_a_miss_falls_back(monkeypatch):
    useless = plan.Method(lambda problem, _: problem.unsolved("useless"), lambda *_: 0.0)
    monkeypatch.setitem(plan.METHODS, "useless", useless)
    found = smc.transient(smc.CTMC([[-1, 1], [4, -4]]), 0.2)
    assert found.stats["attempts"] == ["useless", "uniformization"]
    assert abs(found.value[1] - (1 - math.exp(-1)) / 5) <= found.error


def test_a_stiff_chain_gets_its_leading_digits():
    chain = ctmc(independent(*[birth_death([1e-3] * 3, [1.0] * 3)] * 5))
    found = smc.hitting_probability(chain, [chain.n_states - 1], within=1e9)
    # Each of the five parts can be the last to fail. The chain then almost always backs off, so
    # the rate of first hits is the long-run flow into the corner, to a few parts in a thousand.
    flow = 5 * (1e-9 / (1 + 1e-3 + 1e-6 + 1e-9)) ** 5
    assert found.value == pytest.approx(1e9 * flow, rel=2e-3, abs=0)
    assert found.proved and found.error <= 1e-4 * found.value


@pytest.mark.parametrize(
    ("method", "module", "first_step"),
    [("squaring", ball_squaring, "_augmented"), ("shift-invert", shift_invert, "factor_lu")],
)
def test_dense_work_beyond_the_limit_is_not_begun(method, module, first_step, monkeypatch):
    rates = parts_of(ctmc(independent(*[birth_death([1], [2])] * 9))).rates
    monkeypatch.setattr(module, first_step, lambda *_, **__: pytest.fail("It was begun."))
    with at_most(50), pytest.raises(OverBudget):
        evolve(rates, np.eye(rates.n)[0], [1e6], Request(method=method))


@pytest.mark.parametrize("height", [1e60, -1e200, 1.7e308])
@pytest.mark.parametrize("t", [760.0, 1000.0, 1400.0, 2000.0, 4000.0])
def test_the_bound_on_a_reward_that_has_died_out(height, t):
    """The reward is on the second of two stages in a row, behind a state that is never entered."""
    chain = smc.CTMC.from_rates(np.diag([1e-9, 1.0, 1.0], 1), initial=1)
    try:
        found = smc.expected_reward(chain, [height, 0, height, 0], t, atol=0)
    except smc.ConvergenceError as missed:
        found = missed.result
        assert t < 4000
    assert abs(found.value - mpmath.mpf(height) * t * mpmath.exp(-t)) <= found.error
