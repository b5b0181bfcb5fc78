"""Random operators, each with the dense matrix that NumPy makes of the same description."""

from fractions import Fraction
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import sparsemc as smc

WEAR = np.array([[0, 0.1, 0], [0, 0, 0.2], [1.0, 0, 0]])
SHOCK = np.array([[0.75, 0.25, 0], [0, 0.5, 0.5], [0, 0, 1.0]])


def plant(k, rate=0.25):
    return smc.kronsum(*[WEAR] * k) + rate * smc.kron(*[SHOCK] * k)


def _factorise(rng, n):
    a = int(rng.choice([d for d in range(1, n + 1) if n % d == 0]))
    return a, n // a


def _cut(rng, n):
    return [0, int(rng.integers(1, n)), n] if n > 1 else [0, n]


def random_tree(rng, rows, columns, depth):
    """Entries are small integers, so every sum and product of them is exact."""

    def entries(*shape):
        return rng.integers(0, 4, shape) * (rng.random(shape) < rng.choice([0.2, 0.6, 1]))

    kind = rng.choice(["kron", "kron", "kronsum", "sum", "blocks", "low_rank", "scale", "flip"])
    if depth == 0:
        dense = np.eye(rows) if rows == columns and rng.random() < 0.25 else entries(rows, columns)
        return smc.kron(sp.coo_array(dense) if rng.random() < 0.5 else dense), dense * 1.0
    if kind == "kron" or (kind == "kronsum" and rows != columns):
        heights = _factorise(rng, rows)
        widths = heights if rows == columns and rng.random() < 0.75 else _factorise(rng, columns)
        parts = [random_tree(rng, h, w, depth - 1) for h, w in zip(heights, widths, strict=True)]
        return smc.kron(*(p[0] for p in parts)), reduce(np.kron, (p[1] for p in parts))
    if kind == "kronsum":
        (A, a), (B, b) = (random_tree(rng, n, n, depth - 1) for n in _factorise(rng, rows))
        return smc.kronsum(A, B), np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b)
    if kind == "blocks":
        down = _cut(rng, rows)
        across = down if rows == columns and rng.random() < 0.75 else _cut(rng, columns)
        grid = [
            [random_tree(rng, int(h), int(w), depth - 1) for w in np.diff(across)]
            for h in np.diff(down)
        ]
        return smc.blocks([[b[0] for b in r] for r in grid]), np.block(
            [[b[1] for b in r] for r in grid]
        )
    if kind == "low_rank":
        rank = int(rng.integers(1, 3))
        U, V = entries(rows, rank), entries(rank, columns)
        return smc.low_rank(U, V), U @ V * 1.0
    if kind == "flip":
        A, a = random_tree(rng, columns, rows, depth - 1)
        return A.T, a.T
    A, a = random_tree(rng, rows, columns, depth - 1)
    if kind == "scale":
        return 0.5 * A, 0.5 * a
    B, b = random_tree(rng, rows, columns, depth - 1)
    return A + B, a + b


def foreign(matrix, *methods):
    """Another tool's operator, with ``matvec`` and only the further methods that are named."""
    matrix = sp.csr_array(matrix, dtype=float)
    rmatvec = (lambda x: x @ matrix) if "rmatvec" in methods else None
    operator = LinearOperator(matrix.shape, lambda x: matrix @ x, rmatvec, dtype=float)
    for name in {"diagonal", "tocsr"} & set(methods):
        setattr(operator, name, getattr(matrix, name))
    return operator


def exact(matrix):
    """A dense matrix of rationals."""
    return np.vectorize(Fraction, otypes=[object])(np.asarray(matrix, float))
