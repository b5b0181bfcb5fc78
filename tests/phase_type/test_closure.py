"""Sums, multiples, mixtures, extremes and random sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sparsemc import DiscretePhaseType, ModelError, PhaseType

A = PhaseType([0.5, 0.3], [[-1, 0.8], [0.2, -1.5]])
B = PhaseType([0.2, 0.7, 0], [[-4, 3, 0], [0, -5, 4], [1, 0, -6]])
M = DiscretePhaseType([0.5, 0.3], [[0.2, 0.5], [0.1, 0.3]])
N = DiscretePhaseType([0.6, 0, 0.3], [[0, 0.5, 0.1], [0, 0.4, 0.2], [0.3, 0, 0.1]])
TIMES, STEPS = np.array([0, 0.3, 2, 9]), np.arange(60)


def test_constructors():
    t = TIMES
    assert_allclose(PhaseType.hypoexponential([1, 2]).sf(t), 2 * np.exp(-t) - np.exp(-2 * t))
    assert_allclose(PhaseType.coxian([2, 1], 0.25).sf(t), (np.exp(-t) + np.exp(-2 * t)) / 2)
    truth = 0.4 * stats.gamma.sf(t, 2) + 0.6 * stats.gamma.sf(5 * t, 3)
    assert_allclose(PhaseType.hyper_erlang([0.4, 0.6], [2, 3], [1, 5]).sf(t), truth)


def test_sum_multiple_and_mixture():
    inside = integrate.quad(lambda u: A.pdf(u) * B.cdf(2 - u), 0, 2)[0]
    assert (A + B).cdf(2) == pytest.approx(inside + A.atom * B.cdf(2), rel=1e-10)
    assert sum([A, B, A]).var() == pytest.approx(2 * A.var() + B.var(), rel=1e-12)
    assert_allclose((np.float64(3) * A).cdf(TIMES), A.cdf(TIMES / 3))
    mixed = PhaseType.mixture([0.25, 0.75], [A, B])
    assert_allclose(mixed.cdf(TIMES), 0.25 * A.cdf(TIMES) + 0.75 * B.cdf(TIMES))
    assert_allclose((M + N).pmf(STEPS), np.convolve(M.pmf(STEPS), N.pmf(STEPS))[:60])
    assert_allclose((3 * M).pmf(STEPS), M.pmf(STEPS / 3))


@pytest.mark.parametrize(("a", "b", "x"), [(A, B, TIMES), (M, N, STEPS)])
def test_extremes_agree_with_their_representations(a, b, x):
    least, most = a.minimum(b, a), type(a).maximum([a, b, a])
    assert_allclose(least.sf(x), a.sf(x) ** 2 * b.sf(x))
    assert_allclose(most.cdf(x), a.cdf(x) ** 2 * b.cdf(x))
    for law in (least, most, least.maximum(b)):
        whole = PhaseType(law.alpha, law.T) if a is A else DiscretePhaseType(law.alpha, law.S)
        assert (whole.order, whole.atom) == (law.order, pytest.approx(law.atom))
        for name in ("cdf", "sf", "hazard", "pdf" if a is A else "pmf"):
            assert_allclose(getattr(law, name)(x), getattr(whole, name)(x), rtol=1e-10)
        assert law.rvs(20_000, 1).mean() == pytest.approx(law.mean(), abs=0.03 * law.std())


def test_forty_components_are_never_multiplied_out():
    rates = np.linspace(1, 2, 40)
    system = PhaseType.minimum(PhaseType.erlang(3, rate) for rate in rates)

    def survival(t):
        return stats.gamma.sf(rates * t, 3).prod()

    assert system.order == 3**40
    assert system.sf(system.isf(1e-30)) == pytest.approx(1e-30, rel=1e-9)
    assert system.cdf(1e-9) == pytest.approx((rates**3).sum() * 1e-27 / 6, rel=1e-8)
    assert system.hazard(1e12) == pytest.approx(rates.sum(), rel=1e-10)
    assert (2 * system).sf(1) == pytest.approx(survival(0.5), rel=1e-11)
    assert system.mean() == pytest.approx(integrate.quad(survival, 0, 5)[0], rel=1e-10)
    with pytest.raises(ModelError, match="phases needs"):
        system + system


def test_moments_of_a_large_discrete_minimum():
    law = DiscretePhaseType.minimum([DiscretePhaseType.negative_binomial(3, 0.05)] * 12)
    above = stats.nbinom.sf(np.arange(500), 3, 0.05, loc=3) ** 12
    assert law.moment(2) == pytest.approx((2 * np.arange(500) + 1) @ above, rel=1e-11)


def test_random_sums():
    thinned = DiscretePhaseType.geometric(1e-12).compound(PhaseType.exponential(2))
    assert thinned.mean() == pytest.approx(0.5e12, rel=1e-13)
    total = N.compound(A)
    assert total.var() == pytest.approx(N.mean() * A.var() + N.var() * A.mean() ** 2, rel=1e-11)
    assert total.atom == pytest.approx(N.pmf(STEPS) @ A.atom**STEPS, rel=1e-12)
    assert A.compound(N).mean() == total.mean()
    power, truth = np.eye(1, 60)[0], np.zeros(60)
    for weight in N.pmf(np.arange(120)):
        truth, power = truth + weight * power, np.convolve(power, M.pmf(STEPS))[:60]
    assert_allclose(N.compound(M).pmf(STEPS), truth, rtol=1e-10)
