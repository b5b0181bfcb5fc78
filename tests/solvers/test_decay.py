"""Long horizons of large chains that leak slowly, against their small lumped chains."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.request import Request
from sparsemc.solvers.transient.methods import uniformization
from sparsemc.solvers.transient.problem import Reward, TransientProblem
from sparsemc.solvers.transient.shortcuts import decay
from tests.chains import birth_death, ctmc, independent, mp_generator

PARTS, FAILURE = 14, 2.0**-9


def lumped(down):
    """The number of failed parts, until ``down`` of them have failed."""
    return birth_death(FAILURE * np.arange(PARTS, PARTS - down, -1), np.r_[1:down, 0])


def assert_covered(values, errors, truths):
    for value, error, truth in zip(values, errors, truths, strict=True):
        assert abs(value - truth) <= error <= 1e-8 * abs(truth)


@pytest.mark.parametrize("down", [8, 12])
def test_a_small_unreliability_over_a_long_mission(down):
    chain = ctmc(independent(*[birth_death([FAILURE], [1])] * PARTS))
    times = [3.0, 1e9, 1e13]
    found = smc.hitting_probability(
        chain, np.bitwise_count(np.arange(2**PARTS)) >= down, within=times, atol=0
    )
    with mpmath.workdps(90):
        Q = mp_generator(ctmc(lumped(down)))
        assert_covered(found.value, found.error, [mpmath.expm(Q * t)[0, down] for t in times])
    assert found.proved


@pytest.mark.parametrize("discrete", [False, True])
def test_rates_and_totals_as_the_mass_drains(discrete):
    moves = lumped(4) / 8
    chain = smc.DTMC(moves + sp.diags_array(1 - moves.sum(axis=1))) if discrete else ctmc(moves)
    part, reward = parts_of(chain).rates.restrict(np.arange(5) < 4), np.array([1.0, 2, 3, 4])
    times = np.array([10**6, 10**9, 10**10], object if discrete else float)
    loops = part.take(parts_of(chain).loops) if discrete else None
    rewards = Reward(reward), Reward(reward, total=True)
    problem = TransientProblem(part.rates, loops, np.eye(4)[2], times, rewards)
    found = decay.solve(problem, Request(atol=0), uniformization.solve, 10.0)
    with mpmath.workdps(60):
        Q, r = mp_generator(chain)[:4, :4], mpmath.matrix(reward)
        ends = [(Q + mpmath.eye(4)) ** t if discrete else mpmath.expm(Q * t) for t in times]
        totals = [(Q**-1 * (end * r - r))[2] for end in ends]
        assert_covered(found.value[:, 0], found.error[:, 0], [(end * r)[2] for end in ends])
        assert_covered(found.value[:, 1], found.error[:, 1], totals)
