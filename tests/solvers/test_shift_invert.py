"""Small readings over long horizons, against a Laplace transform inverted in mpmath."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc


def queue(n, down):
    rates = sp.diags_array([np.ones(n - 1), np.full(n - 1, down)], offsets=[1, -1])
    return smc.CTMC.from_rates(rates)


def inverted(n, down, t, reading):
    """Invert ``reading(s, f, last)``, for the transforms of the climb and of its last step."""

    def transform(s):
        # The steps obey f[k] = 1 / (1 + down + s - down f[k - 1]), a Moebius map.
        step = mpmath.matrix([[1 + mpmath.mpf(down) + s, -down], [1, 0]])
        top, below = step ** (n - 2) * mpmath.matrix([1 + s, 1])
        return reading(s, 1 / top, below / top)

    with mpmath.workdps(50):
        return mpmath.invertlaplace(transform, t, method="talbot")


@pytest.mark.parametrize(
    ("down", "times", "options"),
    [
        (1.003, [1e8], {}),
        (1.003, [1e6, 1e7, 1e8], {"method": "shift-invert"}),
        (1.03, [1e10], {"method": "shift-invert", "atol": 0}),
    ],
)
def test_a_rare_hit_on_a_slowly_mixing_chain(down, times, options):
    n = 5000
    found = smc.hitting_probability(queue(n, down), [n - 1], within=times, **options)
    assert found.proved
    for t, value, error in zip(times, found.value, found.error, strict=True):
        assert abs(value - inverted(n, down, t, lambda s, f, _: f / s)) <= error


@pytest.mark.parametrize("total", [False, True])
def test_a_negative_reward_in_a_rare_state(total):
    n, down, t = 200, 1.25, 1e5
    reward = -3.0 * (np.arange(n) == n - 1)
    question = smc.accumulated_reward if total else smc.expected_reward
    found = question(queue(n, down), reward, t, rtol=1e-4, atol=0, method="shift-invert")
    truth = inverted(n, down, t, lambda s, f, last: -3 * f / (s + down * (1 - last)) / s**total)
    assert abs(found.value - truth) <= found.error
