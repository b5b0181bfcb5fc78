"""The merging of states into groups, for the multilevel method."""

from sparsemc.kernels.arrays import signed
from sparsemc.kernels.runtime.jit import kernel
from sparsemc.numerics.arrays import Indices, Vector

#: A flow is strong at this share of the largest at its state, and joins two groups at this share
#: of the weaker one's bond.
_STRONG, _BINDING = 0.25, 0.1


@kernel
def pair(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    in_indptr: Indices,
    in_indices: Indices,
    in_data: Vector,
    weight: Vector,
    bond: Vector,
    label: Indices,
    new_bond: Vector,
) -> int:
    """Give each state the label of a neighbour with which it trades a strong flow.

    The flow from ``i`` to ``j`` is ``weight[i] * q_ij``. Free neighbours come first. Where states
    are groups already, ``bond`` is the strongest flow inside each, and a much weaker flow does
    not join two of them: the smoother could not level a difference across it. ``label`` is -1 on
    entry, and ``new_bond`` is 0.
    """
    count = 0
    for i in range(label.size):
        top = free_top = 0.0
        best = free_best = -1
        n_out = signed(indptr[i + 1] - indptr[i])
        for k in range(n_out + in_indptr[i + 1] - in_indptr[i]):
            p = indptr[i] + k if k < n_out else in_indptr[i] + k - n_out
            j = signed(indices[p] if k < n_out else in_indices[p])
            flow = weight[i] * data[p] if k < n_out else weight[j] * in_data[p]
            if flow > top:
                top, best = flow, j
            if flow > free_top and label[j] < 0 and flow >= _BINDING * min(bond[i], bond[j]):
                free_top, free_best = flow, j
        if label[i] < 0:
            pairs = free_top >= _STRONG * top and free_best >= 0
            if not pairs and best >= 0 and label[best] >= 0 and top >= _BINDING * bond[i]:
                label[i] = label[best]
            else:
                label[i] = label[free_best if pairs else i] = count
                count += 1
        new_bond[label[i]] = max(new_bond[label[i]], top)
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
