"""Answers of every kind in one form, which printing, files and pictures all start from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemc.core.display import display
from sparsemc.core.display.curves import Curves
from sparsemc.core.result import Result
from sparsemc.model_files.engine_questions import EngineQuestion
from sparsemc.model_files.model import Answer, Choice, Options, Qualified, Samples
from sparsemc.model_files.questions import Question


@dataclass(frozen=True)
class Record:
    """One named answer. ``error`` and ``method`` are ``None`` where it comes without a bound."""

    name: str
    #: A number, an array, or for ``Curves`` their columns by name.
    value: Any
    error: Any
    proved: bool
    method: str | None
    seconds: float
    answer: Answer
    #: Why the tolerance was missed, if it was.
    missed: str = ""
    #: What ``answer`` shows of the whole, where it holds only some of the states.
    omitted: str = ""
    #: Whether the tolerance was met, or ``None`` for an answer that was not held to it.
    met: bool | None = None
    #: The absolute tolerance that it was held to, if any.
    atol: float = 0.0
    #: The time that it is for, or those along the first axis of ``value``.
    times: Any = None
    #: Which reading of its question it answers, where there are several.
    reading: str | None = None

    @property
    def title(self) -> str:
        """The name for a person. Programs look answers up by ``name``, which has no reading."""
        return f"{self.name} {self.reading}" if self.reading else self.name

    @property
    def has_columns(self) -> bool:
        return isinstance(self.value, Mapping)

    @property
    def policy(self) -> Mapping[str, Any] | None:
        return self.answer.policy if isinstance(self.answer, Choice) else None


def records_of(name: str, answer: Answer, seconds: float, missed: str = "") -> Iterator[Record]:
    """The records of one question. If there are several, each has the time of them all."""
    if isinstance(answer, Qualified):
        for record in records_of(name, answer.answer, seconds):
            yield replace(record, reading=answer.reading)
    elif isinstance(answer, Mapping):
        for key, part in answer.items():
            yield from records_of(f"{name}: {key}", part, seconds)
    elif isinstance(answer, Result | Choice):
        proved = bool(answer.proved)
        yield Record(
            name, answer.value, answer.error, proved, answer.method, seconds, answer, missed
        )
    elif isinstance(answer, Samples):
        values = np.asarray(answer.values, float)[()]
        line = Curves(name, answer.axis, "value", answer.points, {"value": values})
        shown = line if values.ndim else values
        yield Record(name, values, None, False, None, seconds, shown, times=answer.points)
    elif isinstance(answer, Curves):
        yield _of_curves(name, answer, seconds)
    else:
        yield Record(
            name, np.asarray(answer, float)[()], None, False, None, seconds, answer, missed
        )


def in_context(record: Record, question: Question, options: Options) -> Record:
    """The record with what only its question knows: the times, and the tolerance."""
    answer, times = record.answer, record.times
    if isinstance(answer, Result) and answer.times is not None:
        times = answer.times
    elif isinstance(answer, Result | np.ndarray | float):
        times = question.times(np.shape(record.value))
        if np.ndim(times) and isinstance(answer, Result):
            answer = replace(answer, times=times)
        elif np.ndim(times) and np.ndim(answer) == 1:
            answer = Curves(record.name, "t", "value", times, {"value": answer})
    atol = options.atol if "atol" in options.used else 0.0
    met: bool | None = not record.missed
    if met and not isinstance(question.solve, EngineQuestion):
        met = _is_within(record, options) or None
    return replace(record, answer=answer, met=met, atol=atol, times=times)


def _is_within(record: Record, options: Options) -> bool:
    """Whether a kind's own answer, which may have been found without it, meets the tolerance."""
    if record.error is None or record.has_columns:
        return False
    law = isinstance(record.answer, Result) and display.is_law(record.answer)
    return options.allows(record.error, 1.0 if law else record.value)


def _of_curves(name: str, curves: Curves, seconds: float) -> Record:
    lines = curves.lines
    columns = {curves.x_label: np.asarray(curves.x)} | {k: np.asarray(y) for k, y in lines.items()}
    if not all(isinstance(line, Result) for line in lines.values()):
        return Record(name, columns, None, False, None, seconds, curves)
    error = max(float(np.max(line.error)) for line in lines.values())
    proved = all(line.proved for line in lines.values())
    method = ", ".join(dict.fromkeys(line.method for line in lines.values()))
    return Record(name, columns, error, proved, method, seconds, curves)


def decisions(policy: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A nested policy as pairs, such as ``("repair: seal leak", "replace")``."""
    for name, decision in policy.items():
        if isinstance(decision, Mapping):
            yield from ((f"{name}: {inner}", value) for inner, value in decisions(decision))
        else:
            yield str(name), decision
