"""``kind = "explicit"``: a chain written out by its transitions or its matrix."""

from __future__ import annotations

import math
from typing import Any

from sparsemc.core.chain import CTMC, DTMC
from sparsemc.model_files import arrays, chains
from sparsemc.model_files.description import Description
from sparsemc.model_files.table import Table


def read(table: Table) -> Description:
    """The file is no smaller than the chain, so the chain is built at once."""
    discrete = chains.is_discrete(table)
    if ("matrix" in table) == ("transitions" in table):
        raise table.error(None, "Give either `transitions` or `matrix`, and not both.")
    key = "matrix" if "matrix" in table else "transitions"
    names = chains.read_names(table)
    if key == "matrix":
        matrix = arrays.matrix(table, key)
        states = chains.StateNames(len(names) if names else _size(table, matrix.shape[0]), names)
        if matrix.shape != (states.size,) * 2:
            raise table.error(key, f"Its shape is {matrix.shape}. Give {states.size} of each.")
    else:
        states = chains.StateNames(len(names) or arrays.count(table, "states"), names)
        matrix = chains.read_jumps(table.items(key), states, least=0)
    make: Any = CTMC if key == "matrix" and matrix.diagonal().any() else CTMC.from_rates
    described = _description(table, states)
    with table.blame(key):
        chain = (DTMC if discrete else make)(matrix, states=names or None, **described)
    with table.blame("initial"):
        chain = chain.with_initial(_start(table, states))
    return Description(lambda: chain)


def _size(table: Table, default: int) -> int:
    return arrays.count(table, "states") if "states" in table else default


def _description(table: Table, states: chains.StateNames) -> dict[str, Any]:
    labels, rewards, paid = (
        table.table(k, {}) for k in ("labels", "rewards", "transition_rewards")
    )
    members = {name: labels.items(name) for name in labels}
    return {
        "labels": {name: [states.index(of, i) for i in of] for name, of in members.items()},
        "rewards": {name: states.vector(rewards, name) for name in rewards},
        "transition_rewards": {
            name: chains.read_jumps(paid.items(name), states, -math.inf) for name in paid
        },
    }


def _start(table: Table, states: chains.StateNames) -> Any:
    if table.is_table("initial") or table.is_list("initial"):
        return states.vector(table, "initial")
    return states.index(table, "initial") if "initial" in table else 0
