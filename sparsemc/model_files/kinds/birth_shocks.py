"""``kind = "birth-shocks"``: shocks by a pure birth process, with or without age replacement."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sparsemc.model_files.arrays import points
from sparsemc.model_files.description import Answer, Description, Solve, choice, unbounded
from sparsemc.model_files.kinds.measures import Measure, any_times, asks, from_0, from_1, of_life
from sparsemc.model_files.laws import read_count_law, read_law
from sparsemc.model_files.table import Key, Table
from sparsemc.reliability import AgeReplacement, BirthShocks

#: The names, in expressions, of the number of shocks so far and of the time since replacement.
_LEVEL, _AGE = "shocks", "age"
_COSTS = ("unplanned_cost", "planned_cost", "repair_cost", "running_cost", "max_shocks_cost")
_CURVES = ("cost_rate", "cycle_length", "cycle_cost", "marginal_cost", "optimality")


def _extrema(found: dict[str, list[tuple[float, float]]]) -> Answer:
    columns = {name: np.reshape(pairs, (-1, 2)).T for name, pairs in found.items()}
    return {name: unbounded(values, times=ages) for name, (ages, values) in columns.items()}


def _best_age(best: Any) -> Answer:
    decided = {"age": best.policy, "saving over running to failure": best.saving}
    return choice(best, "scan of all crossings", decided)


_OF_COSTS = {
    **dict.fromkeys(_CURVES, Measure({"age": any_times})),
    "optimize": Measure(shown=_best_age),
    "best_max_shocks": Measure(
        {"most": from_0},
        {"age": partial(Table.number, least=0, infinite=True)},
        shown=lambda best: choice(best, "enumeration", {"max_shocks": best.policy}),
    ),
}
_OF_SHOCKS = {
    "hazard": Measure({"t": any_times}),
    "hazard_extrema": Measure(shown=_extrema),
    "intensity": Measure({"shocks": from_0, "t": points}),
    "count_probability": Measure({"shocks": from_0, "t": points}),
    "count_law": Measure({"t": points, "most": from_1}),
    "shock_time": Measure({"shock": from_1}, law=True),
    "fatal_shock": Measure(law=True),
    "stationary": Measure(),
}


def read(table: Table) -> Description:
    shocks = _shocks(table)
    policy = _policy(table, shocks) if [key for key in _COSTS if key in table] else None
    questions = of_life(lambda: shocks.lifetime) | asks(_OF_SHOCKS, lambda: shocks)
    questions |= asks(_OF_COSTS, lambda: policy) if policy else dict.fromkeys(_OF_COSTS, _no_costs)
    model = policy or shocks
    return Description(lambda: model.chain, questions, curves=model._curves)


def _shocks(table: Table) -> BirthShocks:
    gaps = _by_level(table, "gaps", read_law)
    if ("survive" in table) == ("fatal" in table):
        raise table.error(None, "Give either `survive` or `fatal`, and not both.")
    most = table.integer("max_shocks", None, least=0)
    if "fatal" in table:
        with table.blame("fatal"):
            return BirthShocks.from_fatal_law(gaps, read_count_law(table, "fatal"), most)
    survive = _by_level(table, "survive", lambda within, key: within.number(key, least=0, most=1))
    with table.blame():
        return BirthShocks(gaps, survive, most)


def _policy(table: Table, shocks: BirthShocks) -> AgeReplacement:
    replacing = [table.number(key, least=0) for key in _COSTS[:2]]
    repair, running = (_by_level(table, key, _cost) if key in table else 0 for key in _COSTS[2:4])
    at_limit = table.number("max_shocks_cost", None, least=0)
    with table.blame():
        return AgeReplacement(shocks, replacing[0], replacing[1], repair, running, at_limit)


def _cost(table: Table, key: Key) -> Any:
    function = table.function(key, [_AGE])
    return function if function.uses else table.number(key, least=0)


def _by_level(table: Table, key: str, reader: Callable[[Table, Key], Any]) -> Any:
    """One entry or a list of them, as a list, or as a function if any depends on the level."""
    owner, keys = (table, [key])
    if table.is_list(key):
        owner = table.items(key)
        keys = list(owner)
        if not keys:
            raise table.error(key, "This is empty. Give at least one entry.")

    def entry(k: int) -> Any:
        return reader(owner.with_constants({_LEVEL: k}), keys[min(k, len(keys) - 1)])

    listed = [entry(k) for k in range(len(keys))]
    return entry if re.search(rf"\b{_LEVEL}\b", str(owner.raw(keys[-1]))) else listed


def _no_costs(question: Table) -> Solve:
    raise question.error("ask", "This needs costs. Add `unplanned_cost` and `planned_cost`.")
