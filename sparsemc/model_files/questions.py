"""The ``[[questions]]`` of a model file, which the command's flags are turned into as well."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.answers.axes import axes_of
from sparsemc.core.request import Request
from sparsemc.core.result import Result, revised
from sparsemc.errors import ConvergenceError
from sparsemc.model_files import arrays
from sparsemc.model_files.description import Description, Options, Solve
from sparsemc.model_files.engine_questions import EngineQuestion
from sparsemc.model_files.records import Record, results
from sparsemc.model_files.table import Table
from sparsemc.queries.table import QUESTIONS

#: The keys that give the times of a kind's own question. The kinds name them after what is timed.
_TIME_KEYS = ("t", "within", "age", "period", "limit", "L", "z")


@dataclass(frozen=True)
class Question:
    """A question whose keys have been checked."""

    name: str
    #: Its ``method``, and those of ``rtol`` and ``atol`` that it sets.
    settings: Mapping[str, Any]
    solve: Solve
    table: Table

    @property
    def call(self) -> EngineQuestion | None:
        """The call of the engine, unless this is a kind's own question."""
        return self.solve if isinstance(self.solve, EngineQuestion) else None

    def options(self, **overrides: Any) -> Options:
        """Its settings under the ``overrides`` other than ``None``, if the solve can take them."""
        given = {**self.settings, **{k: v for k, v in overrides.items() if v is not None}}
        trial = Options(**given)
        # A kind knows the methods of its own questions, so any name passes here.
        methods = self.call.methods() if self.call else [trial.method]
        with self.table.blame():
            Request.checked(**trial.keywords(), methods=methods)
        return Options(**given)

    def answer(self, options: Options, *, lenient: bool = False) -> list[Record]:
        """Solve it. If ``lenient``, a missed tolerance gives the best answer, marked as missed."""
        started, missed = time.perf_counter(), ""
        try:
            with self.table.blame():
                found = self.solve(options)
        except ConvergenceError as error:
            if not lenient:
                raise
            # A kind's own question fails with the result of some step, which is no answer to it.
            found, missed = error.result if self.call else math.nan, str(error)
        seconds = time.perf_counter() - started
        atol = options.atol if "atol" in options.used else 0.0
        records = []
        for name, result in results(self.name, found):
            times = self._times(result)
            if np.ndim(times) and result.times is None:
                result = revised(result, times=times)
            met: bool | None = not missed
            if met and not self.call:  # Its answer may have been found without the tolerance.
                scale = 1.0 if axes_of(result).law else result.value
                met = options.allows(result.error, scale) or None
            records.append(Record(name, result, seconds, times, missed, met, atol))
        return records

    def _times(self, result: Result) -> Any:
        """The times along the first axis of a result, or its one time, or None."""
        if result.times is not None or "policy" in result.stats:
            return result.times
        given = [arrays.points(self.table, k, infinite=True) for k in _TIME_KEYS if k in self.table]
        fitting = [times for times in given if np.shape(times) in ((), np.shape(result.value)[:1])]
        return max(fitting, key=np.ndim, default=None)


def check_on_chain(questions: Sequence[Question]) -> None:
    """Build the chain if a question needs it, and check all of those before any is solved."""
    for question in questions:
        if question.call:
            question.call.check()


def _own_law(own: Solve, engine: EngineQuestion, options: Options) -> Result:
    """A kind's own way to a distribution on its chain, which can be summed as the engine's can."""
    if engine.marginal:
        engine.check()
    # The engine finds the same stationary law. A quasi-stationary law is that of a single life.
    if engine.ask == "stationary" and (options.method != "auto" or engine.marginal):
        return engine(options)
    [(_, law)] = results("", own(options))
    if engine.marginal:
        return engine.presented(engine.model.chain(), law)
    if engine.ask == "stationary" and (chain := engine.model.chain()).n_states == law.value.size:
        return revised(law, variables=chain.variables)
    return law


def read_questions(tables: Sequence[Table], model: Description) -> list[Question]:
    """Check each table as a question of the model, and give the questions distinct names."""
    questions: dict[str, Question] = {}
    for table in tables:
        ask = table.text("ask", choices=[*model.questions, *QUESTIONS])
        with table.blame():
            solve, usual = _read_solve(ask, table, model)
        name = table.text("name", "")
        if name in questions:
            raise table.error("name", "Another question has this name. Rename one.")
        numbered = (f"{usual} ({count})" for count in itertools.count(2))
        name = name or next(n for n in itertools.chain([usual], numbered) if n not in questions)
        questions[name] = Question(name, _settings(table), solve, table)
    return list(questions.values())


def _read_solve(ask: str, table: Table, model: Description) -> tuple[Solve, str]:
    """The work of a question, and the name that it has by default."""
    own = model.questions.get(ask)
    if own and (ask not in QUESTIONS or QUESTIONS[ask].answer != "law"):
        return own(table), ask
    engine = EngineQuestion.read(ask, table, model)
    if own and engine.initial is not None:
        raise table.error("initial", "This question takes its start from the model. Remove it.")
    return partial(_own_law, own(table), engine) if own else engine, engine.title


def _settings(table: Table) -> dict[str, Any]:
    tolerances = {key: table.number(key, least=0) for key in ("rtol", "atol") if key in table}
    return {**tolerances, "method": table.text("method", "auto")}
