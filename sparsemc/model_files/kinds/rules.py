"""``kind = "rules"``: variables and guarded transitions. The keys are those of ``Rules``."""

from __future__ import annotations

from typing import Any

from sparsemc.building.rules import MAX_STATES, Rules
from sparsemc.model_files import chains
from sparsemc.model_files.description import Description
from sparsemc.model_files.table import Table


def read(table: Table) -> Description:
    """Every expression is checked now, and the states are explored when they are needed."""
    rules = Rules(table.constants, time="discrete" if chains.is_discrete(table) else "continuous")
    variables = table.table("variables")
    for name in variables:
        rules.variable(name, **_keys(variables.table(name), "min", "max", "initial", "size"))
    adders = {"formulas": rules.formula, "labels": rules.label, "rewards": rules.reward}
    for key, add in adders.items():
        entries = table.table(key, {})
        for name in entries:
            add(name, entries.raw(name))
    for entry in table.tables("transitions"):
        keys = _keys(entry, "each", "when", "rate", "probability", "update", "rewards")
        rules.transition(**keys)
    linked = rules._linked()
    limit = table.integer("max_states", MAX_STATES, least=1)
    rules._max_states = limit if "max_states" in table else None
    names = [*linked.labels, *linked.rewards, *linked.transition_rewards, *linked.definitions]
    return Description(lambda: linked.chain(limit), names=[*names, *variables], model=rules)


def _keys(table: Table, *keys: str) -> dict[str, Any]:
    """The values of those keys that are there. A misspelt one is named before it is missed."""
    given = {key: table.raw(key) for key in keys if key in table}
    table.finish()
    return given
