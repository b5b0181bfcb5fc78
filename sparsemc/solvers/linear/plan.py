"""Which linear method is tried, and in what order. Every such choice is made here.

``routes`` orders the ways to a proof. One of them, refinement, proves whatever approximate
solution it is given, and keeps its iterate when the method that proposes it stalls. ``methods``
orders those. Both look at the matrix and the request alone, and only as far as they are resumed.

A new solver is a file in ``methods/`` and a line in ``FACTORISATIONS`` or ``PRECONDITIONERS``.
It then has its bounds, and ``method=`` takes its name; ``auto`` tries it once a plan yields it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from sparsemc.core.classes import as_one_class, partition
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.solvers.attempts import Attempt
from sparsemc.solvers.linear.methods import cholmod, gth
from sparsemc.solvers.linear.methods.bicgstab import StallLimit
from sparsemc.solvers.linear.methods.cholesky import factor_cholesky
from sparsemc.solvers.linear.methods.gauss_seidel import GaussSeidel, by_distance, by_likeliest_path
from sparsemc.solvers.linear.methods.lu import factor_lu
from sparsemc.solvers.linear.methods.multilevel import Multilevel
from sparsemc.solvers.linear.methods.ordering import affordable_elimination

#: From ``(rates, order)`` to ``solve(b, forward=...)``, or to ``None`` where it does not apply.
#: Up to ``_SMALL`` states the fill-reducing ``order`` is ``None``.
FACTORISATIONS: dict[str, Callable[[SparseRates, Indices | None], Callable[..., Vector] | None]] = {
    "lu": factor_lu,
    "cholesky": factor_cholesky,
}
#: For BiCGSTAB: from ``(rates, sweeps, forward)`` to a map near the inverse of ``-Q``, then the
#: products that making it is worth, and those that each use adds to a step.
PRECONDITIONERS: dict[str, tuple[Callable[..., Callable[[Vector], Vector]], float, float]] = {
    "bicgstab": (lambda rates, sweeps, forward: sweeps, 0, 0),
    "multilevel": (Multilevel, 150, 6),
}
METHODS = ("gth", *FACTORISATIONS, *PRECONDITIONERS)

#: Up to this many states even a dense factor is quick. So fill needs no prediction, and a direct
#: method is cheaper than the three solves of regeneration.
_SMALL = 2000
#: Sweeps need compiled code, which a chain of up to ``jit.SMALL_ARRAY`` entries does not earn
#: back. In a larger one, only blocks of up to this many entries are factored at once.
_FEW_ENTRIES = 1250
#: With this share of the states in one class, sweeps handle the rest at no extra cost. Less will
#: do if the rest has no cycles.
_DOMINANT, _DOMINANT_IF_ALONE = 0.8, 0.4
#: Plain sweeps give way when they would cost more than multilevel does in all. Their residual
#: often rests until they have crossed the chain, at some five jumps an iteration. That is waited
#: for, unless the chain is more than ``_DEEP`` jumps across.
_SHALLOW_STALL, _DEEP_STALL, _DEEP = StallLimit(50, 80), StallLimit(12, 80), 400
#: Where this share of the jumps lead towards the exit, sweeps are done within an iteration for
#: every ``_JUMPS_PER_ITERATION`` jumps across. Up to the last number of jumps, that is no slower
#: than multilevel.
_STRONG_DRIFT, _JUMPS_PER_ITERATION, _DEEP_WITH_DRIFT = 0.6, 3, 600
_MULTILEVEL_STALL = StallLimit(60, 300)
#: For a method that has no cheap successor.
_LAST_STALL = StallLimit(200, 1000)
#: Fill is low if the factorisation costs this many steps an entry, as multilevel would.
_LOW_FILL = 300
#: The most steps of a factorisation: a minute or so.
_MOST_STEPS = 1e11
#: The memory for an entry of its factors.
_BYTES = 24

Route = Literal["elimination", "regeneration", "refinement", "assembly"]


def routes(
    rates: Rates, method: str, lingers: Callable[[], bool], *, pinned: bool, may_cut: bool
) -> Iterator[Route]:
    """The ways to a proof, the most promising first.

    ``lingers`` tells whether the chain returns to one state very many times before it leaks. A
    ``pinned`` system comes with its own inverse, which is tried before elimination.
    """
    stored = isinstance(rates, SparseRates)
    # Elimination and regeneration rest on the signs of the leak.
    leaks = not rates.largest(rates.leak.min(initial=0.0) < 0)
    automatic = leaks and stored and method == "auto"
    cheap = automatic and not pinned and gth.cheap(partition(rates.assembled())).all()
    if cheap or (leaks and method == "gth"):
        yield from ("elimination", "refinement")
        return
    size = rates.total(rates.n)
    may_cut = may_cut and leaks and size > 1
    if cut_first := may_cut and size > _SMALL and lingers():
        yield "regeneration"
    yield "refinement"
    if automatic:
        yield "elimination"
    if may_cut and not cut_first:
        yield "regeneration"
    if method == "auto" and not stored:  # That opens the direct methods and the sharper residual.
        yield "assembly"


def goes_by_classes(rates: SparseRates, method: str) -> bool:
    """Whether each large class should have methods of its own."""
    if method != "auto" or rates.leak.min() < 0:
        return False
    classes = partition(rates)
    largest = int(classes.sizes.max(initial=0, where=~gth.cheap(classes)))
    dominant = _DOMINANT_IF_ALONE if largest + classes.count > rates.n else _DOMINANT
    return classes.count > 1 and largest < dominant * rates.n


@dataclass(frozen=True)
class Method:
    """A method that is set up, on ``rates`` whose states had the numbers ``order``.

    With a ``stall_limit``, ``apply(b)`` is a preconditioner that costs so many ``products``.
    Without, ``apply(b, forward=...)`` solves directly.
    """

    name: str
    rates: Rates
    order: Indices | None
    apply: Callable[..., Vector]
    stall_limit: StallLimit | None = None
    products: float = 0.0


@dataclass(frozen=True)
class Block:
    """States that are solved together, as columns or (``forward``) as rows.

    They are ``ordered`` if they are sorted by their distance to the leak, and too dear to
    eliminate. ``order`` holds their first numbers, where they were renumbered. ``factored`` gets
    the direct method, and is shared with the renumbered and the transposed block.
    """

    rates: Rates
    request: Request
    forward: bool
    ordered: bool = False
    order: Indices | None = None
    factored: list[Method] = field(default_factory=list)

    def renumbered(self, order: Indices) -> Block:
        first = order if self.order is None else self.order[order]
        return replace(self, rates=self.rates.assembled().among(order), order=first)


def methods(block: Block) -> Iterator[Attempt[Method]]:
    """The approximate solvers for ``block``. Each is set up when the last has stalled."""
    method, forward = block.request.method, block.forward
    if block.factored:
        yield from _factorisations(block)
    if not isinstance(block.rates, SparseRates) and method in ("auto", "bicgstab"):
        on_operator = partial(Method, "bicgstab", block.rates, None)
        for structured in block.rates.preconditioners(forward=forward):
            yield Attempt("bicgstab", partial(on_operator, structured, _MULTILEVEL_STALL))
        jacobi = partial(np.multiply, 1.0 / block.rates.exit)
        yield Attempt("bicgstab", partial(on_operator, jacobi, _LAST_STALL))
        return
    rates = block.rates.assembled()
    block, shifted = replace(block, rates=rates), rates.leak.min() < 0
    few_entries = rates.whole_work <= jit.SMALL_ARRAY or rates.work <= _FEW_ENTRIES
    if method in PRECONDITIONERS:
        yield _swept(_by_distance(block))(method, _LAST_STALL)
    elif method in FACTORISATIONS:
        yield from _factorisations(block, method)
    elif method == "gth" or (not (shifted or block.ordered) and gth.is_cheap(rates)):
        yield _direct("gth", block, partial(_eliminated, rates, block.request))
    elif few_entries or (shifted and rates.n <= _SMALL):
        yield from _factorisations(block, "cholesky", "lu")
    else:
        yield from _sweeps_first(_by_distance(block))


def _sweeps_first(block: Block) -> Iterator[Attempt[Method]]:
    rates, iterative = block.rates.assembled(), _swept(block)
    yield iterative("bicgstab")
    if rates.n > _SMALL and as_one_class(rates).steps[0] > _LOW_FILL * rates.work:
        yield iterative("multilevel", _MULTILEVEL_STALL)
    yield from _factorisations(block, "cholesky", "lu")
    # Rare jumps can make the distance in jumps a poor guide to the drift.
    iterative = _swept(block.renumbered(by_likeliest_path(rates)))
    yield iterative("bicgstab", _SHALLOW_STALL)
    yield iterative("multilevel", _LAST_STALL)
    yield iterative("bicgstab", _LAST_STALL)


def _by_distance(block: Block) -> Block:
    """Renumber the states by their distance to the leak, so that a sweep follows the drift."""
    if block.ordered:
        return block
    rates = block.rates.assembled()
    order = by_distance(rates, rates.leak > rates.leak.min(initial=0.0), forward=block.forward)
    return block.renumbered(order) if order.size == rates.n else block


def _swept(block: Block) -> Callable[..., Attempt[Method]]:
    """From a preconditioner's name and stall limit to its attempt. All share one set of sweeps."""
    sweeps = GaussSeidel(block.rates.assembled(), forward=block.forward)

    def attempt(name: str, stall_limit: StallLimit | None = None) -> Attempt[Method]:
        prepare, set_up, per_use = PRECONDITIONERS[name]

        def run() -> Method:
            with np.errstate(all="ignore"):
                apply = prepare(block.rates, sweeps, forward=block.forward)
            limit = stall_limit or _first_stall_limit(sweeps)
            return Method(name, block.rates, block.order, apply, limit, per_use)

        return Attempt(name, run, set_up)

    return attempt


def _first_stall_limit(sweeps: GaussSeidel) -> StallLimit:
    depth = sweeps.depth(_DEEP_WITH_DRIFT)
    longer = _JUMPS_PER_ITERATION * _SHALLOW_STALL.grace < depth < _DEEP_WITH_DRIFT
    if longer and sweeps.drift() > _STRONG_DRIFT:
        return _SHALLOW_STALL._replace(grace=depth // _JUMPS_PER_ITERATION)
    return _DEEP_STALL if depth >= _DEEP else _SHALLOW_STALL


def _factorisations(block: Block, *names: str) -> Iterator[Attempt[Method]]:
    """The factors that exist, or the first of ``names`` that applies and can be afforded."""
    if block.factored:
        yield Attempt(block.factored[-1].name, lambda: block.factored[-1])
        return
    rates, request, order = block.rates.assembled(), block.request, None
    if request.method == "cholesky":
        cholmod.require('method="cholesky"')
    if rates.n > _SMALL:
        forced = request.method != "auto"
        found = affordable_elimination(rates, None, _MOST_STEPS, _BYTES, request, forced=forced)
        if found is None:
            return
        order = found.order
    for name in names:
        yield _direct(name, block, partial(FACTORISATIONS[name], rates, order))
        if block.factored:
            return
    if request.method == "cholesky":
        raise ModelError(
            'method="cholesky" needs a reversible chain that is not too ill-conditioned, and '
            'this one is not. Use method="auto" or "lu".'
        )


def _direct(
    name: str, block: Block, factor: Callable[[], Callable[..., Vector] | None]
) -> Attempt[Method]:
    def run() -> Method | None:
        if (solve := factor()) is not None:
            block.factored.append(Method(name, block.rates, block.order, solve))
        return None if solve is None else block.factored[-1]

    return Attempt(name, run)


def _eliminated(rates: SparseRates, request: Request) -> Callable[..., Vector] | None:
    factors = gth.eliminate_if_feasible(rates, as_one_class(rates), request)
    return None if factors is None else factors.approximate
