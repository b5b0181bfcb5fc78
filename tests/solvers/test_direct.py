"""The direct methods, with and without scikit-sparse."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.solvers.linear.methods import gth, ordering
from tests.chains import ctmc, independent
from tests.queries.test_long_run import assert_near, geometric, queue

GRID = ctmc(independent(queue(60, 1, 1.25), queue(60, 2, 1)))
GRID_LAW = np.kron(geometric(60, 0.8), geometric(60, 2))


@pytest.fixture
def without_cholmod(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)


@pytest.mark.backend
def test_reversible_chains_go_through_cholmod():
    pytest.importorskip("sksparse.cholmod")
    found = smc.stationary(GRID, method="cholesky")
    assert found.method == "cholesky"
    assert_near(found, GRID_LAW, 1e-8)
    slow = ctmc(independent(queue(12, 1e-9, 1e-9), queue(10, 1e-5, 1e-5), queue(10, 1, 1)))
    found = smc.long_run_reward(slow, np.arange(1200))
    assert found.method == "cholesky"
    assert_near(found, 599.5, 1e-8)


@pytest.mark.backend
def test_cholesky_refuses_a_chain_that_is_not_reversible():
    pytest.importorskip("sksparse.cholmod")
    lopsided = np.ones((4, 4)) + np.roll(np.eye(4), 1, axis=1) * [1, 1, 1, 2] + np.eye(4, k=-2)
    with pytest.raises(smc.ModelError, match="reversible"):
        smc.stationary(ctmc(lopsided), method="cholesky")


@pytest.mark.parametrize("method", ["auto", "lu", "gth"])
def test_everything_works_without_cholmod(without_cholmod, method):
    assert_near(smc.stationary(GRID, method=method), GRID_LAW, 1e-8)


def test_cholesky_without_cholmod_says_how_to_get_it(without_cholmod):
    with pytest.raises(smc.ModelError, match=r"pip install .*suitesparse"):
        smc.stationary(GRID, method="cholesky")


def test_the_predicted_fill_is_that_of_the_factor(without_cholmod):
    rates = parts_of(ctmc(independent(queue(12, 1, 1), queue(12, 1, 1)))).rates
    plan = ordering.plan_elimination(rates, None, 1e9)
    matrix = np.diag(rates.exit + 1) - rates.matrix.toarray()
    factor = np.linalg.cholesky(matrix[np.ix_(plan.order, plan.order)])
    assert plan.entries == 2 * np.count_nonzero(factor) - 144
    assert plan.entries < 0.7 * (2 * np.count_nonzero(np.linalg.cholesky(matrix)) - 144)


def test_a_forced_method_that_cannot_finish_is_refused(monkeypatch):
    monkeypatch.setattr(gth, "MOST_STEPS", 1e5)
    scrambled = sp.random_array((3000, 3000), density=2e-3, rng=1) + queue(3000, 1, 1)
    with pytest.raises(smc.ModelError, match="fill in too much"):
        smc.stationary(ctmc(scrambled), method="gth")
