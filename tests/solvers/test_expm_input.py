"""``expm_multiply`` on every kind and scale of input, against mpmath and closed forms."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsemc as smc

FORMS = [np.asarray, sp.csr_array, aslinearoperator]
#: Copies of a small block along the diagonal: one for the dense route, many for the others.
COPIES = [1, 24]
WHOLE = np.array([[1, 1, 0], [0, 0, 1], [1, 0, 0]])
CHAIN = np.array([[-3.0, 2, 1], [0.5, -0.5, 0], [0, 4, -4]])


def check(found, block, b, copies, rtol=1e-12):
    with mpmath.workdps(40):
        exact = mpmath.expm(mpmath.matrix(block.tolist())) * mpmath.matrix(b.tolist())
        truth = np.tile([complex(x) for x in exact], copies)
    assert np.abs(found - truth).max() <= rtol * np.abs(truth).max() + 1e-323


@pytest.mark.parametrize("copies", COPIES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", "?BqfgFG")
def test_every_dtype(copies, form, dtype):
    A, b = form(np.kron(np.eye(copies), WHOLE).astype(dtype)), np.array([1, 0, 1])
    check(smc.expm_multiply(A, np.tile(b, copies).astype(dtype)), WHOLE, b, copies)


def test_other_containers():
    b = np.array([1, 0, 2])
    for B in (sp.coo_array(b), sp.dok_array(b[:, None]), b.astype(object), b.astype(np.float16)):
        found = smc.expm_multiply(WHOLE * Fraction(1, 2), B)
        assert found.shape == B.shape
        check(found.ravel(), WHOLE / 2, b, 1)


@pytest.mark.parametrize("copies", COPIES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("shift", "size"),
    [(10, 1e-308), (0, 1e-320), (-8, 1e308), (800, 1e-300), (-800, 1e300), (-730, 1e15), (-800, 1)],
)
def test_only_the_result_need_be_in_range(copies, form, shift, size):
    for block in (CHAIN + shift * np.eye(3), 1j * WHOLE + shift * np.eye(3)):
        b = size * np.array([1, -0.5, 0.25])
        found = smc.expm_multiply(form(np.kron(np.eye(copies), block)), np.tile(b, copies))
        check(found, block, b, copies, 1e-11)


@pytest.mark.parametrize("copies", COPIES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [2.0**-1000, -(2.0**-600), 2.0**600, 2.0**1000])
def test_any_unit_of_time(copies, form, unit):
    A, b = form(np.kron(np.eye(copies), CHAIN * unit)), np.array([1.0, -1, 1])
    check(smc.expm_multiply(A, np.tile(b, copies), t=1 / unit), CHAIN, b, copies)


@pytest.mark.parametrize("n", [6, 70])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("t", "size"), [(30, 1), (-30, 1), (300, 1e300), (-100, 1e-300)])
def test_alternating_signs_on_a_ring(n, form, t, size):
    turn, signs = np.roll(np.eye(n), 1, axis=1), (-1.0) ** np.arange(n)
    found = smc.expm_multiply(form(turn + turn.T - 2 * np.eye(n)), size * signs, t=t)
    assert found == pytest.approx(float(mpmath.exp(-4 * t) * size) * signs, rel=1e-11, abs=0)


def test_a_tiny_entry_that_outlasts_the_alternating_ones():
    rates, b = np.r_[np.full(70, -60.0), 0], np.r_[(-1.0) ** np.arange(70), 1e-18]
    found = smc.expm_multiply(sp.diags_array(rates), b)
    assert found == pytest.approx(np.exp(rates) * b, rel=1e-11, abs=0)


@pytest.mark.parametrize("copies", COPIES)
@pytest.mark.parametrize("b", [np.array([1.0, 0, -2]), np.array([1, 1j, 0])])
def test_an_operator_that_refills_its_output_and_spoils_its_input(copies, b):
    A, out, kept = np.kron(np.eye(copies), CHAIN), np.empty(3 * copies), []

    def matvec(x):
        np.dot(A, x, out=out)
        kept.append(x)
        for old in kept:
            old[:] = np.nan
        return out

    found = smc.expm_multiply(LinearOperator(A.shape, matvec, dtype=float), np.tile(b, copies))
    check(found, CHAIN, b, copies)


@pytest.mark.parametrize("copies", COPIES)
def test_operators_of_single_precision_or_a_wrong_dtype(copies):
    A, b = np.kron(np.eye(copies), CHAIN).astype("f4"), np.array([1e-60, 0, -2e-60])
    single = LinearOperator(A.shape, lambda x: A @ x.astype("f4"), dtype="f4")
    check(smc.expm_multiply(single, np.tile(b, copies)), CHAIN, b, copies, 1e-5)
    turning = LinearOperator(A.shape, lambda x: 1j * (A @ x), dtype=float)
    check(smc.expm_multiply(turning, np.tile(b, copies)), 1j * CHAIN, b, copies)


def test_an_operator_whose_product_is_not_finite():
    with pytest.raises(smc.ModelError, match="product with A holds nan"):
        smc.expm_multiply(LinearOperator((99, 99), lambda x: x * np.nan, dtype=float), np.ones(99))


@pytest.mark.parametrize("fastest", [1e12, 1e17, 1e300])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_rate_that_drowns_the_others_gets_a_warning(fastest, sign):
    A = sign * sp.diags_array(np.append(-fastest, np.ones(69)))
    with pytest.warns(UserWarning, match="correct digits"):
        smc.expm_multiply(A, np.ones(70), t=sign)


@pytest.mark.filterwarnings("error")
def test_the_dense_exponential_warns_only_where_it_loses_digits():
    found = smc.expm_multiply([[-1e30, 1e30], [0, 1]], [1, 1])
    assert found == pytest.approx([np.e, np.e], rel=1e-14)
    assert smc.expm_multiply(1e12 * CHAIN, np.ones(3), rtol=1e-2) == pytest.approx(1, rel=1e-2)
    for A in (1e12 * CHAIN, [[-1e300, 1e300, 0], [0, 1, 0], [0, 0, 1]]):
        with pytest.warns(UserWarning, match="correct digits"):
            smc.expm_multiply(A, np.ones(3))
