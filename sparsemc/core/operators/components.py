"""What each axis of a product space does by itself.

That settles reachability without a search, and gives a preconditioner. The generators ``Q_k`` of
the axes commute in their Kronecker sum, so for a shift ``s > 0``

    inv(s - Q_1 ⊕ ... ⊕ Q_k) = ∫ exp(-s t) exp(Q_1 t) ⊗ ... ⊗ exp(Q_k t) dt.

The trapezoidal rule in ``log t`` makes that a short sum of Kronecker products. Unlike a
diagonalisation, it is real, nonnegative and at home with defective factors such as Erlang phases.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemc.core.operators.fusion import fused
from sparsemc.core.operators.nodes import (
    Kron,
    Matrix,
    Node,
    Sum,
    Term,
    is_identity,
    kron_of,
    padded,
    sum_of,
    unpadded,
)
from sparsemc.core.operators.splitting import off_diagonal, square_runs

#: The most entries of a factor that is assembled to be looked at.
_FACTOR_ENTRIES = 10**7
#: The largest axis whose exponentials are applied. They are dense, at so many steps a state.
_DENSE_AXIS = 512
#: The step in log t, at which the rule errs by about 6% on real eigenvalues.
_STEP = 2.0
#: Eigenvalues below this share of an axis's largest are taken for 0.
_ZERO = 1e-13
#: The preconditioner cuts the products to a quarter or far less, and costs about four of them.
#: So it pays where the fastest rate of the sum is so many times the slowest.
_STIFF = 20.0
#: The shift, as a share of the slowest rate. Any smaller adds a term and gains nothing.
_SHIFT = 0.5

#: A square factor, and the size of all that comes before it in its Kronecker product.
_Placed = tuple[int, Node]


class Components:
    """The finest axes that every term of a square tree respects, and the terms' factors on them.

    Where the tree is no sum of such Kronecker products, or rates in it may cancel, there are
    no axes, and nothing is claimed. ``sizes`` has the length of each axis, and ``terms`` the
    factors of each term by axis, without its identities.
    """

    def __init__(self, source: Node) -> None:
        placed = list(_placed_terms(source, 1))
        axes = _axes(placed, source.shape[0])
        terms = [_by_axis(factors, axes) for factors in placed] if axes else []
        self.terms = terms if all(map(_adds_rates, terms)) else []
        self.sizes = [last // first for first, last in axes] if self.terms else []

    def _own_rates(self, share: Callable[[sp.csr_array], float]) -> list[sp.csr_array]:
        """The rates on each axis, where a term counts with the ``share`` of its other factors."""
        rates = [sp.csr_array((size, size)) for size in self.sizes]
        for term in self.terms:
            shares = {axis: share(matrix) for axis, matrix in term.items()}
            for axis, matrix in term.items():
                weight = math.prod(value for other, value in shares.items() if other != axis)
                rates[axis] += weight * _moves(matrix)
        return rates

    @cached_property
    def irreducible(self) -> bool:
        """Whether each axis can get everywhere while the others stay, whatever their states."""
        alone = self._own_rates(lambda matrix: float(matrix.diagonal().min() > 0))
        return bool(alone) and all(
            connected_components(rates > 0, connection="strong")[0] == 1 for rates in alone
        )

    @cached_property
    def inverse(self) -> Node | None:
        """The sum of the module's docstring, in which common events act at their mean rates."""
        if not self.sizes or max(self.sizes) > _DENSE_AXIS:
            return None
        rates = self._own_rates(lambda matrix: float(matrix.sum()) / matrix.shape[0])
        generators = [R.toarray() - np.diag(R.sum(axis=1)) for R in rates]
        speeds = [np.abs(np.linalg.eigvals(Q)) for Q in generators]
        fastest = sum(speed.max() for speed in speeds)
        slowest = min(s.min(initial=np.inf, where=s > _ZERO * s.max()) for s in speeds)
        if not fastest > _STIFF * slowest:
            return None
        shift = _SHIFT * slowest
        times = np.exp(np.arange(math.log(1 / shift), math.log(0.25 / fastest) - _STEP / 2, -_STEP))
        weights = _STEP * times * np.exp(-shift * times)
        weights[-1] /= -math.expm1(-_STEP)  # It stands for all shorter times too.
        terms = (
            Term(kron_of([Matrix(scipy.linalg.expm(Q * t)) for Q in generators]).scaled(weight))
            for t, weight in zip(times, weights, strict=True)
        )
        return fused(sum_of((math.prod(self.sizes),) * 2, terms))


def _placed_terms(node: Node, before: int) -> Iterator[list[_Placed]]:
    """The factors other than identities of each term."""
    left, core, _ = unpadded(node)
    before *= left
    if isinstance(core, Sum) and core.plain:
        for child in core.children:
            yield from _placed_terms(child, before)
        return
    factors = square_runs(core.children) if isinstance(core, Kron) else [core]
    starts = itertools.accumulate((f.shape[0] for f in factors), operator.mul, initial=before)
    yield [(start, f) for start, f in zip(starts, factors, strict=False) if not is_identity(f)]


def _axes(terms: list[list[_Placed]], n: int) -> list[tuple[int, int]]:
    """For each axis, the size of all before it, and that times its own."""
    spans = {(start, start * factor.shape[0]) for term in terms for start, factor in term}
    ends = {1, n}.union(*spans)
    cuts = [
        cut
        for cut in sorted(ends)
        if all(cut % last == 0 or first % cut == 0 for first, last in spans)
    ]
    axes = list(itertools.pairwise(cuts))
    sizes_fit = all(
        factor.count * (last // first // factor.shape[0]) <= _FACTOR_ENTRIES
        for term in terms
        for start, factor in term
        for first, last in axes
        if first <= start < last
    )
    return axes if len(axes) > 1 and sizes_fit and all(b % a == 0 for a, b in axes) else []


def _by_axis(factors: list[_Placed], axes: list[tuple[int, int]]) -> dict[int, sp.csr_array]:
    matrices: dict[int, sp.csr_array] = {}
    for start, factor in factors:
        axis = max(k for k, (first, _) in enumerate(axes) if first <= start)
        first, last = axes[axis]
        matrix = padded(start // first, factor, last // (start * factor.shape[0])).assemble()
        matrices[axis] = matrices[axis] @ matrix if axis in matrices else matrix
    return matrices


def _moves(matrix: sp.csr_array) -> sp.csr_array:
    return off_diagonal(Matrix(matrix)).assemble()


def _adds_rates(term: dict[int, sp.csr_array]) -> bool:
    """Whether no entry of a term is negative, outside the diagonal of the whole."""
    moves = {axis: _moves(matrix) for axis, matrix in term.items()}
    signed = {axis for axis, matrix in term.items() if matrix.min() < 0}
    return all(m.min() >= 0 and signed <= {axis} for axis, m in moves.items() if m.nnz)
