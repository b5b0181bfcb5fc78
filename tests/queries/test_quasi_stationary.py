"""Quasi-stationary laws against closed forms."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from tests.chains import birth_death, ctmc, independent
from tests.queries.test_long_run import assert_near, geometric, queue


def killed_walk(n, up):
    """A walk on 1..n that is absorbed at both ends, with its law and its cosine."""
    rates = birth_death(np.r_[0, np.full(n, up)], np.r_[np.full(n, 1 - up), 0])
    i = np.arange(1, n + 1)
    law = (up / (1 - up)) ** (i / 2) * np.sin(i * math.pi / (n + 1))
    return rates, np.r_[0, law / law.sum(), 0], math.cos(math.pi / (n + 1))


@pytest.mark.parametrize(("n", "up"), [(2, 0.5), (15, 0.25), (200, 0.5), (600, 0.25)])
def test_a_periodic_walk_has_each_entry_right(n, up):
    rates, truth, cosine = killed_walk(n, up)
    chain = smc.DTMC(rates + sp.diags_array(np.r_[1.0, np.zeros(n), 1.0]), initial=1)
    found = smc.quasi_stationary(chain, atol=0)
    assert_near(found, truth, 1e-8)
    assert found.value == pytest.approx(truth, rel=1e-8, abs=0)
    rate = -math.log(2 * math.sqrt(up * (1 - up)) * cosine)
    assert found.stats["decay_rate"] == pytest.approx(rate, rel=1e-9)


def test_a_large_chain():
    rates, law, cosine = killed_walk(20, 0.5)
    free = sp.diags_array(np.r_[0.0, np.ones(20), 0.0])
    chain = ctmc(
        sp.kron(rates, sp.eye(900)) + sp.kron(free, independent(*[queue(30, 1, 2)] * 2)),
        initial=900,
    )
    found = smc.quasi_stationary(chain)
    assert_near(found, np.kron(law, np.kron(geometric(30, 0.5), geometric(30, 0.5))), 1e-8)
    assert found.stats["decay_rate"] == pytest.approx(1 - cosine, rel=1e-9)


def test_two_wells_that_mix_slowly_and_die_more_slowly():
    up = np.r_[np.full(20, 2.0**-8), np.full(20, 2.0**8)]
    weights = np.cumprod(np.r_[1, up])
    rates = birth_death(np.r_[up, 2.0**-300], np.r_[np.ones(40), 0])
    found = smc.quasi_stationary(ctmc(rates), atol=0)
    assert found.proved
    assert found.value[:-1] == pytest.approx(weights / weights.sum(), rel=1e-8, abs=0)


def test_a_decay_rate_below_underflow():
    found = smc.quasi_stationary(
        ctmc(birth_death(np.r_[0, np.full(999, 3)], np.ones(1000)), initial=1)
    )
    assert_near(found, np.r_[0, geometric(1000, 1 / 3)[::-1]], 1e-8)
    assert found.stats["decay_rate"] < 1e-300


def test_a_decay_rate_far_below_the_rates():
    rates, truth, _ = killed_walk(30_000, 0.5)
    found = smc.quasi_stationary(ctmc(rates, initial=1))
    assert_near(found, truth, 1e-8)
    assert found.stats["decay_rate"] == pytest.approx(2 * math.sin(math.pi / 60_002) ** 2, rel=1e-9)


def test_the_law_depends_on_what_the_start_leads_to():
    chain = ctmc([[0, 1, 0], [0, 0, 3], [0, 0, 0]])
    assert_near(smc.quasi_stationary(chain), np.array([2 / 3, 1 / 3, 0]), 1e-8)
    assert smc.quasi_stationary(chain.with_initial(1)).value.tolist() == [0, 1, 0]


def test_equal_rates_in_a_row_put_the_law_at_the_end():
    found = smc.quasi_stationary(ctmc(queue(2000, 3, 0)))
    assert found.value[-2] == 1
    assert found.stats["decay_rate"] == 3


def test_equal_rates_side_by_side_share_the_law_by_their_inflow():
    rates = np.zeros((6, 6))
    rates[0, [1, 2]] = 0.25, 0.75
    rates[1, 5] = rates[4, 5] = 1
    rates[2, 3] = rates[3, 2] = 5
    rates[[2, 3], 5] = 1
    found = smc.quasi_stationary(ctmc(rates, initial=[0.5, 0, 0, 0, 0.5, 0]))
    assert found.value == pytest.approx([0, 0.25, 0.375, 0.375, 0, 0], abs=1e-12)
    assert not found.proved


def test_a_tiny_chance_of_survival_keeps_its_decay_rate():
    found = smc.quasi_stationary(smc.DTMC([[2.0**-70, 1], [0, 1]]))
    assert found.stats["decay_rate"] == pytest.approx(70 * math.log(2), rel=1e-12)


@pytest.mark.parametrize("moves", [[[1e-20, 1e-20], [4e-20, 1e-20]], [[2e-15, 1e-15], [0, 1e-15]]])
def test_a_law_that_rounding_hides_is_no_success(moves):
    P = np.eye(3)
    P[:2] = np.c_[moves, 1 - np.sum(moves, axis=1)]
    with pytest.raises(smc.ConvergenceError):
        smc.quasi_stationary(smc.DTMC(P))


def test_chains_without_such_a_law_say_so():
    with pytest.raises(smc.ModelError, match="outside the closed classes"):
        smc.quasi_stationary(ctmc(queue(3, 1, 1)))
    with pytest.raises(smc.ModelError, match="fixed number of steps"):
        smc.quasi_stationary(smc.DTMC([[0, 1], [0, 1]]))
