"""What a kind of model file hands to the framework, and the answers that it can give."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from sparsemc.building.model import Model
from sparsemc.core.display.curves import Curves
from sparsemc.core.request import ATOL, RTOL, Progress, Request
from sparsemc.core.result import Result
from sparsemc.model_files.table import Table


class Options:
    """How to solve one question: its own keys, overridden by the command's flags.

    ``used`` holds the names of those that have been read, so that the command can warn of an
    option that had no effect. A solve should therefore read only those that it obeys.
    """

    def __init__(
        self, rtol: float = RTOL, atol: float = ATOL, method: str = "auto", progress: Any = None
    ) -> None:
        self._rtol, self._atol, self._method = rtol, atol, method
        self.progress: Progress | None = progress
        self.used: set[str] = set()

    @property
    def rtol(self) -> float:
        self.used.add("rtol")
        return self._rtol

    @property
    def atol(self) -> float:
        self.used.add("atol")
        return self._atol

    @property
    def method(self) -> str:
        self.used.add("method")
        return self._method

    def tolerances(self) -> dict[str, float]:
        return {"rtol": self.rtol, "atol": self.atol}

    def keywords(self) -> dict[str, Any]:
        """All four, as the engine's questions take them."""
        return {name: getattr(self, name) for name in ("rtol", "atol", "method", "progress")}

    def allows(self, error: Any, value: Any) -> bool:
        """Whether each error is within the tolerances. This is no use of them."""
        return bool(np.all(error <= Request(self._rtol, self._atol).allowed(value)))


def choice(best: Any, method: str, policy: Mapping[str, Any]) -> Result:
    """The value of a policy, usually the best one, with the policy in the user's names.

    ``policy`` maps what is decided to the decision, which is a number, a text, a list or another
    such mapping: ``{"age": 3.2}``, or ``{"repair": {"seal leak": "replace"}}``.
    """
    return Result(best.value, best.error, bool(best.proved), method, {"policy": policy})


def unbounded(value: Any, **axis: Any) -> Result:
    """A number or an array that comes without a bound, by ``times`` or ``states`` if given."""
    value = np.asarray(value, float)
    errors = np.full(value.shape, np.nan)
    return Result(value if value.ndim else float(value), errors[()], False, "", **axis)


@dataclass(frozen=True)
class Qualified:
    """The answer under one reading of its question, such as "under shocks alone"."""

    answer: Answer
    reading: str


#: A mapping stands for several answers, each named "<question>: <key>". Bare numbers and arrays
#: are shown without a bound.
Answer: TypeAlias = "Result | Qualified | float | np.ndarray | Mapping[str, Answer]"
#: The work of a question whose keys have been checked.
Solve: TypeAlias = Callable[[Options], Answer]
#: Reads and checks every key of one ``[[questions]]`` table, quickly, and returns the work.
Ask: TypeAlias = Callable[[Table], Solve]


@dataclass(frozen=True)
class Description:
    """What a kind makes of a file's keys. All have been read, and nothing costly is built yet.

    Attributes
    ----------
    chain
        Builds the chain for the engine's questions, ``info``, ``convert`` and ``read``. It is
        called at most once. It raises a ``ModelError`` that says why if there is no such chain.
    questions
        The kind's own questions, by the value of ``ask``. They win over the engine's.
    names
        The chain's labels, rewards, variables and state names, if they are known before it is
        built. A question that uses any other is then refused at once.
    curves
        Computes the model's own panels for ``--plot``.
    model
        The same as a model of Python's, which may build less than the whole chain for a question.
    """

    chain: Callable[[], Any]
    questions: Mapping[str, Ask] = field(default_factory=dict)
    names: Collection[str] | None = None
    curves: Callable[[], Sequence[Curves]] | None = None
    model: Model | None = None
