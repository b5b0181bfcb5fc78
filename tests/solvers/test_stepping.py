"""The compiled steps against the plain ones, and the weights against SciPy's laws."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.request import Request
from sparsemc.kernels.runtime import simd, thread_pool
from sparsemc.solvers.transient.compiled_stepping import SlicedStepper
from sparsemc.solvers.transient.matrix_layout import MatrixLayout
from sparsemc.solvers.transient.problem import Reward, TransientProblem
from sparsemc.solvers.transient.stepping import Stepper
from sparsemc.solvers.transient.weights import Windows
from tests.chains import birth_death, independent


def random_horizon(n, distinct, readings=True):
    rng = np.random.default_rng(n)
    rates = sp.random_array((n, n), density=min(5 / n, 1), rng=rng).tolil()
    rates[n // 2] = 1e-3  # One row that is far longer than the others.
    rates = rates.tocsr()
    rates.data = np.ceil(rates.data * distinct) / distinct
    rewards = (Reward(rng.random(n)),) if readings else ()
    start = rng.dirichlet(np.ones(n))
    return TransientProblem(
        parts_of(smc.CTMC.from_rates(rates)).rates, None, start, np.array([1.0, 2.0]), rewards
    )


def records(kind, problem, **options):
    stepper = kind(problem, Request(), **options)
    while stepper.steps < 40:
        stepper.advance(40)
    return stepper.records


@pytest.mark.parametrize(("n", "distinct"), [(3, 4), (9001, 1000), (9001, 2**40)])
@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("momentum", [0.0, 0.3])
def test_sliced_steps_equal_plain_ones(n, distinct, forward, momentum):
    problem, options = random_horizon(n, distinct), {"forward": forward, "momentum": momentum}
    np.testing.assert_allclose(
        records(SlicedStepper, problem, **options), records(Stepper, problem, **options), 1e-11
    )


def grid(distinct):
    """Queues side by side, whose rates are equal along a diagonal or else all different."""
    queues = [birth_death(np.full(n - 1, 2.0), np.full(n - 1, n)) for n in (37, 31, 43)]
    matrix = sp.csr_array(independent(*queues))
    matrix.data *= np.random.default_rng(0).random(matrix.nnz) if distinct else 1.0
    return parts_of(smc.CTMC.from_rates(matrix)).rates


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("momentum", [0.0, 0.3])
@pytest.mark.parametrize(("distinct", "threads"), [(False, 1), (False, 3), (True, 3)])
def test_steps_in_pieces_equal_plain_ones(forward, momentum, distinct, threads, monkeypatch):
    monkeypatch.setattr(thread_pool.pool, "threads", threads)
    rates, rng = grid(distinct), np.random.default_rng(0)
    problem = TransientProblem(
        rates, None, rng.random(rates.n), np.ones(1), (Reward(rng.random(rates.n)),)
    )
    options = {"forward": forward, "momentum": momentum}
    np.testing.assert_allclose(
        records(SlicedStepper, problem, **options), records(Stepper, problem, **options), 1e-11
    )
    assert [layout.by_diagonals for layout in problem.cache.values()] == [True]


def test_the_interpreted_step_means_the_same():
    rates = grid(False)
    layout, x, out = MatrixLayout.in_pieces(rates.rows, 1), np.cos(np.arange(rates.n)), np.zeros(8)
    simd.step_slice(layout.words, layout.table, *layout.starts[:2], 0, 2.0, x, x, 0.5, x, 0.0, out)
    np.testing.assert_allclose(out, (2 * rates.matrix @ x + x * x - x / 2)[:8])


def test_pieces_that_do_not_fit_are_given_up():
    scattered = random_horizon(9001, 2**40).rates
    assert MatrixLayout.in_pieces(scattered.rows, 1) is None
    assert MatrixLayout.in_pieces(grid(False).rows, 50) is None
    assert not MatrixLayout.of(scattered.rows, 1e6).by_diagonals


def switches(count=15):
    """Independent switches, the number that are on, and its mean and total up to a time."""
    on, off = 1.0 + np.arange(count) / 7, 3.0
    chain = smc.CTMC.from_rates(independent(*[[[0, rate], [off, 0]] for rate in on]))

    def truth(t):
        share, settled = on / (on + off), -np.expm1(-(on + off) * t)
        return share @ settled, share @ (t - settled / (on + off))

    return chain, np.bitwise_count(np.arange(2**count)).astype(float), truth


@pytest.mark.parametrize("rtol", [1e-2, 1e-5, 1e-9])
def test_ellipses_run_backwards_within_their_bound(rtol):
    (chain, reward, truth), times = switches(), [0.05, 0.7, 9.0]
    for k, question in enumerate([smc.expected_reward, smc.accumulated_reward]):
        found = question(chain, reward, times, rtol=rtol, method="krylov")
        assert found.stats["momentum"] > 0 and found.proved
        assert (np.abs(found.value - [truth(t)[k] for t in times]) <= found.error).all()
    assert "columns" not in vars(parts_of(chain).rates)


def test_uniformization_goes_on_from_its_probe(monkeypatch):
    resumed, begun = SlicedStepper.resumed, []
    monkeypatch.setattr(
        SlicedStepper, "resumed", lambda s, r: begun.append(s.steps) or resumed(s, r)
    )
    ring = sp.csr_array(np.roll(np.eye(40), 1, 1))
    chain = smc.CTMC.from_rates(independent(ring, ring, 2 * ring))
    reward = np.arange(chain.n_states) % 40 == 0
    auto, forced = (
        smc.expected_reward(chain, reward, 150, method=m) for m in ("auto", "uniformization")
    )
    truth = stats.poisson.pmf(np.arange(0, 1000, 40), 300).sum()
    assert len(begun) == 1 and begun[0] >= 64
    assert auto.method == "uniformization" and abs(auto.value - truth) <= auto.error + 1e-14
    assert auto.value == pytest.approx(forced.value, rel=1e-13)


def test_results_do_not_depend_on_the_threads(monkeypatch):
    problem, found = random_horizon(20_001, 50), []
    for threads in (1, 3):
        monkeypatch.setattr(thread_pool.pool, "threads", threads)
        found.append(records(SlicedStepper, problem, forward=True))
    assert np.array_equal(*found)


@pytest.mark.parametrize("mean", [1e-9, 0.5, 30, 1e5])
@pytest.mark.parametrize("momentum", [0.0, 0.5, 0.98])
def test_windows_hold_all_but_their_tails(mean, momentum):
    rates = parts_of(smc.CTMC([[-1, 1], [0, 0]])).rates
    windows = Windows(TransientProblem(rates, None, np.ones(2), np.array([mean])), 20.0, momentum)
    up, left, right = windows.ups[0], int(windows.left[0]), int(windows.right[0])
    law = stats.skellam(up, momentum * up) if momentum else stats.poisson(up)
    assert law.sf(right - 1) <= windows.tail
    assert left == 0 or law.cdf(left - 1) <= windows.tail
    miss = np.abs(windows.weights(0) - law.pmf(np.arange(left, right + 1))).sum()
    assert miss <= 4 * windows.tail / (1 - momentum)


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_readings_on_a_small_set_allow_for_what_escapes_it(rtol):
    """Two queues with a server for each customer, whose mean lengths have a closed form."""
    queue = birth_death(np.full(399, 9.0), np.arange(1.0, 400))
    chain, times = smc.CTMC.from_rates(independent(queue, queue)), np.array([0.3, 6.0])
    signed = np.arange(400**2) // 400 - 2.0
    mean, total = -9 * np.expm1(-times) - 2, 9 * (times + np.expm1(-times)) - 2 * times
    for question, truth in ((smc.expected_reward, mean), (smc.accumulated_reward, total)):
        found = question(chain, signed, times, rtol=rtol)
        assert found.stats["states_used"] < 10_000
        assert (np.abs(found.value - truth) <= found.error).all()
