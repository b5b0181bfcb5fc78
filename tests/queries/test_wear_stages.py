"""Quasi-stationary laws of many classes in a row, against recurrences in high precision."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc


def in_a_row(inner, wear):
    """Stage ``k`` moves within itself by ``inner[k]``, and on to the next by ``wear[k]``."""
    stages, size = wear.shape
    n = stages * size
    onward = (wear.ravel(), (np.arange(n), np.minimum(np.arange(n) + size, n)))
    return sp.csr_array(sp.block_diag([*inner, [[0]]]) + sp.coo_array(onward, shape=(n + 1, n + 1)))


def exact_law(inner, wear):
    stages, size = wear.shape

    def block(k):
        A = -mpmath.matrix(inner[k].tolist())
        for i in range(size):
            A[i, i] = mpmath.fsum([*inner[k, i], wear[k, i]])
        return A.T

    blocks = np.eye(size) * (inner.sum(axis=2) + wear)[:, None] - inner
    slowest = int(np.linalg.eigvals(blocks).real.min(axis=1).argmin())
    with mpmath.workdps(50):
        values, vectors = mpmath.eig(block(slowest))
        at = min(range(size), key=lambda i: values[i].real)
        rate, parts = values[at].real, [vectors[:, at].apply(abs)]
        for k in range(slowest + 1, stages):
            inflow = mpmath.matrix([x * w for x, w in zip(parts[-1], wear[k - 1], strict=True)])
            parts.append(mpmath.lu_solve(block(k) - rate * mpmath.eye(size), inflow))
        total = mpmath.fsum(x for part in parts for x in part)
        law = [float(x / total) for part in parts for x in part]
    return np.r_[np.zeros(slowest * size), law, 0.0], float(rate)


def check(inner, wear, discrete=False, **keywords):
    R = in_a_row(inner, wear)
    chain = smc.CTMC.from_rates(R)
    if discrete:
        chain = smc.DTMC(R / 64 + sp.diags_array(1 - R.sum(axis=1) / 64))
    found, (truth, rate) = smc.quasi_stationary(chain, **keywords), exact_law(inner, wear)
    assert found.proved
    assert np.abs(found.value - truth).sum() <= found.error <= 1e-8
    rate = -np.log1p(-rate / 64) if discrete else rate
    assert found.stats["decay_rate"] == pytest.approx(rate, rel=1e-10)
    return found.value, truth


def random_stages(seed, stages, size):
    rng = np.random.default_rng(seed)
    return rng.random((stages, size, size)) * (1 - np.eye(size)), 1 + rng.random((stages, size))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("stages", "size"), [(60, 1), (3000, 1), (700, 2), (100, 5)])
def test_random_stages(stages, size, discrete):
    check(*random_stages(0, stages, size), discrete)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(1, 3), st.integers(-4, 6))
def test_stages_that_mix_fast_or_slowly_have_each_entry_right(seed, stages, size, decade):
    inner, wear = random_stages(seed, stages, size)
    value, truth = check(inner * 10.0**decade, wear, atol=0)
    assert value == pytest.approx(truth, rel=1e-8, abs=1e-300)


@pytest.mark.parametrize("step", [1e-9, 1e-3, -1e-4, 10.0])
def test_wear_that_changes_steadily(step):
    wear = 1 + step * np.arange(1500.0)[:, None]
    value, truth = check(np.zeros((1500, 1, 1)), wear, atol=0)
    assert value == pytest.approx(truth, rel=1e-8, abs=1e-300)


def test_stages_that_wear_only_while_they_run():
    inner, wear = random_stages(1, 600, 2)
    check(inner, wear * [1, 0])


def test_equal_classes_in_a_row_put_the_law_on_the_last():
    inner, wear = (np.repeat(part, 2000, axis=0) for part in random_stages(2, 1, 2))
    found = smc.quasi_stationary(smc.CTMC.from_rates(in_a_row(inner, wear)))
    assert found.value[-3:] == pytest.approx(exact_law(inner[:1], wear[:1])[0], rel=1e-8)


def test_two_equal_lines_of_stages_share_the_law_by_their_start():
    inner, wear = np.zeros((400, 1, 1)), 1 + 1e-2 * np.random.default_rng(3).random((400, 1))
    wear[0] = 1
    line, start = in_a_row(inner, wear), np.eye(1, 401)[0]
    chain = smc.CTMC.from_rates(sp.block_diag([line, line]), initial=np.kron([0.25, 0.75], start))
    found, truth = smc.quasi_stationary(chain), np.kron([0.25, 0.75], exact_law(inner, wear)[0])
    assert np.abs(found.value - truth).sum() <= found.error <= 1e-8
    assert not found.proved
