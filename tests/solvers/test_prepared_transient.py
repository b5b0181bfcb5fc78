"""The prepared transient solve, against high-precision exponentials and closed forms."""

import mpmath
import numpy as np
import pytest

from sparsemc import PhaseType
from sparsemc.solvers.lifetimes.prepared import PreparedTransient


def prepared(law, observables):
    return PreparedTransient(law._phases.rates, law.alpha, observables)


@pytest.mark.parametrize("fast", [1.0, 1e7])
def test_bounds_hold_whether_or_not_the_chain_is_stiff(fast):
    T = np.array([[-fast - 0.5, fast, 0], [fast, -fast - 1, 1], [0, 0.25, -2]])
    observables = np.array([[1.0, 1, 1], [0, 3, 0.5]])
    solve = prepared(PhaseType([1, 0, 0], T), observables)
    assert solve.walks_to(9.0) == (fast == 1)
    for times in ([2.0, 0.0, 0.1], [9.0]):
        now, total, _, proved = solve.at(np.array(times))
        assert proved
        for row, t in enumerate(times):
            with mpmath.workdps(60):
                Q, r = mpmath.matrix(T), mpmath.matrix(observables.T)
                E = mpmath.expm(Q * t)
                truths = E * r, Q**-1 * (E - mpmath.eye(3)) * r
            for found, truth in zip((now[row], total[row]), truths, strict=True):
                assert all(abs(found.value[j] - truth[0, j]) <= found.error[j] for j in range(2))
                assert (found.error < 1e-8).all()


def test_a_stiff_chain_of_middle_size_is_squared_and_says_that_it_estimates():
    rates = np.geomspace(1, 1e9, 40)
    law = PhaseType.hyperexponential(np.full(40, 1 / 40), rates)
    times = np.array([1e-6, 0.5, 3.0])
    found = prepared(law, np.ones((1, 40))).at(times)
    assert (found.method, found.proved) == ("squaring", False)
    truth = np.exp(-np.outer(times, rates)).mean(axis=1)
    assert (np.abs(found.now.value[:, 0] - truth) <= found.now.error[:, 0]).all()


def test_earlier_times_take_no_more_steps():
    solve = prepared(PhaseType.erlang(50, 1.0), np.ones((1, 50)))
    solve.at(np.array([8.0]))
    terms = solve._series.walk.terms
    solve.at(np.array([1.0, 7.5]))
    assert solve._series.walk.terms is terms


def test_a_negative_observable_is_refused():
    with pytest.raises(ValueError, match="negative"):
        prepared(PhaseType.exponential(1), [[-1.0]])
