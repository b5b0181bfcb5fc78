"""Classes and periods against their definitions."""

import math

import networkx
import numpy as np
from hypothesis import given

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.classes import partition
from tests.chains import exact_generator, hard_chains, reaches


@given(hard_chains(12))
def test_classes_are_the_sets_of_mutual_reach(chain):
    reach, found = reaches(exact_generator(chain)), smc.classify(chain)
    classes = sorted({tuple(np.flatnonzero(row)) for row in reach & reach.T})
    closed = [c for c in classes if reach[c[0]].sum() == len(c)]
    assert [tuple(c) for c in found.classes] == classes
    assert [tuple(c) for c in found.closed] == closed
    assert found.transient.tolist() == sorted(i for c in classes if c not in closed for i in c)
    assert found.irreducible == reach.all()
    for a, first in enumerate(classes):
        later = {b for b, second in enumerate(classes) if b != a and reach[first[0], second[0]]}
        assert networkx.descendants(found.graph, a) == later


@given(hard_chains(12))
def test_the_solvers_number_classes_against_the_flow(chain):
    reach, label = reaches(exact_generator(chain)), partition(parts_of(chain).rates).label
    assert np.array_equal(label[:, None] == label, reach & reach.T)
    assert (label[:, None] >= label)[reach].all()


@given(hard_chains(8))
def test_a_period_divides_all_return_times(chain):
    found, step = smc.classify(chain), chain.matrix.toarray() > 0
    for states, period in zip(found.classes, found.periods, strict=True):
        i = states[0]
        returns = [k for k in range(1, 30) if np.linalg.matrix_power(step, k)[i, i]]
        assert period == (math.gcd(*returns) if chain.kind == "dtmc" else 1)
