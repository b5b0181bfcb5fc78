"""Jumps per second of `simulate`, beside QuantEcon's `MarkovChain.simulate`.

QuantEcon keeps its tables between calls, and is timed warm; sparsemc builds its own in each.
"""

import functools

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc

DEGREE, JUMPS = 8, 4_000_000
cases = pytest.mark.parametrize(("n", "paths"), [(1000, 1), (100_000, 1), (100_000, 1000)])


@functools.cache
def random_steps(n):
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(DEGREE), n).ravel()
    rows, columns = np.repeat(np.arange(n), DEGREE), rng.integers(0, n, n * DEGREE)
    return sp.csr_matrix((weights, (rows, columns)), shape=(n, n))


def case(n, paths):
    return f"simulate {JUMPS:,} jumps in {paths:,} path(s), {n:,} states"


def check(P, states):
    """The jumps made are as likely, on average, as they should be."""
    made = np.asarray(P[states[:-1], states[1:]]).ravel()
    expected = np.asarray(P.multiply(P).sum(axis=1)).ravel()[states[:-1]]
    assert made.min() > 0
    assert abs((made - expected).mean()) < 5 * made.std() / made.size**0.5


@cases
@pytest.mark.parametrize("kind", ["DTMC", "CTMC"])
def test_sparsemc(measure, n, paths, kind):
    P = random_steps(n)
    chain = smc.DTMC(P) if kind == "DTMC" else smc.CTMC.from_rates(P)
    run = measure(
        case(n, paths),
        "sparsemc" if kind == "DTMC" else "sparsemc, with jump times",
        lambda: smc.simulate(chain, JUMPS // paths, paths=paths, seed=1),
        rounds=3,
        warm=True,
    )
    measure.note(states=n)
    check(P, run.paths[0].states)


@cases
def test_quantecon(measure, n, paths):
    chain = pytest.importorskip("quantecon").MarkovChain(random_steps(n))
    states = measure(
        case(n, paths),
        "QuantEcon",
        lambda: chain.simulate(JUMPS // paths + 1, init=0, num_reps=paths, random_state=1),
        rounds=3,
        warm=True,
    )
    measure.note(states=n)
    check(random_steps(n), states[0])
