"""Poisson weights against high-precision values."""

import math

import mpmath
import numpy as np
import pytest

from sparsemc.numerics import poisson
from sparsemc.numerics.rounding import UNIT_ROUNDOFF


def exact(mean, first, last):
    mean = mpmath.mpf(mean)
    return [mpmath.exp(-mean) * mean**k / mpmath.factorial(k) for k in range(first, last + 1)]


@pytest.mark.parametrize("mean", [1e-9, 0.3, 7.0, 912.5, 3e4])
def test_window_holds_the_law_and_weights_keep_their_rounding(mean):
    first, last = poisson.window(mean, 40.0)
    with mpmath.workdps(50):
        true = exact(mean, first, last)
        total = sum(true)
        assert 1 - total < 2 * math.exp(-40)
        found = poisson.weights(mean, first, last)
        worst = max(abs(x * total / p - 1) for x, p in zip(found, true, strict=True))
    assert worst <= 4 * len(true) * UNIT_ROUNDOFF


def test_first_weights_keep_their_rounding():
    means = np.array([0.01, 1.0, 37.3, 512.0])
    with mpmath.workdps(50):
        for mean, row in zip(means, poisson.first_weights(means, 60), strict=True):
            misses = [abs(x / p - 1) for x, p in zip(row, exact(mean, 0, 60), strict=True)]
            assert (np.array(misses, float) <= poisson.first_weights_rounding(60)).all()


@pytest.mark.parametrize(("mean", "first"), [(2.0, 0), (2.0, 5000), (1e6, 10), (1e6, 999_990)])
def test_log_weights_reach_far_tails(mean, first):
    top, logs = poisson.log_weights(mean, first, first + 20)
    with mpmath.workdps(50):
        true = [float(mpmath.log(p)) for p in exact(mean, first, first + 20)]
    np.testing.assert_allclose(top + logs, true, rtol=1e-13)
