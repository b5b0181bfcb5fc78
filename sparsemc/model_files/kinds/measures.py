"""Questions that call one method of a paper's model. Each kind lists them in a table."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from sparsemc.core.request import RTOL
from sparsemc.core.result import Result
from sparsemc.errors import warn
from sparsemc.model_files.arrays import points
from sparsemc.model_files.description import Answer, Ask, Options, Qualified, Solve
from sparsemc.model_files.table import Table

Reader: TypeAlias = Callable[[Table, str], Any]

#: Readers of keys, beside those of ``Table`` and ``points``.
any_times: Reader = partial(points, infinite=True)
one_time: Reader = partial(Table.number, least=0)
from_0: Reader = partial(Table.integer, least=0)
from_1: Reader = partial(Table.integer, least=1)


class Measure(NamedTuple):
    """How a question calls a method, or reads a property."""

    #: The keys that the question needs, in the order of the method's arguments.
    needs: Mapping[str, Reader] = {}
    #: The keys that it may have, which are the method's keywords.
    takes: Mapping[str, Reader] = {}
    #: The method's name, if it is not the question's.
    method: str = ""
    #: Makes an answer of what the method returns.
    shown: Callable[[Any], Answer] = lambda found: found
    #: Whether it returns a law. The answer is its moments, or with ``t`` its survival function.
    law: bool = False

    def ask(self, name: str, owner: Callable[[], Any], question: Table) -> Solve:
        """Read the keys now. ``owner()`` makes the object that has the method."""
        needed = [read(question, key) for key, read in self.needs.items()]
        taken = {key: read(question, key) for key, read in self.takes.items() if key in question}
        t = points(question, "t") if self.law and "t" in question else None

        def solve(options: Options) -> Answer:
            found = getattr(owner(), self.method or name)
            if inspect.ismethod(found):
                found = found(*needed, **taken, **_tolerances(found, options))
            if self.law:
                return moments(found) if t is None else found.sf(t)
            return self.shown(found)

        return solve


def asks(measures: Mapping[str, Measure], owner: Callable[[], Any]) -> dict[str, Ask]:
    """The questions of a table, put to the object that ``owner()`` makes."""
    return {name: partial(measure.ask, name, owner) for name, measure in measures.items()}


def _tolerances(method: Callable[..., Any], options: Options) -> dict[str, Any]:
    parameters = inspect.signature(method).parameters
    if "atol" in parameters:
        return options.tolerances()
    return {"rtol": demanded(options)} if "rtol" in parameters else {}


def demanded(options: Options) -> float | None:
    """A tolerance that the user has changed. The default is not asked of a quadrature."""
    return None if options.rtol == RTOL else options.rtol


def moments(law: Any) -> Answer:
    return {"mean": law.mean(), "variance": law.var()}


def of_life(life: Callable[[], Any]) -> dict[str, Ask]:
    """The curves and the moments of a lifetime."""
    methods = {"survival": "sf", "density": "pdf", "hazard": "hazard"}
    curves = {name: Measure({"t": any_times}, method=method) for name, method in methods.items()}
    return asks(curves, life) | {"lifetime": lambda _: lambda _: moments(life())}


def one_reading(question: Table, solve: Solve, words: str, advice: str = "") -> Solve:
    """``solve``, for a question with two readings. ``advice`` is a warning, if none was chosen."""

    def told(options: Options) -> Answer:
        if advice:
            warn(f"{question.locate()}: {question.text('ask')} is answered {words}. {advice}")
        return Qualified(solve(options), words)

    return told


def estimated(estimate: Any) -> Answer:
    """An estimate, whose error is half the width of its confidence interval."""
    half = estimate.interval[1] - estimate.value
    return Result(estimate.value, half, False, f"simulation, {estimate.confidence:.0%} interval")
