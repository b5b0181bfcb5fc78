"""Rank states by the likeliest path of jumps that leads to them."""

import heapq
import math

from sparsemc.kernels.runtime.jit import kernel
from sparsemc.numerics.arrays import Indices, Vector


@kernel
def likeliest(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    exit: Vector,
    sources: Indices,
    cost: Vector,
    order: Indices,
) -> int:
    """Fill ``order`` by Dijkstra's method, and return how many states were found.

    ``cost`` is minus the logarithm of a path's probability: given at ``sources``, and infinite
    elsewhere. Unlike csgraph's, this search stops at a count and reads only the rows it visits.
    """
    heap = [(cost[i], i) for i in sources]
    heapq.heapify(heap)
    count = 0
    while heap and count < order.size:
        spent, i = heapq.heappop(heap)
        if spent == cost[i]:
            order[count] = i
            count += 1
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if cost[j] > spent:
                    further = spent + max(math.log(exit[i]) - math.log(data[p]), 0.0)
                    if further < cost[j]:
                        cost[j] = further
                        heapq.heappush(heap, (further, j))
    return count
