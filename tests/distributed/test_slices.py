"""Rows of an operator, which need no MPI."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.distributed import slices

RNG = np.random.default_rng(0)
A, B, C = (RNG.integers(0, 3, shape) * 1.0 for shape in ((2, 3), (3, 2), (4, 4)))
U, V = RNG.integers(0, 3, (24, 2)) * 1.0, RNG.integers(0, 3, (2, 4)) * 1.0
OPERATOR = smc.blocks(
    [[smc.kron(A, B, C) + 2 * smc.kron(np.eye(6), C), smc.low_rank(U, V)], [None, C]]
)
DENSE = np.block(
    [[np.kron(np.kron(A, B) + 2 * np.eye(6), C), U @ V], [np.zeros((4, 24)), C]],
)
ends = st.lists(st.integers(0, 28), min_size=2, max_size=2).map(sorted)


@given(ends)
def test_any_range_of_rows_is_that_of_the_matrix(ends):
    rows = slices.rows_of(OPERATOR._node, range(*ends))
    assert np.array_equal(rows.toarray(), DENSE[slice(*ends)])


@given(ends)
def test_rows_come_apart_into_the_diagonal_and_the_near_and_far_columns(ends):
    own, at = range(*ends), slice(*ends)
    moves, diagonal = slices.without_diagonal(slices.rows_of(OPERATOR._node, own), own)
    near, far = (part.toarray() for part in slices.near_and_far(moves, own))
    assert np.array_equal(diagonal, DENSE.diagonal()[at])
    assert not near.diagonal().any() and not far[:, at].any()
    far[:, at] = near + np.diag(diagonal)
    assert np.array_equal(far, DENSE[at])
