"""A question, as data. Python, model files, the command and the distributed engine all read it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from sparsemc.core.parts import ChainParts
from sparsemc.core.request import Request
from sparsemc.core.result import Result

Arguments: TypeAlias = Mapping[str, Any]


class Argument(NamedTuple):
    """An argument of a question, and its key in a model file.

    A question's first argument is the value of the question's own flag. Each other has a ``flag``.
    A "state_reward" leaves transition rewards out, and an "order" is a whole number from 1 on.
    """

    name: str
    kind: Literal["times", "reward", "state_reward", "set", "order", "switch"]
    flag: str = ""
    help: str = ""


class Solved(NamedTuple):
    """A question that has been answered on a finite chain. Further work counts on ``request``."""

    chain: ChainParts
    arguments: Arguments
    result: Result
    request: Request


@dataclass(frozen=True)
class Truncated:
    """The answer on one truncation of a level chain, without the state that absorbs the leak."""

    result: Result
    #: What ``rtol`` refers to.
    scale: Any
    #: A proved bound on what the missing levels change.
    bound: Any = math.inf
    #: Computes what an estimate adds to the change since the truncation before, if one will do.
    tail_weight: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Question:
    """All that is particular to one question. ``evaluator.evaluate`` does the rest."""

    #: The public function, whose body is ``return evaluate(THE_QUESTION, **locals())``.
    function: Callable[..., Result]
    #: The command's flag, and its line in ``--help``.
    flag: str
    help: str
    arguments: Sequence[Argument] = ()
    _: KW_ONLY
    #: ``on_chain(parts, request, **arguments)`` answers for a finite chain, by ``request.finish``.
    on_chain: Callable[..., Result]
    #: What ``method`` may name, and what it may name instead where times are given.
    methods: Sequence[str] = ()
    timed_methods: Sequence[str] = ()
    #: A number, a law on the states, or a law on the closed classes. Times add a first axis, and
    #: ``all_states`` gives a number for each state.
    answer: Literal["number", "law", "classes"] = "number"
    #: Bounds what the error of the start adds to the answer's, as the rules of ``inherited`` do.
    inherited: Callable[[Solved], Any] = lambda solved: math.inf
    #: Answers on one truncation of a ``LevelChain``, by means of a ``LevelQuestion``.
    on_levels: Callable[[Any], Truncated] | None = None
    #: What may be wrong with a ``LevelChain`` whose answer does not settle.
    unsettled: str = ""
    #: The argument that names a set beyond which the chain does not matter.
    stops_at: str = ""
    #: Whether ``on_chain`` keeps to the interface of ``Rates``, and so runs on a distributed chain.
    across_ranks: bool = False

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def required(self) -> list[str]:
        """The arguments that have no default."""
        known = inspect.signature(self.function).parameters
        return [a.name for a in self.arguments if known[a.name].default is inspect.Parameter.empty]

    def times_in(self, arguments: Arguments) -> str | None:
        """The name of the argument that gives times, if one is given."""
        timed = (a.name for a in self.arguments if a.kind == "times")
        return next((name for name in timed if arguments.get(name) is not None), None)

    def methods_for(self, arguments: Arguments) -> Sequence[str]:
        """The methods that can be forced, given these arguments."""
        return (self.times_in(arguments) and self.timed_methods) or self.methods


class Call(NamedTuple):
    """A question with its arguments and options."""

    question: Question
    arguments: Arguments
    request: Request

    def anew(self, rtol: float, atol: float, progress: Any = None, **changes: Any) -> Call:
        """The call with other tolerances, perhaps other arguments, and its own tally of work."""
        request = Request(rtol, atol, self.request.method, progress)
        return Call(self.question, {**self.arguments, **changes}, request)
