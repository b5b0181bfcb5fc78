"""Operators against the dense matrices of the same descriptions."""

import pickle
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, gmres

import sparsemc as smc
from sparsemc.core.operators import as_rates, fusion, products
from sparsemc.kernels import modes
from sparsemc.kernels.runtime import thread_pool
from tests.core.operators.trees import SHOCK, WEAR, foreign, plant, random_tree


@pytest.fixture(scope="module")
def compiled():
    return [kernel.compiled for kernel in (modes.stream, modes.stream_twofold, modes.tiles)]


def vary_thresholds(patch, rng):
    """Send small trees down the paths of large ones."""
    patch.setattr(fusion, "TILE_ROWS", int(rng.choice([1, 4, 9, 256])))
    patch.setattr(fusion, "_FEW_ENTRIES", int(rng.choice([0, 4096])))
    patch.setattr(products, "_SCIPY_WORK", int(rng.choice([0, 0, 10**9])))
    patch.setattr(products, "_LONGEST_SUM", int(rng.choice([3, 256])))
    patch.setattr(products, "_STREAM_FIBERS", int(rng.choice([2, 32])))


@settings(max_examples=200)
@given(st.integers(0, 2**32 - 1))
def test_nested_operators_equal_their_dense_matrices(compiled, seed):
    rng = np.random.default_rng(seed)
    rows, columns = (int(n) for n in rng.choice([1, 6, 8, 24, 72, 240], 2))
    with pytest.MonkeyPatch.context() as patch:
        vary_thresholds(patch, rng)
        A, dense = random_tree(rng, rows, columns, int(rng.integers(1, 4)))
        x, Y = rng.integers(-5, 5, columns), rng.integers(-5, 5, (3, rows))
        assert np.array_equal(A @ x, dense @ x)
        assert np.array_equal(Y @ A, Y @ dense)
        assert np.array_equal(A.tocsr().toarray(), dense)
        assert np.array_equal(A.diagonal(), dense.diagonal())


@settings(max_examples=300)
@given(st.integers(0, 2**32 - 1))
def test_rates_are_the_entries_off_the_diagonal(compiled, matrix_free, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 6, 12, 24, 36, 72, 240]))
    with pytest.MonkeyPatch.context() as patch:
        vary_thresholds(patch, rng)
        A, dense = random_tree(rng, n, n, int(rng.integers(1, 5)))
        rates, loops = as_rates(A)
        R, x = dense - np.diag(dense.diagonal()), rng.integers(-5, 5, n) * 1.0
        assert np.array_equal(loops, dense.diagonal())
        assert np.array_equal(rates.exit, R.sum(axis=1))
        stored = as_rates(A)[0].assembled()
        assert np.array_equal(stored.matrix.toarray(), R)
        sources, through, keep = rng.random((3, n)) < [[0.05], [0.7], [0.8]]
        for forward, M in ((False, R), (True, R.T)):
            assert np.array_equal(rates.flow(x, forward=forward), M @ x)
            residual = rates.residual(x, x, 0 * x, forward=forward)[0]
            assert np.array_equal(residual, x + M @ x - rates.exit * x)
            for passable in (None, through):
                found, wanted = (
                    r.reachable(sources, forward=forward, through=passable) for r in (rates, stored)
                )
                assert np.array_equal(found, wanted)
            found, wanted = (
                part.rates.reachable(part.take(sources), forward=forward)
                for part in (rates.restrict(keep), stored.restrict(keep))
            )
            assert np.array_equal(found[keep], wanted)


@pytest.mark.parametrize("sizes", [(5, 9, 9), (2, 41), (40, 3)])
def test_interpreted_kernels_agree(monkeypatch, matrix_free, sizes):
    monkeypatch.setattr(products, "_SCIPY_WORK", 0)
    monkeypatch.setattr(fusion, "TILE_ROWS", 9)
    monkeypatch.setattr(thread_pool.Kernel, "sized", lambda kernel, work: kernel._interpret)
    rng = np.random.default_rng(1)
    factors = [rng.integers(0, 3, (n, n)) for n in sizes]
    dense = reduce(np.kron, factors)
    x = rng.integers(-5, 5, len(dense)) * 1.0
    flow = as_rates(smc.kron(*factors))[0].flow(x, forward=False)
    assert np.array_equal(flow, dense @ x - dense.diagonal() * x)


def test_a_large_product_is_the_same_on_any_number_of_threads(monkeypatch, compiled):
    rates, rng = as_rates(plant(12))[0], np.random.default_rng(0)
    laws = rng.random((12, 3))
    x = reduce(np.kron, laws)
    wanted = 0.25 * (reduce(np.kron, laws @ SHOCK) - reduce(np.kron, laws * SHOCK.diagonal()))
    for k in range(12):
        wanted += reduce(np.kron, [*laws[:k], laws[k] @ WEAR, *laws[k + 1 :]])
    flows = []
    for threads in (1, 3):
        monkeypatch.setattr(thread_pool.pool, "threads", threads)
        monkeypatch.setattr(thread_pool.pool, "resting_until", 0.0)
        flows.append(rates.flow(x, forward=True))
    assert np.array_equal(*flows)
    assert np.allclose(flows[0], wanted, rtol=1e-12, atol=0)


def test_identities_cost_nothing():
    A = smc.kron(sp.eye_array(1000), WEAR, np.eye(50), [[1]])
    assert products.multiplications(A._fused) == 3 * 1000 * 50


def test_arithmetic():
    A, a = smc.kron(WEAR, SHOCK), np.kron(WEAR, SHOCK)
    for found, wanted in [
        (sum([A, A.T, A.H]), a + 2 * a.T),
        (np.float64(2) * A - A / 4, 1.75 * a),
        (-A * 3 + a, -2 * a),
        (a + A, 2 * a),
        (sp.csr_array(a) - 2 * A, -a),
        (sp.csr_matrix(a) + A, 2 * a),
        (A + foreign(a), 2 * a),
        (0 * A, 0 * a),
    ]:
        assert isinstance(found, LinearOperator)
        assert np.allclose(found.tocsr().toarray(), wanted)
    z = np.arange(9) * (1 + 2j)
    assert np.allclose(A @ z, a @ z) and np.allclose(A.rmatvec(z), a.T @ z)
    assert np.allclose((A @ A) @ z, a @ a @ z)
    assert A.matvec(np.ones((9, 1))).shape == (9, 1)
    assert np.allclose(gmres(A + np.eye(9), np.ones(9))[0], np.linalg.solve(a + np.eye(9), [1] * 9))


def test_operators_pickle_and_keep_copies():
    factor = sp.csr_array(([1.0, 2.0, 0.0], [1, 1, 0], [0, 2, 3]), shape=(2, 2))
    A = smc.blocks({(0, 0): smc.kronsum(factor, factor), (0, 1): smc.low_rank(np.ones(4), [1, 2])})
    assert factor.data.tolist() == [1, 2, 0]
    wanted = A.tocsr().toarray()
    factor.data[:] = 7
    A.tocsr().data[:] = 7
    assert np.array_equal(pickle.loads(pickle.dumps(A)) @ np.eye(6), wanted)
    assert wanted[0].tolist() == [0, 3, 3, 0, 1, 2]


def test_the_grid_of_blocks():
    assert smc.blocks({(0, 1): np.ones((2, 3))}).shape == (5, 5)
    assert smc.blocks([[np.ones((2, 2)), np.ones((2, 3))]]).shape == (2, 5)
    assert smc.blocks({(0, 0): np.ones((2, 3)), (1, 0): np.ones((4, 3))}).shape == (6, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smc.kron(), "no factor"),
        (lambda: smc.kron([WEAR, WEAR]), r"kron\(\*factors\)"),
        (lambda: smc.kron(WEAR, [1, 2]), r"Factor 1 of kron has shape \(2,\)"),
        (lambda: smc.kron(WEAR, "a"), "Factor 1 of kron"),
        (lambda: smc.kron(WEAR * 1j), "Factor 0 of kron has entries of type complex"),
        (lambda: smc.kron(WEAR, [[0, np.nan]]), "Factor 1 of kron has nan in row 0, column 1"),
        (lambda: smc.kronsum(WEAR, np.ones((2, 3))), r"Factor 1 of kronsum has shape \(2, 3\)"),
        (lambda: plant(2) + plant(3), r"\(9, 9\) and \(27, 27\)"),
        (lambda: plant(2) + 1, "The number 1"),
        (lambda: np.inf * plant(2), "scaled by inf"),
        (lambda: plant(2) / 0, "divided by 0"),
        (lambda: smc.low_rank(np.ones((4, 2)), np.ones((4, 2))), "a row for each column of U"),
        (lambda: smc.blocks({}), "no block"),
        (lambda: smc.blocks(WEAR), "Give a dict"),
        (lambda: smc.blocks({(0, -1): WEAR}), r"key \(0, -1\)"),
        (lambda: smc.blocks({(0, 0): WEAR, (0, 1): plant(2)}), r"Block \(0, 1\) has shape \(9, 9"),
        (lambda: smc.blocks({(0, 0): WEAR, (10**12, 10**12): WEAR}), "Block row 1 holds no block"),
        (lambda: smc.blocks([[WEAR, None], [WEAR]]), "Block row 1 has 1 blocks"),
        (lambda: plant(20).tocsr(), "3,486,784,401 by 3,486,784,401 with up to .* entries.* GB"),
        (lambda: plant(50).diagonal(), "717,897,987,691,852,588,770,249 states"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(smc.ModelError, match=message):
        make()
