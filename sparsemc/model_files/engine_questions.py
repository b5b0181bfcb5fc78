"""The questions that any chain can be asked. ``ask`` and the keys are the names in Python."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.core import rewards, selection
from sparsemc.core.chain import DTMC, Chain, parts_of
from sparsemc.core.parts import ChainParts
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError, warn
from sparsemc.model_files import arrays, chains
from sparsemc.model_files.description import Description, Options
from sparsemc.model_files.table import Table
from sparsemc.queries.marginals import column_of, marginal
from sparsemc.queries.table import QUESTIONS

#: The largest count of steps that an int64 is sure to hold.
_MOST_STEPS = 2.0**62


def _times(table: Table, key: str) -> Any:
    times = arrays.vector(table, key) if table.is_list(key) else arrays.points(table, key)
    if not np.size(times) or np.min(times) < 0:
        raise table.error(key, "Give one or more times, none of them negative.")
    return times


def _reward(table: Table, key: str) -> Any:
    return table.text(key) if isinstance(table.raw(key), str) else arrays.vector(table, key)


#: The reader of each kind of argument.
_READERS: dict[str, Callable[[Table, str], Any]] = {
    "times": _times,
    "reward": _reward,
    "state_reward": _reward,
    "set": chains.read_set,
    "order": lambda table, key: table.integer(key, least=1),
    "switch": Table.flag,
}


@dataclass(frozen=True)
class EngineQuestion:
    """A call of one of the engine's functions on the model's chain."""

    ask: str
    arguments: Mapping[str, Any]
    initial: Any
    #: The variables or expressions by which a distribution is summed.
    marginal: list[str]
    table: Table
    model: Description

    @classmethod
    def read(cls, ask: str, table: Table, model: Description) -> EngineQuestion:
        form = QUESTIONS[ask]
        wanted = [a for a in form.arguments if a.name in form.required or a.name in table]
        arguments = {a.name: _READERS[a.kind](table, a.name) for a in wanted}
        initial = chains.read_start(table, "initial") if "initial" in table else None
        if ask == "accumulated_reward" and len(arguments) == 1:
            ends = " or ".join(table.where(key).rpartition(".")[2] for key in ("t", "target"))
            raise table.error(None, f"A total needs an end. Add {ends}.")
        by = _marginal(table) if form.answer == "law" and "marginal" in table else []
        question = cls(ask, arguments, initial, by, table, model)
        if model.names is not None:
            for key, text in question._texts():
                with table.blame(key):
                    chains.require_known(text, model.names, table.constants)
        return question

    @property
    def title(self) -> str:
        """The question as a call, such as ``hitting_probability(down, within=10)``."""
        subject = "reward" if "reward" in self.arguments else "target"
        shown = [
            _brief(value) if key == subject else f"{key}={_brief(value)}"
            for key, value in self.arguments.items()
        ]
        if self.initial is not None:
            shown.append(f"from {_brief(self.initial)}")
        if self.marginal:
            shown.append(f"by {', '.join(self.marginal)}")
        return f"{self.ask}({', '.join(shown)})" if shown else self.ask

    def methods(self) -> Sequence[str]:
        """The methods that can be forced."""
        return QUESTIONS[self.ask].methods_for(self.arguments)

    def _kind(self, key: str) -> str:
        return next(a.kind for a in QUESTIONS[self.ask].arguments if a.name == key)

    def check(self) -> None:
        """Build the chain, and refuse what it shows to be wrong, without solving anything."""
        chain, arguments = self.bind(self.model.chain())
        if not isinstance(chain, Chain):
            return
        self._check_meaning(parts := parts_of(chain))
        for key, value in arguments.items():
            with self.table.blame(key):
                if self._kind(key) == "set":
                    selection.state_set(parts, value, "This")
                elif self._kind(key).endswith("reward"):
                    rewards.reward_rates(parts, value, with_jumps=False)
        with self.table.blame("marginal"):
            for text in self.marginal:
                column_of(parts, text)

    def _check_meaning(self, chain: ChainParts) -> None:
        """Speak up where the answer would be right, and yet not what was meant."""
        reward = next((v for k, v in self.arguments.items() if self._kind(k) == "state_reward"), 0)
        if isinstance(reward, str) and reward in chain.jump_rewards:
            warn(
                f"{self.table.locate()}: {reward!r} has transition rewards, which are paid at "
                "jumps and not at an instant, so they are left out. They count in "
                "--accumulated (accumulated_reward) and --long-run (long_run_reward)."
            )
        # A model of a lifetime whose chain earns `failures` goes on after each of them.
        renewed = "lifetime" in self.model.questions and "failures" in chain.rewards
        if renewed and self._ends_anywhere:
            raise self.table.error(
                None,
                "This model is renewed at each failure, so its chain is never absorbed. For the "
                'time to failure, give the file a question with ask = "lifetime". For the '
                "failures per unit time, use --long-run failures.",
            )

    @property
    def _ends_anywhere(self) -> bool:
        """Whether this asks for the time to any closed class."""
        return self.ask == "absorption_time" and "target" not in self.arguments

    def _check_absorption(self, chain: Any, result: Result) -> None:
        """Warn of a time to absorption that is 0 because there is nothing to wait for."""
        if not self._ends_anywhere or self._parts(chain).rates.largest(np.any(result.value)):
            return
        where = "Every state" if self.arguments.get("all_states") else "The start"
        label = next((name for name in chain.labels if name != "init"), "SET")
        warn(
            f"{self.table.locate()}: {where} lies in a closed class already, so the time to reach "
            "one is 0. For the time to a set of states, such as the failed ones, name it: "
            f'--time-to {shlex.quote(label)}, or target = "{label}" in a file.'
        )

    def bind(self, chain: Any) -> tuple[Any, dict[str, Any]]:
        """The chain from this question's start, and the arguments of the engine's function."""
        arguments = dict(self.arguments)
        for key, value in arguments.items():
            if self._kind(key) == "set":
                arguments[key] = chains.as_set(chain, value)
            elif self._kind(key) == "times" and isinstance(chain, DTMC):
                if np.any(value % 1) or np.max(value) > _MOST_STEPS:
                    raise self.table.error(
                        key, "Time is discrete here. Give whole numbers of steps."
                    )
                arguments[key] = np.asarray(value, np.int64).tolist()
        with self.table.blame("initial"):
            return chains.started(chain, self.initial), arguments

    def __call__(self, options: Options) -> Result:
        chain, arguments = self.bind(self.model.chain())
        try:
            result = self._function()(chain, **arguments, **options.keywords())
        except ConvergenceError as error:
            raise ConvergenceError(str(error), self.presented(chain, error.result)) from None
        self._check_absorption(chain, result)
        return self.presented(chain, result)

    def _parts(self, chain: Any) -> ChainParts:
        return parts_of(chain)

    def _function(self) -> Callable[..., Result]:
        return QUESTIONS[self.ask].function

    def presented(self, chain: Any, result: Result) -> Result:
        """The marginal that was asked for, or else the result."""
        return marginal(chain, result, *self.marginal) if self.marginal else result

    def _texts(self) -> Iterator[tuple[str, str]]:
        """Each name or expression in the question, with its key."""
        given = {**self.arguments, "initial": self.initial, "marginal": self.marginal}
        for key, value in given.items():
            items = value if isinstance(value, list) else [value]
            yield from ((key, item) for item in items if isinstance(item, str))


def _marginal(table: Table) -> list[str]:
    if not isinstance(table.raw("marginal"), list):
        return [table.text("marginal")]
    items = table.items("marginal")
    return [items.text(i) for i in items]


def _brief(value: Any) -> str:
    if isinstance(value, list | np.ndarray):
        ends = value if len(value) <= 3 else [value[0], "...", value[-1]]
        return f"[{', '.join(map(_brief, ends))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)
