"""Searches on the graph of a CSR matrix."""

from sparsemc.kernels.arrays import Indices, Mask
from sparsemc.kernels.jit import kernel


@kernel
def search(indptr: Indices, indices: Indices, through: Mask, seen: Mask, order: Indices) -> int:
    """Mark in ``seen`` what its states lead to, moving on only from states in ``through``.

    ``order`` gets the states in breadth-first order, and their number is returned.
    """
    count = 0
    for i in range(seen.size):
        if seen[i]:
            order[count] = i
            count += 1
    head = 0
    while head < count:
        i = order[head]
        head += 1
        if through[i]:
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if not seen[j]:
                    seen[j] = True
                    order[count] = j
                    count += 1
    return count
