"""Hazards far out and in the limit, and variances that are small beside the squared mean."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparsemc import DiscretePhaseType, PhaseType

exponential, erlang = PhaseType.exponential, PhaseType.erlang
geometric, counts = DiscretePhaseType.geometric, DiscretePhaseType.negative_binomial
HUGE = [1e18, 1e30, 1e99, 1e200, 1e300, 1.7e308, math.inf]


def walk(n):
    """A walk that ends at both ends, and decays at the rate ``4 sin(pi / (2 n + 2))**2``."""
    T = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return PhaseType(np.eye(1, n), T)


LIMITS = {
    "maximum": (lambda: exponential(0.002).maximum(exponential(0.001)), 0.001),
    "fast maximum": (lambda: exponential(20).maximum(exponential(15), erlang(3, 30)), 15),
    "tied maximum": (lambda: erlang(3, 0.7).maximum(erlang(2, 0.7), exponential(0.7)), 0.7),
    "nested": (lambda: erlang(2, 3).maximum(exponential(1)).minimum(erlang(2, 0.5)), 1.5),
    "of minima": (lambda: erlang(2, 3).minimum(exponential(1)).maximum(erlang(2, 5)), 4),
    "mixture": (lambda: PhaseType.mixture([1e-30, 1], [erlang(2, 0.3), erlang(4, 2)]), 0.3),
    "sum": (lambda: erlang(3, 2) + exponential(0.3).maximum(exponential(0.4)), 0.3),
    "random sum": (lambda: geometric(0.25).compound(exponential(2)), 0.5),
    "beside nothing": (lambda: PhaseType([0], [[-1]]).maximum(exponential(3)), 3),
    "discrete minimum": (lambda: geometric(0.1).minimum(counts(3, 0.2)), 0.28),
    "discrete maximum": (lambda: geometric(0.1).maximum(counts(3, 0.2)), 0.1),
    "rare minimum": (lambda: geometric(1e-12).minimum(geometric(2e-12)), 3e-12 - 2e-24),
    "discrete sum": (lambda: DiscretePhaseType.from_pmf([0, 0.3, 0.7]) + counts(2, 0.3), 0.3),
    "beside a bounded": (lambda: DiscretePhaseType.from_pmf([0, 1]).maximum(geometric(0.9)), 0.9),
    "beside a periodic": (lambda: (2 * geometric(0.9)).maximum(geometric(0.1)), 0.1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_hazard_stays_at_its_limit(name):
    make, limit = LIMITS[name]
    assert_allclose(make().hazard(HUGE), limit, rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: PhaseType.hypoexponential(np.linspace(2, 1, 3000)), 1),
        (lambda: erlang(600, 2).maximum(erlang(500, 3) + exponential(0.5)), 0.5),
        (lambda: counts(1000, 0.25), 0.25),
        (lambda: counts(1000, 1 - 2.0**-40), 1 - 2.0**-40),
        (lambda: walk(100), 4 * math.sin(math.pi / 202) ** 2),
        (lambda: walk(2000), 4 * math.sin(math.pi / 4002) ** 2),
    ],
)
def test_the_limit_of_many_phases(make, limit):
    assert_allclose(make().hazard(HUGE[1:]), limit, rtol=1e-11)


@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans())
def test_the_limit_is_the_least_eigenvalue(seed, order, discrete):
    rng = np.random.default_rng(seed)
    S = rng.random((order, order)) * (rng.random((order, order)) < 0.6) / order
    S[:, 0], S[-1, -1] = 0, 0.1  # The first phase is left at once and for good.
    alpha = np.full(order, 1 / order)
    law = DiscretePhaseType(alpha, S) if discrete else PhaseType(alpha, S - np.eye(order))
    if not (discrete and math.isnan(law.hazard(math.inf))):
        assert_allclose(law.hazard(HUGE), 1 - np.linalg.eigvals(S).real.max(), rtol=1e-10)
    else:
        assert np.ptp(law.hazard(1e9 + np.arange(order))) > 0


@pytest.mark.parametrize("t", [0, 1e-6, 1, 300, 1e5, 1e9, 1e14])
def test_a_maximum_on_the_way_to_its_limit(t):
    with mpmath.workdps(60):
        x = mpmath.mpf(t)
        a, b = (1 + x / 2) * mpmath.exp(-x / 2), mpmath.exp(-x / 2)
        truth = (x / 4 * b * (1 - b) + b / 2 * (1 - a)) / (a + b - a * b)
    found = erlang(2, 0.5).maximum(exponential(0.5)).hazard(t)
    assert found == pytest.approx(float(truth), rel=1e-12, abs=0)


def test_discrete_extremes_agree_with_their_phases():
    a, b = DiscretePhaseType([0.5], [[0.75]]), DiscretePhaseType.from_pmf([0.1, 0.2, 0, 0.7])
    for law in (a.maximum(b, counts(2, 0.4)), a.minimum(counts(2, 0.4)), a.minimum(b)):
        same = DiscretePhaseType(law.alpha, law.S)
        assert_allclose(law.hazard(range(9)), same.hazard(range(9)), rtol=1e-12, atol=1e-15)


def test_a_hazard_without_a_limit_has_none():
    even, bounded = 2 * geometric(0.5), DiscretePhaseType.from_pmf([0, 0.5, 0.5])
    for law in (even, 500 * geometric(0.5), even.minimum(geometric(0.1)), bounded):
        assert math.isnan(law.hazard(math.inf))
    alternating = DiscretePhaseType([1, 0], [[0, 0.75], [0.75, 0]])
    assert alternating.hazard(math.inf) == pytest.approx(0.25, rel=1e-14)


def test_the_limit_of_very_slow_phases_beside_a_fast_one():
    law = PhaseType.hyperexponential([0.25, 0.5, 0.25], [1e-120, 2e-120, 1])
    assert law.hazard(math.inf) == pytest.approx(1e-120, rel=1e-12, abs=0)


@pytest.mark.parametrize("order", [2, 30])
def test_the_logarithm_of_the_tail_at_the_greatest_times(order):
    assert erlang(order, 2).logsf(1e300) == pytest.approx(-2e300, rel=1e-12)


@pytest.mark.parametrize("k", [1, 20, 1000, 100_000])
@pytest.mark.parametrize("miss", [2.0**-10, 2.0**-40, 2.0**-53])
def test_the_variance_of_a_nearly_fixed_count(k, miss):
    law, truth = counts(k, 1 - miss), k * miss / (1 - miss) ** 2
    assert_allclose([law.var(), law.std() ** 2, (3 * law).var() / 9], truth, rtol=1e-9)


@pytest.mark.parametrize("rare", [0, 1e-12, 1e-40])
def test_the_variance_of_a_nearly_certain_value(rare):
    pmf = np.zeros(901)
    pmf[[0, 7, 900]] = rare, rare, 1 - 2 * rare
    mean = 900 - Fraction(rare) * (900 + 893)
    truth = Fraction(rare) * (mean**2 + (7 - mean) ** 2) + (900 - mean) ** 2
    assert DiscretePhaseType.from_pmf(pmf).var() == pytest.approx(float(truth), rel=1e-10, abs=0)


@pytest.mark.parametrize("k", [10, 300])
def test_the_variance_of_nearly_fixed_extremes_and_sums(k):
    miss = 2.0**-40
    law = counts(k, 1 - miss)
    assert law.maximum(law).var() == pytest.approx(2 * k * miss, rel=1e-8, abs=0)
    assert law.minimum(law).var() == pytest.approx((k * miss) ** 2, rel=1e-8, abs=0)
    assert (law + law).var() == pytest.approx(2 * k * miss, rel=1e-8, abs=0)


def test_the_variances_of_two_extremes_of_many_phases_add_up():
    """The least and the greatest of two values have the same sum of squares as the two."""
    for law in (erlang(400, 3), counts(400, 0.75)):
        least, most = law.minimum(law), law.maximum(law)
        gap = most.mean() - least.mean()
        assert least.var() + most.var() + gap**2 / 2 == pytest.approx(2 * law.var(), rel=1e-9)


def test_the_variance_of_a_long_erlang_law():
    assert erlang(200_000, 3).var() == pytest.approx(200_000 / 9, rel=1e-10)


@pytest.mark.parametrize("rate", [1e-200, 1e-153, 1e200])
def test_a_standard_deviation_whose_square_is_out_of_range(rate):
    assert erlang(100, rate).std() == pytest.approx(10 / rate, rel=1e-12, abs=0)
    assert erlang(100, rate).var() == pytest.approx(100 / rate / rate, rel=1e-12, abs=0)


def test_many_phases_beyond_the_reach_of_any_walk():
    rates, t = np.append(np.linspace(2, 3, 450), 1), np.array([1e9, 1e12])
    law, level = PhaseType.hypoexponential(rates), np.log(rates[:-1] / (rates[:-1] - 1)).sum()
    assert_allclose(law.hazard(t), 1, rtol=1e-12)
    assert_allclose(law.logsf(t), level - t, rtol=1e-15)
