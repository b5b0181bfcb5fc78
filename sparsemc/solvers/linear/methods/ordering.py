"""Fill-reducing orders for direct solvers, with the cost that each would have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.classes import Partition, grouped
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.kernels.graphs import graph
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices
from sparsemc.solvers.linear.methods import cholmod

#: Up to this many entries, an order is found in seconds whatever the graph.
_ALWAYS_ORDERED = 500_000
#: No factor may have more entries than SuperLU's 32-bit indices can address.
_MOST_ENTRIES = 2**30
#: Finding an order and counting its fill takes about as long as this many products.
_ORDERING_PRODUCTS = 500


@dataclass(frozen=True)
class Plan:
    """An order of elimination, the entries of both factors, and the multiplications."""

    order: Indices
    entries: float
    steps: float


def affordable_elimination(
    rates: SparseRates,
    classes: Partition | None,
    most_steps: float,
    bytes_per_entry: int,
    request: Request,
    *,
    forced: bool,
) -> Plan | None:
    """A plan that fits in memory, with its cost charged to ``request`` before it is spent.

    Where there is none, a method that the user has ``forced`` is refused.
    """
    request.charge(_ORDERING_PRODUCTS)
    plan = plan_elimination(rates, classes, most_steps, insist=forced)
    if plan is not None and memory.fits(bytes_per_entry * plan.entries):
        request.charge(plan.steps / rates.work)
        return plan
    if forced:
        raise too_much_fill(request.method, rates.n)
    return None


def too_much_fill(method: str, n: int) -> ModelError:
    return ModelError(
        f'method="{method}" would fill in too much on these {n:,} states to finish in minutes or '
        'to fit in memory. Use method="auto".'
    )


def plan_elimination(
    rates: SparseRates, classes: Partition | None, most_steps: float, *, insist: bool = False
) -> Plan | None:
    """A plan that costs at most ``most_steps``, or ``None``.

    Transitions between ``classes`` cause no fill. Ordering a large graph of high dimension takes
    minutes in itself, so unless the caller ``insist``s it is not tried where it looks hopeless.
    """
    if not insist and rates.work > _ALWAYS_ORDERED and _separator(rates, classes) ** 3 > most_steps:
        return None
    edges = rates.matrix.tocoo()
    row, column = edges.row, edges.col
    if classes is not None:
        inside = classes.label[row] == classes.label[column]
        row, column = row[inside], column[inside]
    order = thread_pool.interruptibly(lambda: _fill_reducing(rates.n, row, column))
    position = np.argsort(order).astype(np.int32)
    lower = _lower_triangle(rates.n, position[row], position[column])
    limit = min(_MOST_ENTRIES, memory.available_bytes() / 32, (most_steps * rates.n) ** 0.5)
    counts, (parent, mark) = np.zeros(rates.n), np.full((2, rates.n), -1, np.int64)
    count_fill = graph.count_fill.sized(min(limit, rates.n**2))
    arrays = lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32)
    if not thread_pool.interruptibly(
        lambda: count_fill(*arrays, float(limit), parent, mark, counts)
    ):
        return None
    steps = float(np.square(counts).sum())
    return Plan(order, 2 * counts.sum() + rates.n, steps) if steps <= most_steps else None


def _separator(rates: SparseRates, classes: Partition | None) -> float:
    """The typical width of a breadth-first level, which a factor holds as a dense block."""
    start = np.zeros(rates.n, bool)
    start[0 if classes is None else classes.order[classes.starts[np.argmax(classes.sizes)]]] = True
    by_distance = rates.among(rates.nearest_first(start | (rates.leak > 0)))
    steps = grouped(by_distance, np.zeros(by_distance.n, np.uint32), 1).steps.sum()
    if classes is not None:
        steps = min(steps, grouped(rates, classes.label, classes.count).steps.sum())
    return (steps / rates.n) ** 0.5


def _lower_triangle(n: int, row: Indices, column: Indices) -> sp.csr_array:
    where = np.maximum(row, column), np.minimum(row, column)
    return sp.csr_array((np.ones(row.size), where), shape=(n, n))


def _fill_reducing(n: int, row: Indices, column: Indices) -> Indices:
    """The better of CHOLMOD's minimum degree and nested dissection, or SuperLU's minimum degree."""
    lower = _lower_triangle(n, row, column)
    pattern = sp.csc_matrix(lower + lower.T + sp.diags_array(np.full(n, 2.0 * n)))
    if library := cholmod.load():
        return library.order(pattern)
    from scipy.sparse.linalg import spilu

    # SuperLU gives its order only with a factor, so ask for one that drops everything.
    options = {"SymmetricMode": True}
    factor = spilu(pattern, 1.0, 1, "basic", "MMD_AT_PLUS_A", 0.0, options=options)
    return np.argsort(factor.perm_c).astype(np.uint32)
