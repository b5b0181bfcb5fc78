"""The questions of ``kind = "repairable-system"``."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsemc.core.display.curves import Curves
from sparsemc.model_files.arrays import points, vector
from sparsemc.model_files.chains import read_set, read_state
from sparsemc.model_files.description import Answer, Ask, Options, Solve, choice, unbounded
from sparsemc.model_files.kinds.measures import (
    Measure,
    asks,
    estimated,
    from_0,
    from_1,
    of_life,
    one_reading,
    one_time,
)
from sparsemc.model_files.table import Table
from sparsemc.reliability import FailureModel, RepairableSystem
from sparsemc.reliability.repairable.maintained import MaintainedSystem
from sparsemc.reliability.repairable.names import Names

_ALL_STATES = {"all_states": Table.flag}
#: Questions on the system under a policy.
_OF_POLICY = {
    "long_run_gain": Measure(),
    "failure_rates": Measure(),
    "expected_gain": Measure({"t": points}),
    "gain_variance": Measure({"t": one_time}),
    "expected_failures": Measure({"t": points}),
    "critical_entries": Measure({"t": points}),
    "preventive_actions": Measure({"t": points}),
    "actions_per_entry": Measure({"state": read_state}, law=True),
    "failure_count": Measure({"t": points, "most": from_0}, {"types": read_set}),
    "failure_time": Measure({"k": from_1}, {"types": read_set}, law=True),
}


def read_owner(table: Table, key: str, names: Names) -> int:
    """The state or type that a key itself names or numbers."""
    with table.blame(key):
        return names.index(int(key) if key.isdecimal() and not names.given else key, "This key")


def read_numbers(table: Table, key: str, names: Names) -> Any:
    """One number for all, a list, or a table by name in which the others are 0."""
    if table.is_table(key):
        entries = table.table(key)
        return {read_owner(entries, name, names): entries.number(name) for name in entries}
    return vector(table, key, size=names.size) if table.is_list(key) else table.number(key)


def _choices(table: Table, key: str, names: Names) -> Any:
    """An action's name or index for each owner, as a list or a table by name."""
    if table.is_list(key):
        return [read_state(table.items(key), k) for k in table.items(key)]
    entries = table.table(key)
    return {read_owner(entries, name, names): read_state(entries, name) for name in entries}


def _turns(found: list[tuple[float, str]]) -> Answer:
    return {f"{w} from": np.array([t for t, to in found if to == w]) for w in ("rising", "falling")}


def _gains(found: dict[int, float]) -> Answer:
    return unbounded(list(found.values()), states=list(found))


class Questions:
    """The questions of one file, which share the search for the best policy."""

    def __init__(self, system: RepairableSystem) -> None:
        self._system = system
        #: The rules by the clock that the file's questions use.
        self._rules: list[Callable[[], Any]] = []

    @cached_property
    def best_maintained(self) -> MaintainedSystem:
        return self._system.under(*self._system.optimize().policy)

    def by_name(self) -> dict[str, Ask]:
        gains = Measure({}, {"t": one_time}, shown=_gains)
        found = asks({"all_gains": gains}, lambda: self._system)
        found |= {name: partial(self._of_life, name) for name in self._lives(self._unmaintained)}
        found |= {name: partial(self._of_policy, name) for name in _OF_POLICY}
        own = self.optimize, self.simulate, self.block_replacement, self.age_replacement
        return found | {ask.__name__: ask for ask in own}

    def _unmaintained(self) -> FailureModel:
        return self._system.failure_model

    def _lives(self, model: Callable[[], FailureModel]) -> dict[str, Ask]:
        """The questions on the first failure."""
        by_state = partial(read_numbers, names=self._system._states)
        measures = {
            "mean_life": Measure({}, {"given": read_set, **_ALL_STATES}),
            "lifetime_given": Measure({"types": read_set}, law=True),
            "type_probabilities": Measure({}, {"after": one_time, **_ALL_STATES}),
            "income_until_failure": Measure({"income": by_state}, _ALL_STATES),
            "intensity": Measure({"t": one_time}, {"observed": Table.raw}),
            "hazard_limit": Measure(),
            "hazard_turns": Measure({}, {"until": one_time}, shown=_turns),
            "quasi_stationary": Measure(),
        }
        return of_life(lambda: model().lifetime) | asks(measures, model)

    def curves(self) -> list[Curves]:
        timed = (panel for rule in self._rules for panel in rule()._curves())
        return [*self._system._curves(), *timed]

    def _under(self, question: Table, repair: Any = None) -> Callable[[], MaintainedSystem]:
        """The policy that a question names, or else the best one in the long run.

        ``repair`` stands in where it names only the preventive actions.
        """
        system = self._system
        owners = {"repair": system._types, "preventive": system._states}
        given = {key: _choices(question, key, owners[key]) for key in owners if key in question}
        if not given:
            return lambda: self.best_maintained
        maintained = system.under(given.get("repair", repair or {}), given.get("preventive"))
        return lambda: maintained

    def _of_life(self, name: str, question: Table) -> Solve:
        """A question on the first failure, which preventive actions put off and repairs do not."""
        chosen = "preventive" in question or "repair" in question
        maintained = question.flag("maintenance", chosen)
        unmaintained = self._lives(self._unmaintained)[name]
        if not self._system._has_preventive:
            return unmaintained(question)
        if not maintained:
            advice = (
                "For the life under the best policy's preventive actions, ask with "
                "`maintenance = true`; `maintenance = false` confirms this."
            ) * ("maintenance" not in question)
            return one_reading(question, unmaintained(question), "without maintenance", advice)
        under = self._under(question, repair=[0] * self._system._types.size)
        solve = self._lives(lambda: under()._until_failure)[name](question)
        words = f"under the {'given' if chosen else 'best'} preventive maintenance"
        return one_reading(question, solve, words)

    def _of_policy(self, name: str, question: Table) -> Solve:
        return _OF_POLICY[name].ask(name, self._under(question), question)

    def optimize(self, question: Table) -> Solve:
        t = question.number("t", None, least=0, infinite=True)
        repeats = question.integer("repeats", None, least=1)
        paths, seed = question.integer("paths", 100, least=1), question.integer("seed", 0, least=0)

        def solve(options: Options) -> Answer:
            best = self._system.optimize(
                t, repeats=repeats, paths=paths, seed=seed, **options.keywords()
            )
            words = {
                part: {str(owner): action for owner, action in actions.items()} or "none"
                for part, actions in self._system.describe(*best.policy).items()
            }
            return choice(best, best.stats["method"], words)

        return solve

    def simulate(self, question: Table) -> Solve:
        under, t = self._under(question), question.number("t", least=0)
        paths, seed = question.integer("paths", 1000, least=1), question.integer("seed", 0, least=0)
        return lambda _: estimated(under().simulate(t, paths=paths, seed=seed).gain)

    def block_replacement(self, question: Table) -> Solve:
        under, cost = self._under(question), question.number("cost", least=0)
        return self._timed(question, "period", lambda: under().block_replacement(cost))

    def age_replacement(self, question: Table) -> Solve:
        cost = question.number("cost", least=0)
        by_type = read_numbers(question, "failure_cost", self._system._types)
        return self._timed(question, "age", lambda: self._system.age_replacement(cost, by_type))

    def _timed(self, question: Table, clock: str, rule: Callable[[], Any]) -> Solve:
        """The gain at the times under the key ``clock``, or else the best time."""
        self._rules.append(rule)
        if clock in question:
            t = points(question, clock, infinite=True)
            return lambda options: rule().gain(t, **options.tolerances())
        anywhere = question.flag("best_restart", False)

        def solve(_: Options) -> Answer:
            best = rule().best_restart() if anywhere else rule().optimize()
            decided = best.policy if anywhere else [best.policy]
            policy = dict(zip((clock, "restart"), decided, strict=False))
            return choice(best, "scan of all crossings", policy)

        return solve
