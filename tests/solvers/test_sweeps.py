"""The packed and threaded sweeps, against SciPy's triangular solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve_triangular

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.classes import partition
from sparsemc.kernels.runtime import thread_pool
from sparsemc.solvers.linear.methods.gauss_seidel import GaussSeidel, by_distance
from sparsemc.solvers.linear.methods.rank_one import RankOne
from tests.chains import birth_death, independent


def rings(distinct=None):
    """Nine rings of three and one of five. Their odd cycles link states at equal distances."""
    ring = [sp.csr_array(np.roll(np.eye(k), 1, 1) + np.roll(np.eye(k), -1, 1)) for k in (3, 5)]
    matrix = sp.csr_array(independent(*[ring[0]] * 9, ring[1]))
    matrix.data = np.ceil(np.random.default_rng(0).random(matrix.nnz) * (distinct or 2.0**40))
    return parts_of(smc.CTMC.from_rates(matrix)).rates


def sorted_for_sweeps(rates, forward):
    return rates.among(by_distance(rates, np.arange(rates.n) == 7, forward=forward)[1:])


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(thread_pool.pool, "threads", 3)
    monkeypatch.setattr(thread_pool.pool, "resting_until", 0.0)


@pytest.mark.parametrize("distinct", [3, 1500, None])
@pytest.mark.parametrize("forward", [False, True])
def test_sweeps_solve_the_two_triangles(distinct, forward):
    rates = sorted_for_sweeps(rings(distinct), forward)
    sweeps, b = GaussSeidel(rates, forward=forward), np.cos(np.arange(rates.n))
    assert bool(sweeps.lower.bits) == bool(distinct)
    A = sp.csr_array(sp.diags_array(rates.exit) - (rates.matrix.T if forward else rates.matrix))
    upper, lower = sp.triu(A, format="csr"), sp.tril(A, format="csr")
    half = spsolve_triangular(upper, b, lower=False)
    np.testing.assert_allclose(sweeps(b), spsolve_triangular(lower, rates.exit * half), atol=1e-13)

    border = np.where(np.arange(rates.n) < 5, 2.0, 0.0)
    out, x = np.empty(rates.n), spsolve_triangular(lower, rates.exit * b)
    sweeps.split_step(RankOne(rates, border, forward=forward))(b, out)
    product = A @ x + (x.sum() * border if forward else border @ x)
    np.testing.assert_allclose(out, spsolve_triangular(upper, product, lower=False), atol=1e-9)


@pytest.mark.parametrize("odd", [0.0, np.inf, np.nan])
def test_the_table_takes_what_a_coarse_level_can_overflow_to(odd):
    rates = rings(3)
    rates.rows.data[:2] = odd
    upper = GaussSeidel(rates, forward=False).upper
    first = upper.entries[upper.indptr[0] : upper.indptr[1]]
    found = upper.table[first % 2**upper.bits if upper.bits else upper.indptr[0] + np.arange(3)]
    assert bool(upper.bits) != np.isnan(odd)
    assert np.array_equal(found, rates.rows.data[: found.size], equal_nan=True)


def test_threads_share_a_sweep_and_change_no_bit(monkeypatch):
    queues = [birth_death(np.ones(9), np.full(9, k)) for k in range(1, 6)]
    rates = sorted_for_sweeps(parts_of(smc.CTMC.from_rates(independent(*queues))).rates, False)
    sweeps, b = GaussSeidel(rates, forward=False), np.cos(np.arange(rates.n))
    sweeps.lower, sweeps.upper = (t._replace(shared=10**9) for t in (sweeps.lower, sweeps.upper))
    assert (sweeps.lower.after < np.arange(sweeps.lower.after.size)).any()
    together = [sweeps(b) for _ in range(20)]
    monkeypatch.setattr(thread_pool.pool, "threads", 1)
    assert np.array_equal(together, [sweeps(b)] * 20)


@pytest.mark.parametrize("forward", [False, True])
def test_arranging_for_sweeps_lets_no_neighbours_change_places(forward):
    rates = rings(3)
    target = np.arange(rates.n) == 7
    plain, arranged = rates.nearest_first(target), by_distance(rates, target, forward=forward)
    assert not np.array_equal(plain, arranged)
    assert np.array_equal(np.sort(arranged), np.arange(rates.n))
    entries = rates.matrix.tocoo()
    before, after = (np.argsort(order) for order in (plain, arranged))
    assert np.array_equal(*(place[entries.row] < place[entries.col] for place in (before, after)))


def test_layers_follow_the_distance_past_255():
    queues = [birth_death(np.ones(n), np.ones(n)) for n in (600, 50)]
    rates = parts_of(smc.CTMC.from_rates(independent(*queues))).rates
    order, layer = rates.layered(np.arange(rates.n) == 3)
    distance = dijkstra(rates.matrix.T, indices=3, unweighted=True)
    assert order.size == rates.n and (np.diff(distance[order]) >= 0).all()
    assert np.array_equal(layer, distance % 255 + 1)


@pytest.mark.parametrize(("load", "method"), [(0.4, "bicgstab"), (1.0, "multilevel")])
def test_sweeps_are_waited_for_only_where_they_follow_a_drift(load, method):
    queue = birth_death(np.full(219, load), np.ones(219))
    chain, law = smc.CTMC.from_rates(independent(queue, 2 * queue)), load ** np.arange(220)
    found = smc.long_run_reward(chain, np.arange(220**2) // 220, rtol=1e-6)
    assert abs(found.value - law @ np.arange(220) / law.sum()) <= found.error
    assert found.method == method


def test_a_transposition_in_parts_is_scipys(monkeypatch):
    monkeypatch.setattr("sparsemc.core.rates._WORK_PER_PART", 1000)
    rates = rings()
    found, expected = rates.columns, sp.csr_array(rates.matrix.T)
    assert all(map(np.array_equal, found, (expected.indptr, expected.indices, expected.data)))


@pytest.mark.parametrize(
    ("moves", "classes"),
    [
        ([(0, 1), (1, 2), (2, 0)], 1),
        ([(0, 2), (2, 1), (1, 0)], 1),
        ([(0, 1), (1, 0), (2, 0)], 2),
        ([(0, 1), (1, 0), (2, 3), (3, 2), (3, 0)], 2),
        ([(0, 1), (1, 2), (2, 1)], 2),
    ],
)
def test_the_quick_check_of_irreducibility_is_not_fooled(moves, classes):
    n = np.max(moves) + 1
    matrix = sp.csr_array((np.ones(len(moves)), np.transpose(moves)), shape=(n, n))
    assert partition(parts_of(smc.CTMC.from_rates(matrix)).rates).count == classes
