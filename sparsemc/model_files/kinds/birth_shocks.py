"""``kind = "birth-shocks"``: shocks by a pure birth process, with or without age replacement."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from typing import Any

from sparsemc.model_files.kinds.shock_questions import life_questions, points, tolerances
from sparsemc.model_files.laws import read_count_law, read_law
from sparsemc.model_files.model import Answer, Ask, Choice, Model, Options, Samples, Solve
from sparsemc.model_files.table import Key, Table
from sparsemc.reliability import AgeReplacement, BirthShocks

#: The names, in expressions, of the number of shocks so far and of the time since replacement.
_LEVEL, _AGE = "shocks", "age"
_COSTS = ("unplanned_cost", "planned_cost", "repair_cost", "running_cost", "max_shocks_cost")
_CURVES = ("cost_rate", "cycle_length", "cycle_cost", "marginal_cost", "optimality")


def read(table: Table) -> Model:
    shocks = _shocks(table)
    policy = _policy(table, shocks) if [key for key in _COSTS if key in table] else None
    questions = life_questions(lambda: shocks.lifetime) | _shock_questions(shocks)
    questions |= {name: functools.partial(_ask_curve, policy, name) for name in _CURVES}
    questions["optimize"] = functools.partial(_ask_best, policy)
    questions["best_max_shocks"] = functools.partial(_ask_best_limit, policy)
    model = policy or shocks
    return Model(lambda: model.chain, questions, curves=model._curves)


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


def _shock_questions(shocks: BirthShocks) -> dict[str, Ask]:
    def hazard(question: Table) -> Solve:
        t = points(question, "t", infinite=True)
        return lambda _: Samples("t", t, shocks.hazard(t))

    def intensity(question: Table) -> Solve:
        k, t = question.integer("shocks", least=0), points(question, "t")
        return lambda _: Samples("t", t, shocks.intensity(k, t))

    def count_law(question: Table) -> Solve:
        t, most = points(question, "t"), question.integer("most", least=1)
        return lambda options: shocks.count_law(t, most, **tolerances(options))

    def stationary(_: Table) -> Solve:
        return lambda options: shocks.stationary(**tolerances(options))

    return {ask.__name__: ask for ask in (hazard, intensity, count_law, stationary)}


def _costed(policy: AgeReplacement | None, question: Table) -> AgeReplacement:
    if policy is None:
        raise question.error("ask", "This needs costs. Add `unplanned_cost` and `planned_cost`.")
    return policy


def _ask_curve(policy: AgeReplacement | None, name: str, question: Table) -> Solve:
    curve, age = getattr(_costed(policy, question), name), points(question, "age", infinite=True)
    return lambda options: curve(age, **tolerances(options))


def _ask_best_limit(policy: AgeReplacement | None, question: Table) -> Solve:
    model, most = _costed(policy, question), question.integer("most", least=0)
    age = question.number("age", math.inf, least=0, infinite=True)

    def solve(options: Options) -> Answer:
        best = model.best_max_shocks(most, age, **tolerances(options))
        decided = {"max_shocks": best.policy}
        return Choice(best.value, best.error, best.proved, "enumeration", decided)

    return solve


def _ask_best(policy: AgeReplacement | None, question: Table) -> Solve:
    model = _costed(policy, question)

    def solve(options: Options) -> Answer:
        best = model.optimize(**tolerances(options))
        decided = {"age": best.policy, "saving over running to failure": best.saving}
        return Choice(best.value, best.error, best.proved, "scan of all crossings", decided)

    return solve
