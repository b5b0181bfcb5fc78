"""A named answer, with what its question adds to the result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sparsemc.core.result import Result, revised
from sparsemc.model_files.description import Answer, Qualified, unbounded


@dataclass(frozen=True)
class Record:
    """``Model.solve`` gives the results of these, and the command prints, writes and draws them."""

    name: str
    result: Result
    #: Those of the whole question, which may have several records.
    seconds: float
    #: The time that it is for, or those along the first axis of its value.
    times: Any
    #: Why the tolerance was missed, if it was.
    missed: str
    #: Whether the tolerance was met, or ``None`` for an answer that was not held to it.
    met: bool | None
    #: The absolute tolerance that it was held to, if any.
    atol: float
    #: Where ``result`` holds only some states: a note, and the whole's outline and error.
    abridged: tuple[str, Any, float] | None = None

    @property
    def title(self) -> str:
        """The name for a person. Programs look answers up by ``name``, which has no reading."""
        return f"{self.name} {self.reading}" if self.reading else self.name

    @property
    def reading(self) -> str | None:
        """Which reading of its question it answers, where there are several."""
        return self.result.stats.get("reading")

    @property
    def policy(self) -> Mapping[str, Any] | None:
        return self.result.stats.get("policy")

    @property
    def bounded(self) -> bool:
        return bool(self.result.method)


def results(name: str, answer: Answer) -> Iterator[tuple[str, Result]]:
    """The parts of an answer, each as a result with its name."""
    if isinstance(answer, Qualified):
        for part, result in results(name, answer.answer):
            yield part, revised(result, stats={**result.stats, "reading": answer.reading})
    elif isinstance(answer, Mapping):
        for key, value in answer.items():
            yield from results(f"{name}: {key}", value)
    else:
        yield name, answer if isinstance(answer, Result) else unbounded(answer)


def decisions(policy: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A nested policy as pairs, such as ``("repair: seal leak", "replace")``."""
    for name, decision in policy.items():
        if isinstance(decision, Mapping):
            yield from ((f"{name}: {inner}", value) for inner, value in decisions(decision))
        else:
            yield str(name), decision
