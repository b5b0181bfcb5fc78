"""What a kind of model file hands to the framework, and the answers that it can give."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sparsemc.core.curves import Curves
from sparsemc.core.request import ATOL, RTOL, Progress
from sparsemc.core.result import Result

if TYPE_CHECKING:
    from sparsemc.io.model_files.table import Table


@dataclass(frozen=True)
class Options:
    """How to solve one question: its own keys, overridden by the command's flags."""

    rtol: float = RTOL
    atol: float = ATOL
    method: str = "auto"
    progress: Progress | None = None

    def keywords(self) -> dict[str, Any]:
        """All four, as the engine's questions take them."""
        return dict(vars(self))


@dataclass(frozen=True)
class Choice:
    """The value of a policy, usually the best one, with the policy in the user's names.

    ``policy`` maps what is decided to the decision, which is a number, a text, a list or another
    such mapping: ``{"age": 3.2}``, or ``{"repair": {"seal leak": "replace"}}``.
    """

    value: float
    error: float
    proved: bool
    method: str
    policy: Mapping[str, Any]


@dataclass(frozen=True)
class Samples:
    """A function without a bound at one point or several. ``axis`` is the key that gave those."""

    axis: str
    points: Any
    values: Any


#: A mapping stands for several answers, each named "<question>: <key>". Bare numbers and arrays
#: are shown without a bound.
Answer: TypeAlias = "Result | Choice | Samples | Curves | float | np.ndarray | Mapping[str, Answer]"
#: The work of a question whose keys have been checked.
Solve: TypeAlias = Callable[[Options], Answer]
#: Reads and checks every key of one ``[[questions]]`` table, quickly, and returns the work.
Ask: TypeAlias = Callable[["Table"], Solve]


@dataclass(frozen=True)
class Model:
    """A model whose keys have all been read, and of which nothing costly is built yet.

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
        Computes the panels that ``--plot`` draws when no question gives ``Curves``.
    """

    chain: Callable[[], Any]
    questions: Mapping[str, Ask] = field(default_factory=dict)
    names: Collection[str] | None = None
    curves: Callable[[], Sequence[Curves]] | None = None
