"""The choice of a linear method, and the prepared solve."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rates import MaskedRates
from sparsemc.core.request import OverBudget, Request, at_most
from sparsemc.solvers.linear import inverse, plan
from sparsemc.solvers.linear import system as prepared
from sparsemc.solvers.linear.goal import Goal
from sparsemc.solvers.linear.methods import gth, ordering
from sparsemc.solvers.linear.pinned import Pinned
from sparsemc.solvers.linear.system import System
from tests.chains import ctmc, independent
from tests.queries.test_long_run import queue


def grid(m, down=1.3):
    """Two queues, with diagonal jumps that make the chain irreversible."""
    diagonal = sp.kron(sp.eye_array(m, k=1), sp.eye_array(m, k=-1))
    return independent(queue(m, 1, down), queue(m, 0.7, 0.7 * down)) + 0.1 * diagonal


def stages(count, m):
    """So many grids in a row, each a class."""
    return sp.kron(sp.eye_array(count), grid(m, 0.95)) + 0.05 * sp.eye_array(count * m * m, k=m * m)


def leaking(matrix, target=-1):
    rates = parts_of(ctmc(matrix)).rates
    return rates.restrict(np.arange(rates.n) != target % rates.n).rates


def assert_solves(found, rates, b, *, forward):
    moves = rates.matrix.astype(np.longdouble)
    matrix = sp.diags_array(moves.sum(axis=1) + rates.leak) - moves
    matrix = sp.csc_array(matrix.T if forward else matrix)
    factors, truth = splu(matrix.astype(float)), np.zeros(rates.n, np.longdouble)
    for _ in range(3):
        truth += factors.solve((b - matrix @ truth).astype(float))
    assert (found.error <= 1e-8 * found.scale + 1e-15).all()
    assert (np.abs(found.x - truth) <= found.error + 1e-10 * found.scale).all()


@pytest.fixture
def set_ups(monkeypatch):
    """Counts whatever is dear to make."""
    counts = Counter()

    def counted(name, function):
        def call(*args, **kwargs):
            made = function(*args, **kwargs)
            counts[name] += made is not None
            return made

        return call

    for name, factor in plan.FACTORISATIONS.items():
        monkeypatch.setitem(plan.FACTORISATIONS, name, counted(name, factor))
    prepare, *costs = plan.PRECONDITIONERS["multilevel"]
    monkeypatch.setitem(
        plan.PRECONDITIONERS, "multilevel", (counted("multilevel", prepare), *costs)
    )
    monkeypatch.setattr(plan, "GaussSeidel", counted("sweeps", plan.GaussSeidel))
    monkeypatch.setattr(gth, "_factor", counted("gth", gth._factor))
    monkeypatch.setattr(ordering, "plan_elimination", counted("order", ordering.plan_elimination))
    monkeypatch.setattr(prepared, "Regeneration", counted("cut", prepared.Regeneration))
    return counts


@pytest.mark.parametrize(
    ("matrix", "target", "method", "expected"),
    [
        (grid(9), 0, "auto", {"gth": 1}),
        (grid(40), 0, "auto", {"lu": 1}),
        (grid(50), 0, "lu", {"order": 1, "lu": 1}),
        (grid(50), 0, "gth", {"order": 1, "gth": 1}),
        (grid(50), 0, "bicgstab", {"sweeps": 2}),
        (grid(50), 0, "multilevel", {"sweeps": 2, "multilevel": 2}),
        (grid(50, 1.12), -1, "lu", {"cut": 1, "order": 1, "lu": 1}),
        (stages(2, 40), -1, "auto", {"lu": 2}),
    ],
)
def test_one_set_up_serves_many_solves_in_both_directions(
    set_ups, matrix, target, method, expected
):
    rates, rng = leaking(matrix, target), np.random.default_rng(0)
    system = System(rates, Request(method=method))
    for transposed in [False, True, False, True]:
        b = rng.random(rates.n) - 0.2
        assert_solves(system.solve(b, transposed=transposed), rates, b, forward=transposed)
    assert +set_ups == expected


def test_the_transpose_of_a_system_of_rows_has_columns():
    rates = leaking(grid(9), 0)
    system, b = System(rates, Request(), forward=True), np.arange(80.0)
    assert_solves(system.solve(b), rates, b, forward=True)
    assert_solves(system.solve(b, transposed=True), rates, b, forward=False)


@pytest.mark.backend
def test_a_cholesky_factor_serves_both_directions(set_ups):
    pytest.importorskip("sksparse.cholmod")
    rates = leaking(independent(queue(30, 1, 1.3), queue(30, 1, 1.1)), 0)
    system, b = System(rates, Request(method="cholesky")), np.ones(rates.n)
    for transposed in [False, True]:
        assert_solves(system.solve(b, transposed=transposed), rates, b, forward=transposed)
    assert set_ups == {"cholesky": 1}


def test_factors_that_end_a_stall_serve_the_transpose_at_once(set_ups, monkeypatch):
    monkeypatch.setattr(plan, "_first_stall_limit", lambda sweeps: plan.StallLimit(1, 1))
    monkeypatch.setattr(plan, "_LOW_FILL", 1e9)
    rates, request = leaking(grid(70), 0), Request()
    system, b = System(rates, request), np.ones(rates.n)
    for transposed in [False, True]:
        assert_solves(system.solve(b, transposed=transposed), rates, b, forward=transposed)
    assert request.stats["attempts"] == ["bicgstab", "lu"]
    assert +set_ups == {"sweeps": 1, "order": 1, "lu": 1}


@pytest.mark.parametrize("forward", [False, True])
def test_an_operator_whose_iteration_fails_is_assembled(monkeypatch, forward):
    class Operator(MaskedRates):
        def assembled(self):
            return rates

    rates = leaking(grid(9), 0)
    monkeypatch.setattr(inverse, "bicgstab", lambda *args: (None, False))
    request, b = Request(), np.arange(80.0)
    system = System(Operator(rates, np.ones(80, bool)), request, forward=forward)
    for transposed in [False, True]:
        found = system.solve(b, transposed=transposed)
        assert_solves(found, rates, b, forward=forward != transposed)
    assert request.stats["attempts"] == ["bicgstab", "gth"]


def test_a_warm_start_saves_iterations():
    rates, request = leaking(grid(50), 0), Request(method="bicgstab")
    system, b = System(rates, request), np.ones(rates.n)
    first = system.solve(b)
    cold = request.stats["iterations"]
    assert_solves(system.solve(b, guess=first.x), rates, b, forward=False)
    assert request.stats["iterations"] == cold
    nearby = b * (1 + 1e-6 * np.random.default_rng(0).random(rates.n))
    assert_solves(system.solve(nearby, guess=first.x), rates, nearby, forward=False)
    assert request.stats["iterations"] - cold < cold


def test_a_bad_guess_does_no_harm():
    rates = leaking(grid(50), 0)
    b, guess = np.ones(rates.n), np.full(rates.n, -1e6)
    found = System(rates, Request(method="bicgstab")).solve(b, Goal(1e-8, 0.0), guess)
    assert_solves(found, rates, b, forward=False)


def test_a_small_chain_is_factored_even_after_a_large_one_was_swept():
    assert smc.absorption_time(ctmc(grid(90)), [90]).stats["attempts"][0] == "bicgstab"
    for _ in range(6):
        assert smc.absorption_time(ctmc(grid(40)), [40]).stats["attempts"] == ["lu"]


def test_a_small_chain_does_not_load_the_compiler():
    code = (
        "import sys, scipy.sparse as sp, sparsemc as smc\n"
        "line = sp.diags_array([[1.0] * 39, [1.3] * 39], offsets=[1, -1])\n"
        "chain = smc.CTMC.from_rates(sp.kronsum(line, line))\n"
        "smc.absorption_time(chain, [40]), smc.stationary(chain)\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_small_classes_of_a_large_chain_are_swept():
    found = smc.absorption_time(ctmc(stages(4, 40)), np.arange(6400) >= 4800)
    assert found.stats["attempts"][0] == "bicgstab"


@pytest.mark.parametrize("method", ["lu", "gth", "multilevel"])
def test_a_set_up_beyond_the_budget_is_not_begun(set_ups, method):
    rates = leaking(grid(50), 0)
    with at_most(100), pytest.raises(OverBudget):
        System(rates, Request(method=method)).solve(np.ones(rates.n))
    assert set(set_ups) <= {"sweeps"}


def test_multilevel_cycles_count_against_the_budget():
    rates, request = leaking(grid(50), 0), Request(method="multilevel")
    System(rates, request).solve(np.ones(rates.n))
    with at_most(150 + 2 * request.stats["products"]), pytest.raises(OverBudget):
        System(rates, Request(method="multilevel")).solve(np.ones(rates.n))


def test_a_new_solver_is_one_line(monkeypatch):
    def dense(rates, order):
        matrix = np.diag(rates.exit) - rates.matrix.toarray()
        return lambda b, forward: np.linalg.solve(matrix.T if forward else matrix, b)

    monkeypatch.setitem(plan.FACTORISATIONS, "dense", dense)
    rates, b = leaking(grid(9), 0), np.ones(80)
    found = System(rates, Request(method="dense")).solve(b)
    assert found.method == "dense"
    assert_solves(found, rates, b, forward=False)


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize("method", ["auto", "bicgstab"])
def test_the_border_holds_the_rates_out_of_the_pinned_state(method, forward):
    rates = parts_of(ctmc(grid(40))).rates
    pinned = Pinned(rates, np.arange(1600) == 777, Request(method=method), forward=forward)
    row = rates.matrix.toarray()[777]
    assert np.array_equal(pinned.rest.put(pinned.border, np.zeros(1600)), row)
