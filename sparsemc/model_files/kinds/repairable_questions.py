"""The questions of ``kind = "repairable-system"``."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from sparsemc.core.display.curves import Curves
from sparsemc.core.result import Result
from sparsemc.model_files.kinds.shock_questions import (
    life_questions,
    one_reading,
    points,
    tolerances,
)
from sparsemc.model_files.model import Answer, Ask, Choice, Options, Solve
from sparsemc.model_files.table import Table
from sparsemc.reliability import FailureModel, RepairableSystem
from sparsemc.reliability.repairable.maintained import MaintainedSystem
from sparsemc.reliability.repairable.names import Names

_OF_LIFE = ("type_probabilities", "mean_life", "quasi_stationary")
_IN_THE_LONG_RUN = ("long_run_gain", "failure_rates")
_UP_TO_A_TIME = ("expected_gain", "expected_failures", "critical_entries", "preventive_actions")


class Questions:
    """``per_type`` reads a number for each failure type, and ``choices`` a part of a policy."""

    def __init__(
        self,
        system: RepairableSystem,
        per_type: Callable[[Table, str], Any],
        choices: Callable[[Table, str, Names], Any],
    ) -> None:
        self._system, self._per_type, self._choices = system, per_type, choices
        #: The rules by the clock that the file's questions use.
        self._rules: list[Callable[[], Any]] = []

    @cached_property
    def best_maintained(self) -> MaintainedSystem:
        return self._system.under(*self._system.optimize().policy)

    @cached_property
    def _unmaintained(self) -> dict[str, Ask]:
        return _life_questions(lambda: self._system.failure_model)

    def by_name(self) -> dict[str, Ask]:
        asks: dict[str, Ask] = {name: partial(self._of_life, name) for name in self._unmaintained}
        asks |= {name: partial(self._of_policy, name) for name in _IN_THE_LONG_RUN + _UP_TO_A_TIME}
        own = self.optimize, self.failure_count, self.simulate
        return asks | {a.__name__: a for a in (*own, self.block_replacement, self.age_replacement)}

    def curves(self) -> list[Curves]:
        return self._system._curves() + [
            panel for rule in self._rules for panel in rule()._curves()
        ]

    def _under(self, question: Table, repair: Any = None) -> Callable[[], MaintainedSystem]:
        """The policy that a question names, or else the best one in the long run.

        ``repair`` stands in where it names only the preventive actions.
        """
        system = self._system
        owners = {"repair": system._types, "preventive": system._states}
        given = {
            key: self._choices(question, key, owners[key]) for key in owners if key in question
        }
        if not given:
            return lambda: self.best_maintained
        maintained = system.under(given.get("repair", repair or {}), given.get("preventive"))
        return lambda: maintained

    def _of_life(self, name: str, question: Table) -> Solve:
        """A question on the first failure, which preventive actions put off and repairs do not."""
        chosen = "preventive" in question or "repair" in question
        maintained = question.flag("maintenance", chosen)
        if not self._system._has_preventive:
            return self._unmaintained[name](question)
        if not maintained:
            advice = (
                "For the life under the best policy's preventive actions, ask with "
                "`maintenance = true`; `maintenance = false` confirms this."
            ) * ("maintenance" not in question)
            solve = self._unmaintained[name](question)
            return one_reading(question, solve, "without maintenance", advice)
        under = self._under(question, repair=[0] * self._system._types.size)
        solve = _life_questions(lambda: under()._until_failure)[name](question)
        words = f"under the {'given' if chosen else 'best'} preventive maintenance"
        return one_reading(question, solve, words, "")

    def _of_policy(self, name: str, question: Table) -> Solve:
        under, times = (
            self._under(question),
            [points(question, "t")] if name in _UP_TO_A_TIME else [],
        )
        return lambda options: getattr(under(), name)(*times, **tolerances(options))

    def optimize(self, question: Table) -> Solve:
        t = question.number("t", None, least=0, infinite=True)
        repeats, paths = (
            question.integer("repeats", None, least=1),
            question.integer("paths", 100, least=1),
        )
        seed = question.integer("seed", 0, least=0)

        def solve(options: Options) -> Answer:
            best = self._system.optimize(
                t, repeats=repeats, paths=paths, seed=seed, **options.keywords()
            )
            words = {
                part: {str(owner): action for owner, action in actions.items()} or "none"
                for part, actions in self._system.describe(*best.policy).items()
            }
            return Choice(best.value, best.error, best.proved, best.stats["method"], words)

        return solve

    def failure_count(self, question: Table) -> Solve:
        under, t, most = (
            self._under(question),
            points(question, "t"),
            question.integer("most", least=0),
        )
        return lambda options: under().failure_count(t, most, **tolerances(options))

    def simulate(self, question: Table) -> Solve:
        under, t = self._under(question), question.number("t", least=0)
        paths, seed = question.integer("paths", 1000, least=1), question.integer("seed", 0, least=0)
        return lambda _: estimated(under().simulate(t, paths=paths, seed=seed).gain)

    def block_replacement(self, question: Table) -> Solve:
        under, cost = self._under(question), question.number("cost", least=0)
        return self._timed(question, "period", lambda: under().block_replacement(cost))

    def age_replacement(self, question: Table) -> Solve:
        costs = question.number("cost", least=0), self._per_type(question, "failure_cost")
        return self._timed(question, "age", lambda: self._system.age_replacement(*costs))

    def _timed(self, question: Table, clock: str, rule: Callable[[], Any]) -> Solve:
        """The gain at the times under the key ``clock``, or else the best time."""
        self._rules.append(rule)
        if clock in question:
            t = points(question, clock, infinite=True)
            return lambda options: rule().gain(t, **tolerances(options))
        anywhere = question.flag("best_restart", False)

        def solve(_: Options) -> Answer:
            best = rule().best_restart() if anywhere else rule().optimize()
            policy = (
                dict(zip((clock, "restart"), best.policy, strict=True))
                if anywhere
                else {clock: best.policy}
            )
            return Choice(best.value, best.error, best.proved, "scan of all crossings", policy)

        return solve


def _life_questions(model: Callable[[], FailureModel]) -> dict[str, Ask]:
    def ask(name: str, _: Table) -> Solve:
        return lambda options: getattr(model(), name)(**tolerances(options))

    return life_questions(lambda: model().lifetime) | {n: partial(ask, n) for n in _OF_LIFE}


def estimated(estimate: Any) -> Answer:
    """An estimate, whose error is half the width of its confidence interval."""
    half = estimate.interval[1] - estimate.value
    return Result(estimate.value, half, False, f"simulation, {estimate.confidence:.0%} interval")
