"""Lives so long-tailed that no level is out of reach, against closed forms."""

import mpmath
import pytest

import sparsemc as smc
from sparsemc.reliability import AgeReplacement, BirthShocks


def shocks(gap):
    """It survives k shocks with probability 6 / ((k + 1) (k + 2) (k + 3)), so 1/2 on average."""
    return BirthShocks(gap, lambda k: (k + 1) / (k + 4))


def over_shocks(age, term):
    """The mean of ``term(k)`` for the number of shocks by ``age``, with Erlang(2, 1) gaps."""
    return sum(mpmath.exp(-age) * age**j / mpmath.factorial(j) * term(j // 2) for j in range(120))


def reach(k):
    return mpmath.mpf(6) / ((k + 1) * (k + 2) * (k + 3))


@pytest.mark.parametrize("slope", [0, 1])
def test_the_best_age(slope):
    """With a slope, the cost of running to failure misses the tolerance, but is far from best."""

    def rate(age):
        repairs = over_shocks(age, lambda n: sum((5 + slope * k) * reach(k + 1) for k in range(n)))
        length = mpmath.quad(lambda t: over_shocks(t, reach), [0, age])
        return (1500 - 1400 * over_shocks(age, reach) + repairs) / length

    model = shocks(smc.PhaseType.erlang(2, 1))
    best = AgeReplacement(model, 1500, 100, lambda k: 5 + slope * k).optimize()
    before, at, after = (rate(mpmath.mpf(best.policy) * f) for f in (0.9999, 1, 1.0001))
    assert before > at < after
    assert best.value == pytest.approx(float(at), rel=1e-10)
    assert best.value + best.saving == pytest.approx((1500 + 2.5 + slope) / 3, rel=1e-7)


def test_never_is_best_under_a_falling_hazard():
    best = AgeReplacement(shocks(smc.PhaseType.exponential(1)), 1500, 300, 50).optimize()
    assert best.policy == float("inf")
    assert abs(best.value - 1525 / 1.5) <= best.error


def test_survival_far_beyond_the_mean():
    life = shocks(smc.PhaseType.erlang(2, 1)).lifetime
    assert life.sf(30) == pytest.approx(float(over_shocks(mpmath.mpf(30), reach)), rel=1e-10)


def test_what_takes_too_many_levels_is_refused():
    gap = smc.PhaseType.exponential(1)
    with pytest.raises(smc.ModelError, match=r"By age 1e\+07 .* earlier age"):
        AgeReplacement(BirthShocks(gap, 1), 1500, 300, lambda k: k).cost_rate(1e7)
    with pytest.raises(smc.ModelError, match="do not depend on age"):
        AgeReplacement(shocks(gap), 1500, 300, [lambda age: age]).optimize()
