"""What the solvers' proofs take from an operator's rates, against rational arithmetic."""

import pickle
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsemc as smc
from sparsemc.core import memory
from sparsemc.core.chain import parts_of
from sparsemc.core.operators import as_leaking, as_rates, as_steps, fusion
from sparsemc.core.operators.structured_rates import StructuredRates
from sparsemc.core.rates import SparseRates
from tests.core.operators.trees import SHOCK, WEAR, exact, foreign, plant


def stiff_model(rng):
    """An operator with rates over 30 orders of magnitude and huge self-loops, and its exact R."""

    def entries(*shape):
        return (rng.random(shape) < 0.7) * 10.0 ** rng.uniform(-12, 0, shape)

    own, common = ([entries(n, n) + 1e3 * np.eye(n) for n in (2, 3, 4)] for _ in range(2))
    u, v = entries(24), entries(24)
    operator = smc.kronsum(*own) + 0.3 * smc.kron(*common) + smc.low_rank(u, v)
    R = Fraction(0.3) * reduce(np.kron, map(exact, common)) + np.outer(exact(u), exact(v))
    for k in range(3):
        R += reduce(np.kron, [exact(m if j == k else np.eye(len(m))) for j, m in enumerate(own)])
    np.fill_diagonal(R, 0)
    return operator, R


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 4, 256]), st.booleans())
def test_rounding_bounds_hold(matrix_free, seed, tile, forward):
    rng = np.random.default_rng(seed)
    operator, R = stiff_model(rng)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fusion, "TILE_ROWS", tile)
        patch.setattr(fusion, "_FEW_ENTRIES", 0)
        rates, out = as_rates(operator)[0], np.empty(24)
        x, diagonal = rng.normal(size=(2, 24)) * 10.0 ** rng.uniform(-20, 0, (2, 24))
        rates.combine(x, 0.7, diagonal, out, forward=forward)
    assert (abs(exact(rates.exit) - R.sum(1)) <= rates.exit_rounding * R.sum(1)).all()
    M, own = Fraction(0.7) * (R.T if forward else R), exact(diagonal) * exact(x)
    size = M @ abs(exact(x)) + abs(own)
    assert (abs(exact(out) - M @ exact(x) - own) <= rates.rounding(forward=forward) * size).all()
    assert rates.rounding(forward=forward) < 1e-13


@given(st.integers(0, 2**32 - 1), st.booleans())
def test_residuals_have_twice_the_precision(matrix_free, seed, forward):
    rng = np.random.default_rng(seed)
    factors = rng.random((3, 3, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fusion, "TILE_ROWS", 3)
        rates = as_rates(smc.kron(*factors))[0]
        R = reduce(np.kron, map(exact, factors))
        Q = (R.T if forward else R) - np.diag(R.sum(axis=1))
        high = 1e6 + rng.random(27)
        low = high * rng.uniform(-1e-16, 1e-16, 27)
        change = Q @ (exact(high) + exact(low))
        b = -change.astype(float)
        value, slack = rates.residual(b, high, low, forward=forward)
    assert (abs(exact(value) - exact(b) - change) <= slack).all()
    assert slack.max() < 1e-19


def test_self_loops_leave_small_rates_and_zeros_alone(matrix_free):
    rates, loops = as_rates(smc.kron(*[[[1, 1e-30], [0, 1]]] * 12))
    assert rates.exit[0] == pytest.approx(12e-30, rel=1e-14, abs=0)
    assert rates.exit[-1] == 0 and (loops == 1).all()
    assert rates.flow(np.ones(rates.n), forward=True)[0] == 0


def test_a_search_does_not_underflow(matrix_free):
    step = sp.csr_array(([1e-200], ([0], [1])), shape=(300, 300))
    rates = as_rates(smc.kron(step, step))[0]
    found = rates.reachable(np.arange(rates.n) == 0, forward=True)
    assert np.flatnonzero(found).tolist() == [0, 301]


@pytest.mark.parametrize("link", [smc.low_rank, lambda u, v: smc.kron(u[:, None], v[None])])
def test_a_dense_link_stays_factored(link):
    n = 100_000
    u, v = np.linspace(1, 2, n), np.full(n, 1e-25)
    v[7] = 1.0
    rates, loops = as_rates(link(u, v))
    assert rates.work < 20 * n and rates.rounding(forward=True) < 1e-12
    assert rates.exit[7] == pytest.approx(u[7] * (n - 1) * 1e-25, rel=1e-13, abs=0)
    assert np.array_equal(loops, u * v)


def test_the_faster_form_is_chosen(monkeypatch):
    assert isinstance(as_rates(plant(4))[0], SparseRates)
    assert isinstance(as_rates(plant(10))[0], StructuredRates)
    step = sp.eye_array(600, k=1)
    assert isinstance(as_rates(smc.kron(step, step))[0], SparseRates)
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    assert isinstance(as_rates(smc.kron(step, step))[0], StructuredRates)


def test_a_solve_that_cannot_fit_is_refused(monkeypatch):
    chain = smc.CTMC.from_rates(smc.kronsum(*[WEAR] * 12))
    monkeypatch.setattr(memory, "available_bytes", lambda: 7e7)
    with pytest.raises(smc.ModelError, match="linear solve on a chain of 531,441 states needs"):
        smc.long_run_reward(chain, np.arange(3**12))


def test_negative_numbers_may_cancel(matrix_free):
    Q = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(300, 300))
    step = smc.kron(sp.eye_array(300)) + smc.kron(sp.eye_array(300), [[1]]) / 2 + Q
    for A in (
        smc.kron(step, step) - sp.eye_array(90_000),
        smc.kronsum(Q, Q) - smc.kron(Q, sp.eye_array(300)),
        smc.kron(-WEAR, -sp.eye_array(300, k=1)),
    ):
        wanted = parts_of(smc.CTMC.from_rates(A.tocsr())).rates
        rates, first = as_rates(A)[0], np.arange(A.shape[0]) == 0
        assert np.allclose(rates.exit, wanted.exit)
        assert np.array_equal(*(r.reachable(first, forward=True) for r in (rates, wanted)))


def test_rates_pickle_small():
    chain = smc.CTMC.from_rates(plant(10))
    stored = pickle.dumps(parts_of(chain).rates)
    assert len(stored) < 8 * chain.n_states
    assert np.array_equal(pickle.loads(stored).exit, parts_of(chain).rates.exit)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_steps_sum_to_one(matrix_free, dtype):
    factor = np.array([[0.1, 0.7, 0.2], [1 / 3, 0, 2 / 3], [1e-20, 0, 1]], dtype)
    rates, loops = as_steps(smc.kron(*[factor] * 6))
    assert np.abs(rates.exit + loops - 1).max() <= 4 * 2**-53 and loops.min() == 0
    assert rates.exit[-1] == pytest.approx(6e-20, rel=1e-6, abs=0)
    flow = rates.flow(np.ones(rates.n), forward=False)
    assert np.allclose(flow, rates.exit, rtol=rates.exit_rounding, atol=0)
    assert rates.exit_rounding < 1e-12


@pytest.mark.parametrize("free", [False, True])
def test_leaks_survive_fast_neighbours(request, free):
    if free:
        request.getfixturevalue("matrix_free")
    fast = 1e6 * np.array([[-0.3, 0.1, 0.2], [0.7, -0.7, 0], [0.1, 0.1, -0.2]])
    rates, diagonal = as_leaking(smc.kronsum(fast, [[-1e-15, 0], [1, -1]]))
    assert rates.leak.tolist() == [1e-15, 0] * 3
    assert np.allclose(rates.exit, -diagonal)
    t = np.array([[0.1], [0.2]])
    levels = smc.blocks(
        {(0, 0): -np.diag(t[:, 0]), (0, 1): smc.kron(t, [[0.3, 0.7]]), (1, 1): -np.eye(2)}
    )
    assert as_leaking(levels)[0].leak.tolist() == [0, 0, 1, 1]
    slow = 2.0**-45
    rates = as_leaking(
        smc.kron(SHOCK, [[0, 1 - slow], [1 - slow, 0]], [[0.1, 0.9], [1, 0]]), discrete=True
    )[0]
    assert (rates.leak == slow).all()


def test_another_tools_operator_is_read_if_small():
    chain = smc.CTMC.from_rates(foreign(WEAR))
    assert np.array_equal(chain.matrix.toarray(), WEAR - np.diag(WEAR.sum(axis=1)))


def test_another_tools_operator_nests(matrix_free):
    A = smc.kronsum(WEAR, 2 * smc.kron(foreign(SHOCK, "rmatvec", "diagonal")).T, SHOCK)
    wanted = smc.kronsum(WEAR, 2 * SHOCK.T, SHOCK)
    for forward in (False, True):
        flows = (as_rates(B)[0].flow(np.arange(27.0), forward=forward) for B in (A, wanted))
        assert np.allclose(*flows)


def test_scipys_own_combinations_need_no_diagonal(matrix_free):
    A = 2 * foreign(SHOCK, "diagonal") + aslinearoperator(WEAR) + smc.kron(WEAR)
    assert np.allclose(as_rates(A)[0].exit, 2 * (1 - SHOCK.diagonal() + WEAR.sum(axis=1)))


def test_a_result_may_be_strided():
    rates, out = as_rates(plant(9))[0], np.zeros((3**9, 2))
    rates.combine(np.ones(3**9), 1.0, None, out[:, 0], forward=False)
    assert np.array_equal(out[:, 0], rates.exit) and not out[:, 1].any()


def test_a_deep_search_is_finished_on_the_matrix(matrix_free):
    rates = as_rates(smc.kronsum(sp.eye_array(400, k=1), sp.eye_array(3, k=1)))[0]
    assert rates.reachable(np.arange(1200) == 1, forward=True).sum() == 400 * 2
    assert "_assembled" in vars(rates)


def test_the_preconditioner_cuts_a_stiff_solve(matrix_free):
    units = [WEAR * 10 ** (k / 2) for k in range(7)]
    chain = smc.CTMC.from_rates(smc.kronsum(*units) + 0.25 * smc.kron(*[SHOCK] * 7))
    found = smc.long_run_reward(chain, np.arange(3**7) >= 2 * 3**6)
    # Seen alone, the first unit is a cycle, whose time in a state is 1 over its rate out.
    stays = 1 / (WEAR.sum(axis=1) + 0.25 * (1 - SHOCK.diagonal()))
    assert found.proved and abs(found.value - stays[2] / stays.sum()) <= found.error + 1e-16
    assert found.stats["products"] < 80


def test_another_tools_operator_is_told_what_it_lacks(matrix_free, monkeypatch):
    monkeypatch.setattr("sparsemc.core.operators.foreign.READ_COLUMNS", 0)
    with pytest.raises(smc.ModelError, match=r"R is an operator that lacks diagonal\(\)"):
        smc.CTMC.from_rates(foreign(WEAR))
    chain = smc.CTMC.from_rates(foreign(WEAR, "diagonal"))
    with pytest.raises(smc.ModelError, match=r"lacks rmatvec\(\)"):
        smc.transient(chain, 1)
    with pytest.raises(smc.ModelError, match=r"lacks tocsr\(\)"):
        _ = chain.matrix
    wrong = foreign(WEAR, "diagonal")
    wrong.rmatvec = wrong.matvec
    with pytest.raises(smc.ModelError, match="not the transpose"):
        smc.transient(smc.CTMC.from_rates(wrong), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_rates(smc.kron(np.ones((2, 3)))), r"R has shape \(2, 3\)"),
        (lambda: as_rates(smc.kron(WEAR, -SHOCK)), "Row 0 of R has -0.075 in column 3"),
        (lambda: as_rates(smc.kron(*[SHOCK] * 14, WEAR - np.eye(3))), "-1 in row 0, column 0"),
        (lambda: as_rates(1e200 * smc.kron(1e200 * WEAR, WEAR)), "Row 0 of R"),
        (lambda: as_rates(plant(30)), "205,891,132,094,649 states needs"),
        (lambda: as_steps(smc.kron(SHOCK, WEAR)), "Row 0 of P sums to 0.(1|0999)"),
        (lambda: as_steps(smc.kronsum([[-1, 2], [0, 1]], [[0]])), "Row 0 of P has -1"),
        (lambda: as_leaking(smc.kronsum(WEAR, WEAR)), "Include the negative diagonal"),
        (lambda: as_rates(foreign(-WEAR, "diagonal")), "cannot be negative"),
        (lambda: as_rates(foreign([[1, 1e-20], [0, 0]], "diagonal")), "row 0 of R, the diagonal"),
    ],
)
def test_bad_input(matrix_free, make, message):
    with pytest.raises(smc.ModelError, match=message):
        make()


def test_an_operator_without_tocsr_is_read_where_its_entries_are_needed():
    n = 2500
    queue = sp.diags_array([np.ones(n - 1), np.full(n - 1, 2.0)], offsets=[1, -1], format="csr")
    given = LinearOperator((n, n), queue.dot, queue.T.dot, dtype=float)
    given.diagonal = queue.diagonal
    chain = smc.CTMC.from_rates(given)
    assert smc.classify(chain).irreducible
    assert smc.long_run_reward(chain, np.arange(n)).value == pytest.approx(1, rel=1e-8)
    assert (smc.kron(given).T.tocsr() != queue.T).nnz == 0
