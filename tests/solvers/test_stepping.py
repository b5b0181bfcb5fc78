"""The compiled steps against the plain ones, and the weights against SciPy's laws."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc
from sparsemc.core.request import Request
from sparsemc.kernels import diagonals, team
from sparsemc.solvers.transient.horizon import Horizon, Reward
from sparsemc.solvers.transient.layout import Layout
from sparsemc.solvers.transient.sliced_stepping import SlicedStepper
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
    return Horizon(smc.CTMC.from_rates(rates)._rates, None, start, np.array([1.0, 2.0]), rewards)


def records(kind, horizon, **options):
    stepper = kind(horizon, Request(), **options)
    while stepper.steps < 40:
        stepper.advance(40)
    return stepper.records


@pytest.mark.parametrize(("n", "distinct"), [(3, 4), (9001, 1000), (9001, 2**40)])
@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("momentum", [0.0, 0.3])
def test_sliced_steps_equal_plain_ones(n, distinct, forward, momentum):
    horizon, options = random_horizon(n, distinct), {"forward": forward, "momentum": momentum}
    np.testing.assert_allclose(
        records(SlicedStepper, horizon, **options), records(Stepper, horizon, **options), 1e-11
    )


@pytest.mark.parametrize("forward", [True, False])
def test_steps_in_pieces_equal_plain_ones(forward):
    queues = [birth_death(np.full(n - 1, 2.0), np.full(n - 1, n)) for n in (7, 31, 43)]
    rates = smc.CTMC.from_rates(independent(*queues))._rates
    rng = np.random.default_rng(0)
    horizon = Horizon(rates, None, rng.random(rates.n), np.ones(1), (Reward(rng.random(rates.n)),))
    options = {"forward": forward, "momentum": 0.3}
    np.testing.assert_allclose(
        records(SlicedStepper, horizon, **options), records(Stepper, horizon, **options), 1e-11
    )
    layout, x, out = Layout.in_pieces(rates.rows, 1), rng.random(rates.n), np.zeros(diagonals.WIDTH)
    assert layout.by_diagonals
    diagonals.step(layout.words, layout.table, *layout.starts[:2], 0, 2.0, x, x, 0.5, x, 0.0, out)
    np.testing.assert_allclose(out, (2 * rates.matrix @ x + x * x - x / 2)[: out.size])


def test_results_do_not_depend_on_the_threads(monkeypatch):
    horizon, found = random_horizon(20_001, 50), []
    for threads in (1, 3):
        monkeypatch.setattr(team.pool, "threads", threads)
        found.append(records(SlicedStepper, horizon, forward=True))
    assert np.array_equal(*found)


@pytest.mark.parametrize("mean", [1e-9, 0.5, 30, 1e5])
@pytest.mark.parametrize("momentum", [0.0, 0.5, 0.98])
def test_windows_hold_all_but_their_tails(mean, momentum):
    rates = smc.CTMC([[-1, 1], [0, 0]])._rates
    windows = Windows(Horizon(rates, None, np.ones(2), np.array([mean])), 20.0, momentum)
    up, left, right = windows.ups[0], int(windows.left[0]), int(windows.right[0])
    law = stats.skellam(up, momentum * up) if momentum else stats.poisson(up)
    assert law.sf(right - 1) <= windows.tail
    assert left == 0 or law.cdf(left - 1) <= windows.tail
    miss = np.abs(windows.weights(0) - law.pmf(np.arange(left, right + 1))).sum()
    assert miss <= 4 * windows.tail / (1 - momentum)
