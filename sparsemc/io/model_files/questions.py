"""The ``[[questions]]`` of a model file, which the command's flags are turned into as well."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sparsemc.core.request import Request
from sparsemc.io.model_files.engine_questions import FORMS, EngineQuestion
from sparsemc.io.model_files.model import Answer, Model, Options, Solve
from sparsemc.io.model_files.table import Table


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

    def answer(self, **overrides: Any) -> Answer:
        """Solve it. ``overrides`` are fields of ``Options``."""
        with self.table.blame():
            return self.solve(self.options(**overrides))


def read_questions(tables: Sequence[Table], model: Model) -> list[Question]:
    """Check each table as a question of the model, and give the questions distinct names."""
    questions: dict[str, Question] = {}
    for table in tables:
        ask = table.text("ask", choices=[*model.questions, *FORMS])
        with table.blame():
            own = model.questions.get(ask)
            solve = own(table) if own else EngineQuestion.read(ask, table, model)
        name = table.text("name", "")
        if name in questions:
            raise table.error("name", "Another question has this name. Rename one.")
        usual = solve.title if isinstance(solve, EngineQuestion) else ask
        numbered = (f"{usual} ({count})" for count in itertools.count(2))
        name = name or next(n for n in itertools.chain([usual], numbered) if n not in questions)
        questions[name] = Question(name, _settings(table), solve, table)
    return list(questions.values())


def _settings(table: Table) -> dict[str, Any]:
    settings: dict[str, Any] = {
        key: table.number(key, least=0) for key in ("rtol", "atol") if key in table
    }
    if "method" in table:
        settings["method"] = table.text("method")
    return settings
