"""Gauss-Seidel sweeps over one triangle of a matrix, and the merging of states for multilevel."""

from sparsemc.kernels.arrays import Indices, Vector, signed, unsigned
from sparsemc.kernels.jit import kernel, reordering_kernel


@reordering_kernel
def descend(
    indptr: Indices, indices: Indices, data: Vector, inverse: Vector, b: Vector, x: Vector
) -> None:
    """Solve ``(D - U) x = b``, where ``inverse`` is the diagonal of ``1 / D``."""
    for k in range(x.size):
        i = unsigned(x.size - 1 - k)
        total = b[i]
        for p in range(indptr[i], indptr[i + 1]):
            total += data[p] * x[indices[p]]
        x[i] = total * inverse[i]


@reordering_kernel
def ascend(
    indptr: Indices, indices: Indices, data: Vector, inverse: Vector, v: Vector, x: Vector
) -> None:
    """Solve ``(D - L) x = D v``. The two vectors may be one."""
    for i in range(x.size):
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            total += data[p] * x[indices[p]]
        x[i] = v[i] + total * inverse[i]


@reordering_kernel
def complete(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    inverse: Vector,
    v: Vector,
    x: Vector,
    amount: float,
    extra: Vector,
    w: Vector,
    out: Vector,
) -> None:
    """Solve ``(D - U) w = D (v - x)``, and set ``out = x + w + amount * extra``."""
    for k in range(x.size):
        i = unsigned(x.size - 1 - k)
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            total += data[p] * w[indices[p]]
        total *= inverse[i]
        w[i] = (v[i] - x[i]) + total
        out[i] = v[i] + total + amount * extra[i]


@kernel
def pair(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    in_indptr: Indices,
    in_indices: Indices,
    in_data: Vector,
    weight: Vector,
    strong: float,
    label: Indices,
) -> int:
    """Give each state the label of a neighbour with which it trades a strong flow.

    The flow from ``i`` to ``j`` is ``weight[i] * q_ij``, and is strong if it is ``strong`` times
    the largest at that state. Free neighbours come first. ``label`` is -1 on entry.
    """
    count = 0
    for i in range(label.size):
        if label[i] >= 0:
            continue
        top = free_top = 0.0
        best = free_best = -1
        for p in range(indptr[i], indptr[i + 1]):
            j, flow = signed(indices[p]), weight[i] * data[p]
            if flow > top:
                top, best = flow, j
            if flow > free_top and label[j] < 0:
                free_top, free_best = flow, j
        for p in range(in_indptr[i], in_indptr[i + 1]):
            j = signed(in_indices[p])
            flow = weight[j] * in_data[p]
            if flow > top:
                top, best = flow, j
            if flow > free_top and label[j] < 0:
                free_top, free_best = flow, j
        if best >= 0 and free_top < strong * top:
            label[i] = label[best]
            continue
        label[i] = count
        if free_best >= 0:
            label[free_best] = count
        count += 1
    return count


@kernel
def merge(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    weight: Vector,
    label: Indices,
    order: Indices,
    starts: Indices,
    place: Indices,
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
    new_sums: Vector,
) -> None:
    """Sum the flows ``weight[i] * q_ij`` between groups of states. ``place`` is -1 on entry."""
    used = 0
    for group in range(starts.size - 1):
        first, total = used, 0.0
        for k in range(starts[group], starts[group + 1]):
            i = order[k]
            for p in range(indptr[i], indptr[i + 1]):
                other = label[indices[p]]
                if other == group:
                    continue
                flow = weight[i] * data[p]
                total += flow
                if place[other] >= first:
                    new_data[place[other]] += flow
                else:
                    place[other], new_indices[used], new_data[used] = used, other, flow
                    used += 1
        new_indptr[group + 1], new_sums[group] = used, total


@kernel
def gather(label: Indices, weight: Vector, fine: Vector, coarse: Vector) -> None:
    """Add ``weight * fine`` to each state's group. An empty ``weight`` stands for 1."""
    for i in range(fine.size):
        coarse[label[i]] += weight[i] * fine[i] if weight.size else fine[i]


@kernel
def spread(label: Indices, weight: Vector, coarse: Vector, fine: Vector) -> None:
    """Give each state ``weight`` times the value of its group. An empty one stands for 1."""
    for i in range(fine.size):
        fine[i] = weight[i] * coarse[label[i]] if weight.size else coarse[label[i]]
