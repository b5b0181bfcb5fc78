"""Longest paths in a graph without cycles."""

from sparsemc.kernels.runtime.jit import kernel
from sparsemc.numerics.arrays import Indices


@kernel
def depths(
    indptr: Indices, indices: Indices, waiting: Indices, order: Indices, depth: Indices
) -> None:
    """Raise ``depth``, from 0, to the length of the longest path into each node.

    ``waiting`` holds the number of edges into each node and is used up. ``order`` gets the nodes
    in topological order.
    """
    count = 0
    for i in range(depth.size):
        if waiting[i] == 0:
            order[count] = i
            count += 1
    for head in range(depth.size):
        i = order[head]
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            depth[j] = max(depth[j], depth[i] + 1)
            waiting[j] -= 1
            if waiting[j] == 0:
                order[count] = j
                count += 1
