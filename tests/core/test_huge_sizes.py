"""Laws, operators and simulations that cannot fit are refused before the work starts."""

import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import sparsemc as smc

HUGE = 10**15
LIFE = smc.PhaseType.erlang(2, 1)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: LIFE.rvs(HUGE),
        lambda: smc.transient(LIFE.chain, iter(range(HUGE))),
        lambda: smc.reliability.OpportunityReplacement(LIFE, LIFE, 1, 5).simulate(1, cycles=HUGE),
        lambda: smc.CTMC.from_rates(LinearOperator((HUGE, HUGE), abs, abs, dtype=float)),
        lambda: smc.expm_multiply(sp.coo_array(([1.0], ([0], [1])), shape=(HUGE, HUGE)), [1]),
    ],
)
def test_the_size_is_named(ask):
    with pytest.raises(smc.ModelError, match=r"needs .* GB"):
        ask()
