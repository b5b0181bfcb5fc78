"""Whether the preventive actions of a policy always end (Definition 5.3 and Lemma 5.1)."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Mask
from sparsemc.reliability.repairable.menus import Menus
from sparsemc.reliability.repairable.names import Names

#: States of a cycle that a message shows.
_SHOWN = 12
#: networkx takes a few hundredths of a second for a graph of so many edges.
_MOST_EDGES = 10_000
#: The node that stands for every state from which the actions are known to end.
_REST = -1


def _edges(menus: Menus, actions: Indices) -> tuple[Indices, Indices]:
    """The graph of these preventive actions on the states, the laws, and a last node for rest."""
    m, rest = menus.n_states, sum(menus.laws.shape)
    law, state = menus.laws.tocoo().coords
    ends = np.where(menus.idle[actions], rest, menus.targets[actions])
    return np.append(menus.owners[actions], m + law), np.append(ends, state)


def _next_toward_rest(menus: Menus, actions: Indices) -> Indices:
    """For each state, the next node on a shortest way to rest, or a negative number if none."""
    (source, target), rest = _edges(menus, actions), sum(menus.laws.shape)
    backward = sp.csr_array((np.ones(source.size), (target, source)), shape=(rest + 1,) * 2)
    return csgraph.breadth_first_order(backward, rest)[1][: menus.n_states]


def endless(menus: Menus, policy: Indices) -> Mask:
    """The states from which the actions never end."""
    return _next_toward_rest(menus, policy[: menus.n_states]) < 0


def _doubtful(menus: Menus, policy: Indices) -> Any:
    """The networkx graph of the actions that are not over at once, or None if there are none.

    Where they are too many for networkx, a compiled search clears all it can first.
    """
    m, (source, target) = menus.n_states, _edges(menus, policy[: menus.n_states])
    cleared = np.zeros(sum(menus.laws.shape) + 1, bool)
    cleared[:m] = menus.idle[policy[:m]]
    for _ in range(2):  # An action leads to a state, or to a law and from there to a state.
        cleared[source[cleared[target]]] = True
    if np.count_nonzero(~cleared[source]) > _MOST_EDGES:
        cleared[:m] = ~endless(menus, policy)
    if cleared[:m].all():
        return None
    import networkx as nx

    source, target = source[~cleared[source]], target[~cleared[source]]
    ends = np.where(cleared[target], _REST, target)
    graph = nx.DiGraph(zip(source.tolist(), ends.tolist(), strict=True))
    graph.add_node(_REST)
    return graph


def require_admissible(menus: Menus, policy: Indices, states: Names, fix: str) -> None:
    """Raise a ``ModelError`` that shows a cycle from which the actions never end, if any."""
    m, graph = menus.n_states, _doubtful(menus, policy)
    if graph is None:
        return
    import networkx as nx

    stuck = set(graph) - nx.ancestors(graph, _REST) - {_REST}
    if not stuck:
        return
    cycle = [node for node, _ in nx.find_cycle(graph, min(stuck)) if node < m]
    shown = [repr(states[i]) for i in cycle[:_SHOWN]] + ["..."] * (len(cycle) > _SHOWN)
    raise ModelError(
        "The preventive policy is not admissible: its actions never end on the cycle of states "
        f"{' -> '.join([*shown, shown[0]])}. {fix}"
    )


def laziest(menus: Menus, states: Names) -> Indices:
    """An admissible policy: do nothing where that is on the menu, and elsewhere head for there."""
    m = menus.n_states
    onward = _next_toward_rest(menus, np.arange(menus.offsets[m]))
    leading = menus.idle | (menus.owners >= m)
    leading[: menus.offsets[m]] |= (menus.targets == onward[menus.owners % m])[: menus.offsets[m]]
    policy = menus.first(leading | (onward[menus.owners % m] < 0))
    fix = "No choice from the menus ends them, so add the action (i, 0) to a state i there."
    require_admissible(menus, policy, states, fix)
    return policy
