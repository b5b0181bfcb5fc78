"""``kind = "rules"``: variables and guarded transitions. The keys are those of ``Rules``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from sparsemc.building.linked_rules import LinkedRules
from sparsemc.building.rules import MAX_STATES, Rules
from sparsemc.model_files import chains
from sparsemc.model_files.description import Description
from sparsemc.model_files.table import Table


@dataclass(frozen=True)
class RulesModel(Description):
    """A model whose rules can be had without its chain, with the file's own limit, if any."""

    rules: LinkedRules = field(kw_only=True)
    max_states: int | None = field(kw_only=True)


def read(table: Table) -> Description:
    """Every expression is checked now, and the states are explored when they are needed."""
    model = read_rules(table)._linked()
    max_states = table.integer("max_states", MAX_STATES, least=1)
    families = (name.partition("[")[0] for name in model.encoding.numbers)
    names = [*model.labels, *model.rewards, *model.transition_rewards, *model.definitions]
    return RulesModel(
        lambda: model.chain(max_states),
        names=[*names, *dict.fromkeys(families)],
        rules=model,
        max_states=max_states if "max_states" in table else None,
    )


def read_rules(table: Table) -> Rules:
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
    return rules


def _keys(table: Table, *keys: str) -> dict[str, Any]:
    """The values of those keys that are there. A misspelt one is named before it is missed."""
    given = {key: table.raw(key) for key in keys if key in table}
    table.finish()
    return given
