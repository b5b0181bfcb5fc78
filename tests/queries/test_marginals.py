import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc


@pytest.fixture(scope="module")
def parts():
    rules = smc.Rules().variable("up", size=5, initial=True).label("intact", "all(up)")
    return rules.transition(
        each="i in range(5)", when="up[i]", rate=1, update="up[i] = false"
    ).build()


def test_a_count_of_independent_parts_is_binomial_within_the_bound(parts):
    law = smc.transient(parts, [0.3, 1.0], rtol=1e-5)
    result = smc.marginal(parts, law, "sum(up)")
    truth = stats.binom.pmf(np.arange(6), 5, np.exp(-law.times)[:, None])
    assert result.states == (0, 1, 2, 3, 4, 5) and result.times.tolist() == [0.3, 1.0]
    assert result.proved and (np.abs(result.value - truth).sum(axis=1) <= result.error).all()
    assert (result.error >= law.error).all() and (result.error <= law.error + 1e-15).all()


def test_a_joint_law_lists_the_combinations_that_occur(parts):
    result = smc.marginal(parts, smc.transient(parts, math.log(2)), "up[0] / 2", "intact")
    assert result.stats["variables"] == ["up[0] / 2", "intact"]
    assert result.states == ((0, False), (0.5, False), (0.5, True))
    assert result.value == pytest.approx([16 / 32, 15 / 32, 1 / 32])


def test_vectors_with_wide_or_negative_values(parts):
    uniform = np.full(32, 1 / 32)
    assert smc.marginal(parts, uniform, np.arange(32) % 2 * 10**12).states == (0, 10**12)
    assert smc.marginal(parts, uniform, np.arange(32, dtype=np.int8) % 3 - 1).states == (-1, 0, 1)


def test_sums_are_rounded_about_once():
    n = 100_000
    chain = smc.CTMC.from_rates(sp.csr_array((n, n)), variables={"k": np.arange(n)})
    result = smc.marginal(chain, np.full(n, 1e-5), "k > 0")
    assert abs(Fraction(result.value[1]) - (n - 1) * Fraction(1e-5)) <= result.error < 1e-15


def test_levels_and_phases():
    chain = smc.LevelChain(lambda k: {k + 1: [[0, 3], [3, 0]]})
    law = smc.transient(chain, 1)
    assert smc.marginal(chain, law, "level").value[:9] == pytest.approx(
        stats.poisson.pmf(range(9), 3)
    )
    parity = smc.marginal(chain, law, "phase", lambda k: k % 2)
    assert parity.value == pytest.approx([(1 + math.exp(-6)) / 2, 0, 0, (1 - math.exp(-6)) / 2])


def test_bad_input(parts):
    law = smc.transient(parts, 1)
    for arguments, message in [
        ((law,), "nothing to sum by"),
        ((law, "intakt"), "Did you mean 'intact'"),
        ((law, [1, 2]), "Give 32 entries"),
        ((law.value[1:], "intact"), "32 states"),
        ((np.ones(32), "intact"), "its sum is 32"),
        ((smc.Result(law.value, np.zeros(32), True, ""), "intact"), "for each start"),
    ]:
        with pytest.raises(smc.ModelError, match=message):
            smc.marginal(parts, *arguments)
