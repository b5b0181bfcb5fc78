"""A sum of Kronecker products, applied without its entries across the ranks.

The leading axes make one index, whose values are shared out; every rank has the other axes whole.
A term is then ``A ⊗ B``. The local kernels apply ``B``, and PETSc applies ``A``. With ``D``
for a diagonal and ``O`` for the rest, the jumps of the term are

    D_A ⊗ O_B + O_A ⊗ (O_B + D_B),

in which nothing is subtracted, and ``O_B`` is applied once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators import products, weighted_krons
from sparsemc.core.operators.components import Components
from sparsemc.core.operators.nodes import Node, diagonal_matrix, kron_of_vectors
from sparsemc.core.operators.products import Rounding
from sparsemc.core.operators.splitting import off_diagonal
from sparsemc.core.rates import Rates
from sparsemc.distributed import slices
from sparsemc.distributed.rates import petsc_solvers
from sparsemc.distributed.rates.leading import LeadingProduct
from sparsemc.distributed.rates.shared_rates import SharedRates
from sparsemc.distributed.world import Shares, world
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: The factors of one term by axis. The other axes have the identity.
Factors: TypeAlias = Mapping[int, sp.csr_array]

#: The fullest rank may hold this much more than the mean. Each leading axis adds messages.
_IMBALANCE = 1.05
#: The states on which the local kernels make all their passes, while a last-level cache holds them.
_IN_CACHE = 2**19


def leading_axes(sizes: Sequence[int]) -> int | None:
    """The fewest leading axes that can be shared out evenly, or else the most even choice.

    Every rank must get an index of theirs, and an axis must remain. Even the worst such choice
    takes less memory than stored rows would.
    """
    ranks, counts = world().size, [math.prod(sizes[:axes]) for axes in range(len(sizes))]
    imbalance = {
        axes: max(-(-count // ranks) * ranks / count, _IMBALANCE)
        for axes, count in enumerate(counts)
        if count >= ranks
    }
    return min(imbalance, key=imbalance.__getitem__, default=None)


class _Link:
    """A term ``A ⊗ B`` and the terms ``L ⊗ I``, as ``L x + O_A (O_B + D_B) x + D_A O_B x``."""

    def __init__(self, lead: LeadingProduct, rest_moves: Node, rest_stays: Vector) -> None:
        self._lead, self.rest_moves, self._rest_stays = lead, rest_moves, rest_stays
        self._most_stays = float(np.abs(rest_stays).max())

    def __call__(self, x: Vector, out: Vector, moved: Vector) -> None:
        """Add to ``out``, or overwrite it if the scratch ``moved`` is ``out`` itself."""
        whole_rest = partial(self._with_stays, x, None)
        if self.rest_moves.count:
            _on_rest(self.rest_moves, x, moved, add=False)
            with_stays = partial(self._with_stays, x, moved)
            whole_rest = with_stays if self._most_stays else partial(_copy, moved)
        sources = partial(_copy, x), whole_rest, partial(_copy, moved)
        self._lead(sources, out, add=moved is not out)

    def _with_stays(self, x: Vector, moved: Vector | None, at: slice, into: Vector) -> None:
        """A strip of ``moved + D_B x``."""
        if len(x) == 1:
            np.multiply(x[..., at], self._rest_stays[at], out=into)
            if moved is not None:
                into += moved[..., at]
            return
        total = np.zeros(into.shape) if moved is None else moved[..., at].copy()
        _on_rest(diagonal_matrix(self._rest_stays[at]), x[..., at].copy(), total, add=True)
        into[...] = total

    @property
    def rounding(self) -> Rounding:
        """The steps that a term takes on another rank, before it is fetched, are the same there."""
        lead, moves = self._lead.rounding, products.rounding(self.rest_moves)
        stays = Rounding(2, max(1.0, self._most_stays))
        return Rounding(
            lead.depth + moves.depth + stays.depth, lead.gain * (moves.gain + stays.gain)
        )


def _copy(source: Vector, at: slice, into: Vector) -> None:
    into[...] = source[..., at]


def _on_rest(node: Node, x: Vector, out: Vector, *, add: bool) -> None:
    """``I ⊗ node``, on arrays of the shape (parts, leading index, rest)."""
    rows = max(_IN_CACHE // x.shape[2], 1)
    for first in range(0, x.shape[1], rows):
        at = np.s_[:, first : first + rows, :, np.newaxis]
        products.apply(node, x[at], out[at], add=add)


class _Product:
    """The product with the jumps of some terms, on this rank's ``shares`` of the leading index."""

    def __init__(
        self, sizes: Sequence[int], terms: Sequence[Factors], axes: int, shares: Shares
    ) -> None:
        self._sizes, self._axes, self._shares = sizes, axes, shares
        self._shape = (len(shares.own), math.prod(sizes[axes:]))
        self._rest = self._rest_moves([term for term in terms if min(term) >= axes])
        leading = [term for term in terms if max(term) < axes]
        across = [term for term in terms if min(term) < axes <= max(term)]
        # The leading terms share the pass and the messages of the first term across the cut.
        self._links = [self._link(across[:1], leading)] if across or leading else []
        self._links += [self._link([term], []) for term in across[1:]]

    def _rest_moves(self, terms: Sequence[Factors]) -> Node:
        axes = self._axes
        rest = [(1.0, {k - axes: f for k, f in term.items() if k >= axes}) for term in terms]
        return off_diagonal(weighted_krons(self._sizes[axes:], rest)._fused)

    def _lead_parts(self, terms: Sequence[Factors]) -> tuple[sp.csr_array, Vector]:
        own = self._shares.own
        node = weighted_krons(self._sizes[: self._axes], [(1.0, term) for term in terms])._node
        return slices.without_diagonal(slices.rows_of(node, own), own)

    def _link(self, across: Sequence[Factors], leading: Sequence[Factors]) -> _Link:
        """``across`` has one term, or none."""
        rest_moves, (moves, stays) = self._rest_moves(across), self._lead_parts(across)
        rest_stays = kron_of_vectors(
            term[k].diagonal() if k in term else np.ones(self._sizes[k])
            for term in across
            for k in range(self._axes, len(self._sizes))
        )
        stays = sp.diags_array(
            stays * bool(rest_moves.count), offsets=self._shares.own.start, shape=moves.shape
        )
        matrices = self._lead_parts(leading)[0], moves, stays.tocsr()
        return _Link(LeadingProduct(matrices, self._shares, self._shape[1]), rest_moves, rest_stays)

    def __call__(self, x: Vector, out: Vector, scratch: Vector) -> None:
        """The arrays have one row, or a row of high and one of low parts.

        The first link works in ``out``, so with no more than one, ``scratch`` is never written.
        """
        x, out, scratch = (array.reshape(len(x), *self._shape) for array in (x, out, scratch))
        with np.errstate(all="ignore"):  # As the kernels do.
            for k, link in enumerate(self._links):
                link(x, out, scratch if k else out)
        _on_rest(self._rest, x, out, add=bool(self._links))

    @cached_property
    def rounding(self) -> Rounding:
        """No term goes through more roundings than all the steps have together."""
        steps = [products.rounding(self._rest), *(link.rounding for link in self._links)]
        return Rounding(sum(step.depth for step in steps), sum(step.gain for step in steps))

    @property
    def multiplications(self) -> int:
        nodes = [self._rest, *(link.rest_moves for link in self._links)]
        passes = 2 + 3 * len(self._links)
        return self._shape[0] * (
            sum(map(products.multiplications, nodes)) + passes * self._shape[1]
        )


class KroneckerRates(SharedRates):
    """The jumps of the terms of ``components``, whose first ``axes`` axes are shared out."""

    def __init__(self, components: Components, axes: int) -> None:
        sizes = components.sizes
        self._components, self._axes = components, axes
        self._leading = Shares.even(math.prod(sizes[:axes]))
        super().__init__(self._leading.times(math.prod(sizes[axes:])))
        world().require_indices(self.largest(self.leak.size), "A rank's number of states")
        # Kept, as fresh pages for each product would cost more than a pass over them.
        self._scratch = np.empty((1, self.leak.size))
        self._products = self._both_ways(lambda factor: factor)
        # An entry that fusion forms is a product over the axes, summed over the terms.
        formed = len(sizes) + len(components.terms) + 3
        depths = np.array([self._products[forward].rounding.depth for forward in (False, True)])
        self._rounding = 1.01 * (self.largest(depths) + formed) * UNIT_ROUNDOFF
        self.work = self.largest(self._products[False].multiplications)
        self.exit = np.empty(self.leak.size)
        with np.errstate(over="ignore", invalid="ignore"):
            self.multiply(np.ones(self.leak.size), self.exit, forward=False)
        self.exit_rounding = self.rounding(forward=False)

    def _both_ways(self, change: Callable[[sp.csr_array], sp.csr_array]) -> list[_Product]:
        """The products of the changed factors: backward, then forward."""
        terms = [term for term in self._components.terms if term]
        return [
            _Product(
                self._components.sizes,
                [{k: change(f.T.tocsr() if forward else f) for k, f in t.items()} for t in terms],
                self._axes,
                self._leading,
            )
            for forward in (False, True)
        ]

    def allow(self, miss: float) -> None:
        """Count as rounding the share by which the rows of a DTMC miss their sum."""
        self._rounding += miss
        self.exit_rounding += miss

    def multiply(self, x: Vector, out: Vector, *, forward: bool) -> None:
        self._products[forward](x[np.newaxis], out[np.newaxis], self._scratch)

    def multiply_twofold(self, x: Vector, *, forward: bool) -> Vector:
        out = np.empty_like(x)
        self._products[forward](x, out, np.empty_like(x))
        return out

    def rounding(self, *, forward: bool) -> float:
        return float(self._rounding[int(forward)])

    def twofold_rounding(self, *, forward: bool) -> Rounding:
        return self._products[forward].rounding

    @cached_property
    def _patterns(self) -> list[_Product]:
        return self._both_ways(lambda factor: factor.sign())

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        """A search by products with ones in place of the rates, which cannot underflow."""
        blocked = through is not None and self.largest(not through.all())
        if not blocked and self._components.irreducible:
            return np.full(self.n, self.largest(sources.any()))

        def step(front: Vector) -> Vector:
            out = np.empty((1, self.n))
            self._patterns[forward](front[np.newaxis], out, self._scratch)
            return out[0]

        *_, seen = self._search(step, sources, forward, through)
        return seen

    def inverses(self, part: Rates, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        return petsc_solvers.on_products(part, forward=forward)
