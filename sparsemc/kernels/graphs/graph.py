"""Searches on the graph of a CSR matrix."""

import math

from sparsemc.kernels.arrays import signed, unsigned
from sparsemc.kernels.runtime.jit import kernel
from sparsemc.numerics.arrays import Indices, Mask, Vector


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


@kernel
def strong_components(
    indptr: Indices, indices: Indices, largest: int, classes: int, label: Indices, work: Indices
) -> int:
    """Number the classes from ``classes`` on, so that no transition leads to a higher number.

    This is Tarjan's search. It returns the next number, or -1 on seeing a class of more than
    ``largest`` states. ``label`` is 0 on entry, or ``n + 1`` to leave a state out, in class 0.
    While a state is on the stack its label is its place there, from 1; then it is ``n + 1 +`` its
    class. The last of the five rows of ``work`` gets the states by class.
    """
    n = label.size
    stack, path, cursor, lows, order = work[0], work[1], work[2], work[3], work[4]
    height = done = 0
    # Explorers number states from the start on, so from the end the search seldom has to descend.
    for root in range(n - 1, -1, -1):
        if label[root]:
            continue
        depth, i, p, low = 0, root, signed(indptr[root]), 1
        stack[0], label[root], height = root, 1, 1
        while True:
            if p < indptr[i + 1]:
                j = signed(indices[p])
                p += 1
                if label[j]:
                    low = min(low, label[j])
                    if height - low >= largest:  # All of the stack from low on is one class.
                        return -1
                    continue
                path[depth], cursor[depth], lows[depth] = i, p, low
                stack[height] = j
                depth, height = depth + 1, height + 1
                i, p, low = j, signed(indptr[j]), height
                label[i] = height
                continue
            if height - low >= largest:
                return -1
            if low == label[i]:
                for k in range(low - 1, height):
                    label[stack[k]], order[done] = n + 1 + classes, stack[k]
                    done += 1
                height, classes = low - 1, classes + 1
            if depth == 0:
                break
            depth -= 1
            i, p, low = signed(path[depth]), signed(cursor[depth]), min(low, lows[depth])
    for i in range(n):
        label[i] -= unsigned(n + 1)
    return classes


@kernel
def group(label: Indices, starts: Indices, order: Indices) -> None:
    """List the states by label. ``starts`` is zero on entry, and two longer than the labels."""
    for i in range(label.size):
        starts[label[i] + 2] += 1
    for c in range(starts.size - 2):
        starts[c + 2] += starts[c + 1]
    for i in range(label.size):
        order[starts[label[i] + 1]] = i
        starts[label[i] + 1] += 1


@kernel
def describe_classes(
    indptr: Indices,
    indices: Indices,
    leak: Vector,
    order: Indices,
    starts: Indices,
    position: Indices,
    enough: float,
    closed: Mask,
    entries: Vector,
    steps: Vector,
    running: Vector,
) -> None:
    """Find whether each class is closed, its entries, and a bound on the steps to eliminate it.

    Fill stays inside the envelope: row ``k`` meets each earlier row from its leftmost column on,
    and no such row reaches past the rightmost column seen up to it. ``running`` is work space.
    The search ends at a class of more than ``enough`` steps, and leaves the rest as it was.
    """
    for c in range(starts.size - 1):
        first, last = signed(starts[c]), signed(starts[c + 1])
        right, widths, total, count, leaves = first, 0.0, 0.0, 0, False
        for k in range(first, last):
            i, left = order[k], k
            leaves |= leak[i] != 0.0
            for p in range(indptr[i], indptr[i + 1]):
                j = signed(position[indices[p]])
                leaves |= j < first
                left, right = min(left, k if j < first else j), max(right, j)
            count += indptr[i + 1] - indptr[i] + 1
            running[k] = widths
            total += widths - running[left]
            widths += max(right - k, 0) + 1
            if total > enough:
                return
        closed[c], entries[c], steps[c] = not leaves, count, total


@kernel
def wander(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    exit: Vector,
    state: int,
    draws: Vector,
    visits: Vector,
) -> bool:
    """Count the visits of one path of the jump chain, and tell whether it leaked away."""
    for draw in draws:
        visits[state] += 1.0
        left, here = draw * exit[state], state
        for p in range(indptr[here], indptr[here + 1]):
            left -= data[p]
            if left < 0.0:
                state = signed(indices[p])
                break
        if state == here:
            return True
    return False


@kernel
def count_fill(
    indptr: Indices, indices: Indices, limit: float, parent: Indices, mark: Indices, counts: Vector
) -> bool:
    """Count each column of the Cholesky factor of a symmetric pattern, given its lower triangle.

    Row ``i`` of the factor is the union of the paths from its entries up the elimination tree.
    ``parent`` is -1 on entry. Returns false, early, if there are more than ``limit`` entries.
    """
    total = 0
    for i in range(counts.size):
        mark[i] = i
        for p in range(indptr[i], indptr[i + 1]):
            k = signed(indices[p])
            while mark[k] != i:
                mark[k] = i
                counts[k] += 1.0
                total += 1
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
        if total > limit:
            return False
    return True


@kernel
def potentials(
    indptr: Indices, indices: Indices, rise: Vector, height: Vector, queue: Indices
) -> float:
    """Fit ``height[j] - height[i] = rise[p]`` on a spanning forest; return the worst misfit.

    ``height`` is NaN on entry.
    """
    worst = 0.0
    for root in range(height.size):
        if not math.isnan(height[root]):
            continue
        height[root], queue[0] = 0.0, root
        head, count = 0, 1
        while head < count:
            i = queue[head]
            head += 1
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if math.isnan(height[j]):
                    height[j], queue[count] = height[i] + rise[p], j
                    count += 1
                worst = max(worst, abs(height[j] - height[i] - rise[p]))
    return worst


@kernel
def count_on_paths(
    indptr: Indices, indices: Indices, label: Indices, order: Indices, marked: Mask, depth: Indices
) -> None:
    """The most marked classes on any path to each class, itself included. ``depth`` starts so."""
    for k in range(order.size - 1, -1, -1):
        i = order[k]
        for p in range(indptr[i], indptr[i + 1]):
            c = label[indices[p]]
            if c != label[i]:
                depth[c] = max(depth[c], depth[label[i]] + marked[c])
