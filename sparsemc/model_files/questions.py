"""The ``[[questions]]`` of a model file, which the command's flags are turned into as well."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.model_files.engine_questions import FORMS, LAWS, EngineQuestion
from sparsemc.model_files.model import Answer, Model, Options, Qualified, Solve
from sparsemc.model_files.table import Table

#: The keys that give a question's times. The kinds name theirs after what is timed.
_TIME_KEYS = ("t", "within", "age", "period", "limit", "L", "z")


@dataclass(frozen=True)
class Question:
    """A question whose keys have been checked."""

    name: str
    #: Those of ``rtol``, ``atol`` and ``method`` that it sets.
    settings: Mapping[str, Any]
    solve: Solve
    table: Table

    def options(self, **overrides: Any) -> Options:
        return Options(**{**self.settings, **overrides})

    def check_options(self, **overrides: Any) -> None:
        """Refuse tolerances or a method that the solve would refuse."""
        options = self.options(**overrides)
        # A kind knows the methods of its own questions, so any name passes here.
        methods = (
            self.solve.methods() if isinstance(self.solve, EngineQuestion) else [options.method]
        )
        with self.table.blame():
            Request.checked(**options.keywords(), methods=methods)

    def answer(self, options: Options | None = None) -> Answer:
        """Solve it, by default with its own settings."""
        with self.table.blame():
            return self.solve(options or self.options())

    def times(self, shape: tuple[int, ...]) -> Any:
        """The times along the first axis of an answer of this shape, or its one time, or None."""
        given = [_points(self.table, key) for key in _TIME_KEYS if key in self.table]
        fitting = [times for times in given if np.shape(times) in ((), shape[:1])]
        return max(fitting, key=np.ndim, default=None)


@dataclass(frozen=True)
class _OwnLaw:
    """A kind's own way to a distribution on its chain, which can be summed as the engine's can."""

    own: Solve
    engine: EngineQuestion

    def __call__(self, options: Options) -> Answer:
        engine = self.engine
        if engine.marginal:
            engine.check()
        # The engine finds the same stationary law. A quasi-stationary law is that of a single life.
        if engine.ask == "stationary" and (options.method != "auto" or engine.marginal):
            return engine(options)
        return self._presented(self.own(options))

    def _presented(self, law: Answer) -> Answer:
        engine = self.engine
        if isinstance(law, Qualified):
            return Qualified(self._presented(law.answer), law.reading)
        if not isinstance(law, Result):
            return law
        if engine.marginal:
            return engine.presented(engine.model.chain(), law)
        if (
            engine.ask == "stationary"
            and (chain := engine.model.chain()).n_states == law.value.size
        ):
            return law._over(variables=chain._variables)
        return law


def _points(table: Table, key: str) -> Any:
    if table.is_table(key):
        return table.vector(key)
    if not table.is_list(key):
        return table.number(key, infinite=True)
    items = table.items(key)
    return np.array([items.number(i, infinite=True) for i in items])


def read_questions(tables: Sequence[Table], model: Model) -> list[Question]:
    """Check each table as a question of the model, and give the questions distinct names."""
    questions: dict[str, Question] = {}
    for table in tables:
        ask = table.text("ask", choices=[*model.questions, *FORMS])
        with table.blame():
            solve = _read_solve(ask, table, model)
        name = table.text("name", "")
        if name in questions:
            raise table.error("name", "Another question has this name. Rename one.")
        call = solve.engine if isinstance(solve, _OwnLaw) else solve
        usual = call.title if isinstance(call, EngineQuestion) else ask
        numbered = (f"{usual} ({count})" for count in itertools.count(2))
        name = name or next(n for n in itertools.chain([usual], numbered) if n not in questions)
        questions[name] = Question(name, _settings(table), solve, table)
    return list(questions.values())


def _read_solve(ask: str, table: Table, model: Model) -> Solve:
    own = model.questions.get(ask)
    if own is None:
        return EngineQuestion.read(ask, table, model)
    if ask not in LAWS:
        return own(table)
    engine = EngineQuestion.read(ask, table, model)
    if engine.initial is not None:
        raise table.error("initial", "This question takes its start from the model. Remove it.")
    return _OwnLaw(own(table), engine)


def _settings(table: Table) -> dict[str, Any]:
    settings: dict[str, Any] = {
        key: table.number(key, least=0) for key in ("rtol", "atol") if key in table
    }
    if "method" in table:
        settings["method"] = table.text("method")
    return settings
