"""Phase-type laws of many phases."""

import numpy as np
from scipy import stats

from sparsemc import PhaseType

PHASES = 20_000


def test_long_erlang(measure):
    truth = stats.gamma(PHASES, scale=1 / PHASES)
    t, q = np.linspace(0.95, 1.05, 1000), np.array([1e-6, 0.01, 0.5, 0.99])

    def run():
        law = PhaseType.erlang(PHASES, PHASES)
        return np.append(law.cdf(t), law.ppf(q))

    case = "Erlang law of 20,000 phases: cdf on 1,000 points, and ppf"
    found = measure(case, "sparsemc", run, rounds=3, warm=True)
    error = np.abs(found / np.append(truth.cdf(t), truth.ppf(q)) - 1).max()
    measure.note(states=PHASES, error=error)
    assert error < 1e-9


def test_minimum_of_forty(measure):
    rates, t = np.linspace(1, 2, 40), np.linspace(0, 6, 1000)

    def run():
        return PhaseType.minimum(PhaseType.erlang(5, rate) for rate in rates).sf(t)

    found = measure("Least of 40 Erlang laws: sf on 1,000 points", "sparsemc", run, warm=True)
    error = np.abs(found / stats.gamma.sf(np.outer(rates, t), 5).prod(axis=0) - 1).max()
    measure.note(error=error, remark="5**40 phases, evaluated factor by factor")
    assert error < 1e-9
