"""Chains to and from networkx graphs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.chain import Chain, parts_of, require_chain
from sparsemc.core.selection import FIRST, Index
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.formats import edge_lists
from sparsemc.formats.contents import Contents, Options, check_size, from_entries, reward_matrix
from sparsemc.formats.interpret import to_chain

_NAME = "The graph"
#: Bytes that networkx takes for a node or an edge with a few attributes.
_BYTES_PER_ITEM = 600
_WEIGHTS = ("weight", "rate", "probability", "count")


def to_networkx(chain: Chain) -> Any:
    """A ``DiGraph`` with a node for each state, from which ``from_networkx`` restores the chain.

    An edge's ``weight`` is its rate or probability. The graph has the attributes ``kind`` and
    ``labels``. Nodes have ``initial`` (a probability) and ``labels`` (a list). Where the chain
    has any, nodes have the dicts ``rewards`` and ``variables``, and edges the dict ``rewards``.

    Parameters
    ----------
    chain : CTMC or DTMC
        The chain.

    Returns
    -------
    networkx.DiGraph
        A new graph, whose nodes are the names of the states, or else their numbers.

    Examples
    --------
    >>> from sparsemc import CTMC
    >>> to_networkx(CTMC([[-1, 1], [4, -4]], states=["up", "down"]))["down"]["up"]
    {'weight': 4.0}
    """
    import networkx as nx

    require_chain(chain)
    parts = parts_of(chain)
    size = _BYTES_PER_ITEM * parts.rates.work
    memory.require(size, "The graph", "Use chain.matrix with scipy.sparse.csgraph instead.")
    names, n = list(chain.states or range(chain.n_states)), chain.n_states
    if None in names:
        raise ModelError("A state is named None, which no node can be. Rename it.")
    law = np.zeros(n) if chain.initial is None else chain.initial
    nodes = [{"initial": p, "labels": []} for p in law.tolist()]
    for label, mask in chain.labels.items():
        for i in np.flatnonzero(mask):
            nodes[i]["labels"].append(label)
    _attach(nodes, "rewards", chain.rewards)
    _attach(nodes, "variables", chain.variables)
    jumps = parts.with_diagonal(parts.loops).tocoo()
    edges = [{"weight": weight} for weight in jumps.data.tolist()]
    if edges:
        paid = {name: matrix[jumps.coords] for name, matrix in chain.transition_rewards.items()}
        _attach(edges, "rewards", paid)
    graph = nx.DiGraph(kind=chain.kind, labels=list(chain.labels))
    graph.add_nodes_from(zip(names, nodes, strict=True))
    sources, targets = (map(names.__getitem__, end.tolist()) for end in jumps.coords)
    graph.add_edges_from(zip(sources, targets, edges, strict=True))
    return graph


def _attach(items: list[dict[str, Any]], key: str, vectors: Mapping[str, Any]) -> None:
    for name, vector in vectors.items():
        for item, value in zip(items, vector.tolist(), strict=True):
            item.setdefault(key, {})[name] = value


def from_networkx(
    graph: Any,
    *,
    kind: str | None = None,
    weight: str | None = None,
    initial: Any = None,
    normalize: bool = False,
) -> Chain:
    """The chain whose states are a graph's nodes, in their order.

    Parameters
    ----------
    graph : networkx.Graph
        Any kind of graph. Parallel edges add up, and an undirected edge leads both ways. The
        attributes that ``to_networkx`` writes are read.
    kind : {"ctmc", "dtmc"}, optional
        The kind of chain, where the graph does not say.
    weight : str, optional
        The edge attribute that holds the rate or probability. By default it is the first of
        "weight", "rate", "probability" and "count" that edges have; without any, each counts 1.
    initial, normalize : optional
        As for ``read``.

    Returns
    -------
    CTMC or DTMC
        The chain.

    Examples
    --------
    >>> import networkx as nx
    >>> from_networkx(nx.path_graph(3), normalize=True).matrix.toarray()[1].tolist()
    [0.5, 0.0, 0.5]
    """
    if not hasattr(graph, "is_directed"):
        raise ModelError(f"graph is a {type(graph).__name__}. Give a networkx graph.")
    names, nodes = list(graph), [data for _, data in graph.nodes(data=True)]
    edges = list((graph if graph.is_directed() else graph.to_directed()).edges(data=True))
    check_size(_NAME, len(names), len(names) + len(edges))
    number = dict(zip(names, range(len(names)), strict=True))
    edges.sort(key=lambda edge: number[edge[0]])
    sources, targets = (np.array([number[edge[k]] for edge in edges], np.int32) for k in (0, 1))
    weight = weight or next((key for key in _WEIGHTS if any(key in e[2] for e in edges)), None)
    matrix = from_entries(len(names), sources, targets, _weights(edges, weight))
    contents = Contents(_NAME, matrix, "edges", likely_kind=edge_lists.likely_kind(weight))
    if (stated := graph.graph.get("kind")) in ("ctmc", "dtmc"):
        contents.likely_kind = stated
    contents.initial = _law(nodes)
    contents.labels = _labels(graph.graph.get("labels"), nodes)
    contents.states = None if names == list(range(len(names))) else names
    contents.rewards = _vectors(nodes, "rewards")
    contents.variables = _vectors(nodes, "variables")
    for name, paid in _vectors([edge[2] for edge in edges], "rewards").items():
        contents.transition_rewards[name] = reward_matrix(matrix, paid.astype(np.float64))
    return to_chain(contents, Options(kind, initial=initial, normalize=normalize))


def _weights(edges: list[tuple[Any, Any, dict[str, Any]]], key: str | None) -> Any:
    if key is None:
        return np.ones(len(edges))
    for source, target, data in edges:
        if key not in data:
            raise ModelError(
                f"The edge from {source!r} to {target!r} has no attribute {key!r}. "
                "Give each edge one, or name another attribute with weight=."
            )
    return _scalars([edge[2][key] for edge in edges], f"The attribute {key!r}").astype(np.float64)


def _scalars(values: list[Any], what: str) -> Any:
    array = real_array(values, what)
    if array.ndim != 1:
        raise ModelError(f"{what} holds sequences. Give a single number each time.")
    return array


def _law(nodes: list[dict[str, Any]]) -> Any:
    if not any("initial" in node for node in nodes):
        return FIRST
    law = _scalars([node.get("initial", 0) for node in nodes], "The attribute 'initial'")
    if np.count_nonzero(law) == 1 and law.max() == 1:
        return Index(law.argmax())
    return law if law.any() else None


def _labels(declared: Any, nodes: list[dict[str, Any]]) -> dict[str, Any]:
    states: dict[str, list[int]] = {name: [] for name in _listed(declared)}
    for i, node in enumerate(nodes):
        for name in _listed(node.get("labels")):
            states.setdefault(name, []).append(i)
    return {name: np.array(indices, np.int64) for name, indices in states.items()}


def _listed(value: Any) -> list[str]:
    """The names in an attribute, which another program may have used for something else."""
    items = value if isinstance(value, list | tuple | set) else [value]
    return [item for item in items if isinstance(item, str)]


def _vectors(items: list[dict[str, Any]], key: str) -> dict[str, Any]:
    """The dicts under ``key`` as a vector for each name, with 0 where an item lacks it."""
    vectors: dict[str, list[Any]] = defaultdict(lambda: [0] * len(items))
    for k, item in enumerate(items):
        if isinstance(item.get(key), Mapping):
            for name, value in item[key].items():
                vectors[name][k] = value
    return {name: _scalars(values, f"{name!r} of {key!r}") for name, values in vectors.items()}
