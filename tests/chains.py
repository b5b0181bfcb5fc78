"""Hard random chains, and their answers in exact or high-precision arithmetic.

Every generator returns a dense matrix of off-diagonal rates, which ``ctmc`` and ``dtmc`` turn
into chains. The references read the rates back from the chain, so they solve the very problem
that the solver was given.
"""

from fractions import Fraction

import mpmath
import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

import sparsemc as smc


def stiff(rng, n):
    rates = (rng.random((n, n)) < 0.3) * 10.0 ** rng.uniform(-6, 4, (n, n))
    return rates + np.roll(np.eye(n), 1, axis=1) * 10.0 ** rng.uniform(-6, 4, (n, 1))


def reducible(rng, n):
    group = np.sort(rng.integers(0, 4, n))
    same, onward = group[:, None] == group, group[:, None] < group
    leaves = rng.random(4) < 0.6
    edges = same & (rng.random((n, n)) < 0.7)
    edges |= onward & leaves[group][:, None] & (rng.random((n, n)) < 0.4)
    order = rng.permutation(n)
    return (edges * 10.0 ** rng.uniform(-3, 1, (n, n)))[np.ix_(order, order)]


def periodic(rng, n):
    period = int(rng.integers(2, min(n, 4) + 1))
    phase = np.arange(n) % period
    return ((phase[:, None] + 1) % period == phase) * rng.uniform(0.1, 1, (n, n))


def nearly_decomposable(rng, n):
    group = np.arange(n) % 3
    coupling = np.where(group[:, None] == group, 1.0, 10.0 ** rng.uniform(-13, -7))
    return coupling * rng.uniform(0.1, 1, (n, n))


FAMILIES = [stiff, reducible, periodic, nearly_decomposable]


@st.composite
def hard_rates(draw, max_states=9):
    """Off-diagonal rates of a stiff, reducible, periodic or nearly decomposable chain."""
    family = draw(st.sampled_from(FAMILIES))
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    rates = family(rng, draw(st.integers(2, max_states)))
    np.fill_diagonal(rates, 0.0)
    return rates


def ctmc(rates, **keywords):
    return smc.CTMC.from_rates(rates, **keywords)


def dtmc(rates, **keywords):
    """The jump chain, rounded so that each row sums to exactly 1. It keeps any period."""
    totals = rates.sum(axis=1, keepdims=True)
    P = np.divide(rates, totals, out=np.eye(len(rates)), where=totals > 0)
    P = np.ceil(P * 2.0**52) / 2.0**52
    P[np.arange(len(P)), P.argmax(axis=1)] -= [float(sum(map(Fraction, row)) - 1) for row in P]
    return smc.DTMC(P, **keywords)


def hard_chains(max_states=9):
    return st.builds(lambda make, R: make(R), st.sampled_from([ctmc, dtmc]), hard_rates(max_states))


def exact_generator(chain):
    """``Q``, or ``P - I``, as lists of fractions, with the diagonal from the off-diagonal sums."""
    Q = [[Fraction(x) for x in row] for row in chain.matrix.toarray()]
    for i, row in enumerate(Q):
        row[i] -= sum(row)
    return Q


def mp_generator(chain):
    """The same as an mpmath matrix, at the working precision."""
    Q = exact_generator(chain)
    return mpmath.matrix([[mpmath.mpf(x.numerator) / x.denominator for x in row] for row in Q])


def exact_solve(A, b):
    """Solve ``A x = b`` in fractions."""
    rows = [[*map(Fraction, row), Fraction(value)] for row, value in zip(A, b, strict=True)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [x / rows[k][k] for x in rows[k]]
        for i, row in enumerate(rows):
            if i != k and row[k]:
                rows[i] = [x - row[k] * y for x, y in zip(row, rows[k], strict=True)]
    return [row[-1] for row in rows]


def reaches(Q):
    """The Boolean matrix of which state leads to which, itself included."""
    reach = np.array([[x != 0 for x in row] for row in Q]) | np.eye(len(Q), dtype=bool)
    for k in range(len(Q)):
        reach |= reach[:, [k]] & reach[k]
    return reach


def exact_total(Q, live, b):
    """``x`` with ``-Q x = b`` on the states ``live``, and 0 elsewhere."""
    states = np.flatnonzero(live)
    part = exact_solve([[-Q[i][j] for j in states] for i in states], [b[i] for i in states])
    found = dict(zip(states, part, strict=True))
    return [found.get(i, Fraction(0)) for i in range(len(Q))]


def exact_hitting(Q, target, avoid=None):
    """The probability of reaching the mask ``target`` from each state."""
    stop = target if avoid is None else target | avoid
    cut = [[Fraction(0)] * len(Q) if stop[i] else row for i, row in enumerate(Q)]
    live = reaches(cut)[:, target].any(axis=1) & ~target
    into = [sum(x for x, hit in zip(row, target, strict=True) if hit) for row in Q]
    return [x + int(hit) for x, hit in zip(exact_total(Q, live, into), target, strict=True)]


def exact_limit(Q, initial):
    """The long-run average law from ``initial``."""
    reach, limit = reaches(Q), [Fraction(0)] * len(Q)
    for i in range(len(Q)):
        members = np.flatnonzero(reach[i])
        if members[0] == i and reach[members, i].all():
            A = [[1] * len(members)] + [[Q[k][j] for k in members] for j in members[1:]]
            weight = exact_dot(initial, exact_hitting(Q, reach[i]))
            for k, p in zip(members, exact_solve(A, np.eye(len(members))[0]), strict=True):
                limit[k] = weight * p
    return limit


def exact_dot(x, y):
    return sum(Fraction(a) * Fraction(b) for a, b in zip(x, y, strict=True))


def distance(value, truth):
    """The exact 1-norm distance from a float or floats to fractions."""
    pairs = zip(np.atleast_1d(value), np.atleast_1d(truth), strict=True)
    return sum(abs(Fraction(x) - y) for x, y in pairs)


def birth_death(up, down):
    """The rates of a chain that steps up from state i at ``up[i]`` and back at ``down[i]``."""
    return sp.diags_array([np.asarray(up, float), np.asarray(down, float)], offsets=[1, -1]).tocsr()


def independent(*factors):
    """The rates of independent chains side by side; the first varies slowest."""
    rates = sp.csr_array(factors[0])
    for factor in factors[1:]:
        rates = sp.kronsum(sp.csr_array(factor), rates, format="csr")
    return rates
