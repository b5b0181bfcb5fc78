"""``kind = "repairable-system"``: failure types, and menus of repairs and preventive actions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.model_files import arrays
from sparsemc.model_files.description import Description
from sparsemc.model_files.kinds.repairable_questions import Questions, read_numbers, read_owner
from sparsemc.model_files.table import Key, Table
from sparsemc.reliability import FailureModel, RepairableSystem
from sparsemc.reliability.repairable.names import Names

#: In place of a state or a failure type: each of them.
_EACH = "*"


def read(table: Table) -> Description:
    states, types = _names(table, "states", "state"), _names(table, "failure_types", "failure type")
    moves = _rates(table.items("transitions", []), states, states)
    failing = _rates(table.items("failures"), states, types)
    moves = moves - sp.diags_array(moves.diagonal())
    rates = moves - sp.diags_array(moves.sum(axis=1) + failing.sum(axis=1))
    initial = _target(table, "initial", states) if "initial" in table else 0
    named = {"states": states.given, "failure_types": types.given}
    with table.blame():
        life = FailureModel(rates, failing, initial, **named)
    ready = _ready_made(table, life, initial)
    repairs = _Menus(table.table("repairs", {}), types, states).read(ready)
    preventive = None
    if "preventive" in table:
        idle = [[(i, 0.0, "do nothing")] for i in range(states.size)]
        preventive = _Menus(table.table("preventive"), states, states).read(idle)
    lists = table.items("groups", [])
    groups = [[_index(lists.items(k), i, types) for i in lists.items(k)] for k in lists]
    income = read_numbers(table, "income", states) if "income" in table else 0
    with table.blame():
        system = RepairableSystem(
            rates, failing, repairs, income, initial, preventive, groups, **named
        )
    questions = Questions(system)
    return Description(
        lambda: questions.best_maintained.chain, questions.by_name(), curves=questions.curves
    )


def _names(table: Table, key: str, kind: str) -> Names:
    if not table.is_list(key):
        return Names(None, arrays.count(table, key), kind)
    items = table.items(key)
    if not len(items):
        raise table.error(key, f"This is empty. Name at least one {kind}.")
    with table.blame(key):
        return Names([items.text(i) for i in items], len(items), kind)


def _index(table: Table, key: Key, names: Names) -> int:
    """The state or type that a key's value names or numbers."""
    if not (isinstance(table.raw(key), str) and names.given):
        return table.integer(key, least=0, most=names.size - 1)
    with table.blame(key):
        return names.index(table.raw(key), "This")


def _rates(items: Table, sources: Names, targets: Names) -> sp.csr_array:
    """The matrix of a list of ``[from, to, rate]``."""
    pairs, rates = np.zeros((2, len(items)), int), np.zeros(len(items))
    for k, entry in enumerate(arrays.triples(items, f"state, {targets.kind}, rate")):
        pairs[:, k] = _index(entry, 0, sources), _index(entry, 1, targets)
        rates[k] = entry.number(2, least=0)
    return sp.csr_array((rates, tuple(pairs)), shape=(sources.size, targets.size))


def _target(table: Table, key: str, states: Names) -> Any:
    """A state, or a law as a list or a table by name."""
    is_law = table.is_table(key) or table.is_list(key)
    return read_numbers(table, key, states) if is_law else _index(table, key, states)


def _ready_made(table: Table, life: FailureModel, initial: Any) -> list[list[Any]]:
    keys = {"minimal": "minimal_repair", "replacement": "replacement"}
    costs = {
        name: read_numbers(table, key, life._types) for name, key in keys.items() if key in table
    }
    if not costs:
        return [[] for _ in range(life._types.size)]
    with table.blame():
        return life.repair_menus(**costs, restart=initial)


@dataclass(frozen=True)
class _Menus:
    """A table of lists of ``{to, cost, name}``, by the name of their owner."""

    table: Table
    owners: Names
    states: Names

    def read(self, menus: list[list[Any]]) -> list[list[Any]]:
        """``menus``, with the file's actions added to them in the file's order."""
        for key in self.table:
            each = (
                range(self.owners.size)
                if key == _EACH
                else [read_owner(self.table, key, self.owners)]
            )
            for action in self.table.tables(key):
                for owner in each:
                    menus[owner] += self._actions(action, owner)
        return menus

    def _actions(self, action: Table, owner: int) -> list[tuple[Any, ...]]:
        name, cost = action.text("name", ""), action.function("cost", ["source", "target"])
        if action.raw("to") != _EACH:
            target = _target(action, "to", self.states)
            if not isinstance(target, int) and "target" in cost.uses:
                raise action.error("cost", "A law is no single target. Leave `target` out.")
            price = float(cost(owner, target if isinstance(target, int) else 0))
            return [(target, price, name) if name else (target, price)]
        if name:
            raise action.error("name", f'`to = "{_EACH}"` makes many actions. Leave the name out.')
        stay = owner if self.owners is self.states else None
        return [(i, float(cost(owner, i))) for i in range(self.states.size) if i != stay]
