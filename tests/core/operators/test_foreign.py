"""Another tool's operator that works in single precision, or reuses its arrays."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats
from scipy.sparse.linalg import LinearOperator

import sparsemc as smc

N, RATE = 2100, 0.75


def births(n=N, rate=RATE):
    return sp.diags_array(np.full(n - 1, rate), offsets=1, format="csr")


def single(matrix, declared="f4", returned="f4"):
    def product(A):
        return lambda x: (A @ x.astype("f4")).astype(returned)

    matrix = matrix.astype("f4")
    operator = LinearOperator(matrix.shape, product(matrix), product(matrix.T), dtype=declared)
    operator.diagonal = matrix.diagonal
    return operator


@pytest.mark.parametrize("types", [("f4", "f4"), ("f8", "f4"), ("f4", "f8"), ("f8", "f8")])
@pytest.mark.parametrize("target", [3, 100])
def test_single_precision_has_an_honest_bound_even_below_its_range(types, target):
    chain = smc.CTMC.from_rates(single(births(), *types))
    found = smc.hitting_probability(chain, [target], within=5.0, rtol=1e-2, atol=0)
    assert found.proved
    assert abs(found.value - stats.poisson.sf(target - 1, 5 * RATE)) <= found.error


def test_single_precision_says_what_it_reached():
    chain = smc.CTMC.from_rates(single(births()))
    with pytest.raises(smc.ConvergenceError, match=r"error of 0\.0.* 1e-08 .*precision") as caught:
        smc.transient(chain, 5.0)
    found = caught.value.result
    assert np.abs(found.value - stats.poisson.pmf(range(N), 5 * RATE)).sum() <= found.error


def test_rates_that_overflow_single_precision_are_named():
    chain = smc.CTMC.from_rates(single(births(rate=1e30)))
    with pytest.raises(smc.ModelError, match="not finite in float32"):
        smc.transient(chain, 1e-28, rtol=0.1)


def test_a_law_in_single_precision():
    T = (births() - RATE * sp.eye_array(N)) * 0.4
    law = smc.PhaseType(np.eye(1, N, N - 4), single(T))
    truth = stats.gamma(4, scale=1 / 0.3)
    assert law.sf([1, 30]) == pytest.approx(truth.sf([1, 30]), rel=1e-4)
    assert law.hazard(np.inf) == pytest.approx(0.3, rel=1e-4)


@pytest.mark.parametrize("n", [40, N])
def test_an_operator_that_refills_its_output_and_spoils_its_input(n):
    R, out, kept = births(n), np.empty(n), [np.empty(n)]

    def refilled(values):
        out[:] = values
        return out

    def product(A):
        def matvec(x):
            refilled(A @ x)
            x[:] = kept.pop()[:] = np.nan
            kept.append(x)
            return out

        return matvec

    operator = LinearOperator(R.shape, product(R), product(R.T), dtype=float)
    operator.diagonal = lambda: refilled(0.0)
    truth = stats.poisson.pmf(range(n), 2 * RATE)
    for rates in (operator, smc.kron([[1.0]], operator), 0.5 * operator + 0.5 * operator):
        found = smc.transient(smc.CTMC.from_rates(rates), 2.0)
        assert np.abs(found.value - truth).sum() <= found.error
    assert smc.absorption_time(smc.CTMC.from_rates(operator)).value == pytest.approx((n - 1) / RATE)
