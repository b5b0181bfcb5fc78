"""``expm_multiply`` against dense exponentials and closed forms."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparsemc as smc
from tests.chains import birth_death

N = 120
RNG = np.random.default_rng(3)
SQUARE = sp.random_array((N, N), density=0.05, rng=RNG, data_sampler=RNG.standard_normal).tocsr()
GENERATOR = smc.CTMC.from_rates(birth_death(np.full(N - 1, 300), np.full(N - 1, 350))).matrix
CYCLE = 40 * sp.csr_array(np.roll(np.eye(N), 1, axis=1) - np.eye(N))
MATRICES = {
    "general": SQUARE,
    "complex": SQUARE + 1j * SQUARE.T,
    "unitary": 20j * (SQUARE + SQUARE.T),
    "generator": GENERATOR,
    "transposed": GENERATOR.T,
    "transposed by rows": GENERATOR.T.tocsr(),
    "cycle": CYCLE,
    "decaying generator": GENERATOR - 200 * sp.eye_array(N),
    "decaying": SQUARE - 200 * sp.eye_array(N),
    "nilpotent": sp.diags_array(np.full(N - 1, -9.0), offsets=1),
    "integers": sp.csr_array((3 * SQUARE).toarray().astype(np.int8)),
    "zero": sp.csr_array((N, N)),
}


def assert_near(value, A, B, t=1.0, rtol=2e-12):
    shift = A.diagonal().real.max() if A.diagonal().real.max() > -250 else 0.0
    truth = np.exp(t * shift) * scipy.linalg.expm(t * (A.toarray() - shift * np.eye(len(B)))) @ B
    assert value.shape == truth.shape
    assert np.abs(value - truth).max() <= rtol * np.abs(truth).max()


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.toarray(), aslinearoperator])
def test_matrices_and_operators(name, form):
    A, B = MATRICES[name], np.column_stack([np.eye(N)[3], np.cos(np.arange(N)) + 0.5, np.zeros(N)])
    kept = B.copy()
    assert_near(smc.expm_multiply(form(A), B), A, B)
    assert_near(smc.expm_multiply(form(A), B[:, 0] + 1j * B[:, 1]), A, B[:, 0] + 1j * B[:, 1])
    assert np.array_equal(B, kept)


@pytest.mark.parametrize("name", ["general", "unitary", "transposed"])
@pytest.mark.parametrize("endpoint", [None, False])
def test_grid_that_starts_late(name, endpoint):
    A, B = MATRICES[name], np.eye(N)[:, :2]
    values = smc.expm_multiply(A, B, 3, 3.1, 4, endpoint, traceA=0)
    for value, t in zip(values, np.linspace(3, 3.1, 4, endpoint is None), strict=True):
        assert_near(value, A, B, t)


@pytest.mark.parametrize("n", [5, N])
def test_times_in_any_order_and_of_any_sign(n):
    A, b, times = SQUARE[:n, :n] + sp.eye_array(n), np.ones(n), [2, -1, 0, 2, -0.25]
    for value, t in zip(smc.expm_multiply(A, b, t=times), times, strict=True):
        assert_near(value, A, b, t)
    assert smc.expm_multiply(A, b, 0, 1).shape == (50, n)
    assert smc.expm_multiply(A, b, t=[]).shape == (0, n)


def test_many_columns_and_sparse_ones():
    assert_near(smc.expm_multiply(SQUARE, sp.eye_array(N)), SQUARE, np.eye(N))


@pytest.mark.parametrize("name", ["unitary", "generator"])
def test_a_loose_tolerance_is_met(name):
    A, b = MATRICES[name], np.eye(N)[60]
    assert_near(smc.expm_multiply(A, b, rtol=1e-5), A, b, rtol=1e-4)


@pytest.mark.parametrize("size", [1e-250, 1e250])
def test_vectors_of_extreme_size(size):
    for A in (SQUARE, GENERATOR):
        assert_near(smc.expm_multiply(A, size * np.arange(N)) / size, A, np.arange(N))


def test_a_law_at_a_loose_tolerance_on_repeated_times():
    rates = sp.diags_array([np.ones(299), np.full(299, 2.0)], offsets=[1, -1])
    A, start = smc.CTMC.from_rates(rates).matrix.T, np.eye(300)[40]
    found = smc.expm_multiply(A, 3 * start, t=[50, 2, 50], rtol=1e-8)
    for t, law in zip([50, 2, 50], found, strict=True):
        assert np.abs(law - 3 * scipy.linalg.expm(t * A.toarray()) @ start).sum() <= 3e-8


def test_long_doubles_are_taken_as_doubles():
    found = smc.expm_multiply(np.eye(3, dtype=np.longdouble), np.ones(3, np.clongdouble))
    assert found == pytest.approx(np.full(3, np.e), rel=1e-14)


def test_endless_oscillation_gives_up():
    with pytest.raises(smc.ConvergenceError, match="shorter time"):
        smc.expm_multiply(MATRICES["unitary"], np.ones(N), t=1e12)


@pytest.mark.parametrize(
    ("args", "keywords", "words"),
    [
        ((np.ones((2, 3)), np.ones(3)), {}, "square"),
        ((np.eye(2), np.ones(3)), {}, "2 rows"),
        ((sp.csr_array([[np.nan]]), [1]), {}, "finite"),
        ((np.eye(1), [np.inf]), {}, "finite"),
        ((np.eye(1), ["a"]), {}, "numbers"),
        ((np.eye(1), [1], 0), {}, "start and stop"),
        ((np.eye(1), [1], 0, 1), {"t": 2}, "either"),
        ((np.eye(1), [1], 0, 1, -3), {}, "num"),
        ((np.eye(1), [1]), {"t": np.nan}, "finite"),
        ((np.eye(1), [1]), {"rtol": -1}, "rtol"),
    ],
)
def test_bad_input(args, keywords, words):
    with pytest.raises(smc.ModelError, match=words):
        smc.expm_multiply(*args, **keywords)


def ring(n, up, down):
    shift = np.roll(np.eye(n), 1, axis=1)
    return sp.csr_array(up * shift + down * shift.T - (up + down) * np.eye(n))


@pytest.mark.parametrize("n", [20, N])
@pytest.mark.parametrize("t", [5, 100])
@pytest.mark.parametrize("lift", [0, 1])
def test_alternating_signs_on_a_ring_keep_their_digits(n, t, lift):
    A, b = ring(n, 0.25, 0.75) + lift * sp.eye_array(n), (-1.0) ** np.arange(n)
    found = smc.expm_multiply(A, np.column_stack([b, np.ones(n)]), t=[t / 2, t])
    assert found[1, :, 0] == pytest.approx(np.exp((lift - 2) * t) * b, rel=1e-12, abs=0)
    assert found[0, :, 1] == pytest.approx(np.exp(lift * t / 2), rel=1e-12)


@pytest.mark.parametrize("n", [20, N])
def test_a_wave_that_turns_on_a_cycle_keeps_its_digits(n):
    wave = np.tile([1, 1j, -1, -1j], n // 4)
    found = smc.expm_multiply(60 * ring(n, 1, 0), wave.real)
    assert found == pytest.approx((np.exp(60 * (1j - 1)) * wave).real, rel=1e-12, abs=0)


@pytest.mark.parametrize("n", [20, 70])
@pytest.mark.parametrize("t", [-20, -1, 1])
def test_alternating_signs_on_a_line_against_its_sine_modes(n, t):
    A = t * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    b = (-1.0) ** np.arange(n) * (1 + np.arange(n) / n)
    with mpmath.workdps(40):
        angles = [mpmath.pi * k / (n + 1) for k in range(1, n + 1)]
        modes = np.array([[mpmath.sin(j * angle) for j in range(1, n + 1)] for angle in angles])
        factors = np.array([mpmath.exp(t * (2 * mpmath.cos(angle) - 2)) for angle in angles])
        truth = (factors * (modes @ b) @ modes * 2 / (n + 1)).astype(float)
    assert np.abs(smc.expm_multiply(A, b) - truth).max() <= 5e-14 * np.abs(truth).max()


def test_the_result_is_a_dense_array_of_doubles():
    A = sp.eye_array(3, dtype=np.float32, format="csr")
    for B in (A, np.ones(3, np.float32)):
        found = smc.expm_multiply(A, B)
        assert type(found) is np.ndarray
        assert found.dtype == np.float64
