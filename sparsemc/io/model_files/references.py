"""Settle how a question's text refers to states, now that text cannot be told from numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sparsemc.core.chain import Chain
from sparsemc.core.errors import ModelError, suggest
from sparsemc.core.expressions import Expression

#: No index has more digits, and Python refuses to convert very long ones.
_INDEX_DIGITS = 18


def as_set(chain: Any, given: Any) -> Any:
    """A set as the engine takes it. A text may be an index, or states with commas between them.

    A label or the name of a state wins over both readings.
    """
    if not (isinstance(chain, Chain) and isinstance(given, str)) or given in chain.labels:
        return given
    if (state := _state(chain, given)) is not None:
        return given if given in chain._numbers else state
    states = [_state(chain, part.strip()) for part in given.split(",")]
    return given if None in states else states


def _state(chain: Chain, text: str) -> int | None:
    if text in chain._numbers:
        return chain.index(text)
    if not _is_index(text):
        return None
    return chain._numbers.get(int(text), int(text))


def _is_index(text: str) -> bool:
    return text.isdecimal() and len(text) <= _INDEX_DIGITS


def started(chain: Any, initial: Any) -> Any:
    """The chain from another start, if one is given."""
    if initial is None:
        return chain
    start = as_set(chain, initial)
    if isinstance(start, list):
        raise ModelError("These are several states. Name one, or give a law in square brackets.")
    return chain.with_initial(start)


def require_known(text: str, names: Collection[str], constants: Mapping[str, Any]) -> None:
    """Refuse a set or a reward that no chain with these names could understand."""
    parts = map(str.strip, text.split(","))
    if text in names or all(part in names or _is_index(part) for part in parts):
        return
    known = dict.fromkeys([*(name.partition("[")[0] for name in names), *constants, "pi", "inf"])
    unknown = [text]
    # Words with spaces between them are a misspelt name, and anything else a faulty expression.
    with contextlib.suppress(*[ModelError] * text.replace(" ", "").isalnum()):
        unknown = sorted(Expression(text).names - known.keys())
    if unknown:
        raise ModelError(
            f"The model has nothing named {unknown[0]!r}. {suggest(unknown[0], names)}"
        )


class VariableNames(Sequence[Any]):
    """Names such as "queue=3, busy=1" for the states of a chain with variables, made on demand."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._columns: list[Any] | None = None
        names = (name.replace("{", "{{").replace("}", "}}") for name in chain.variables)
        self._pattern = ", ".join(f"{name}={{}}" for name in names)

    def __len__(self) -> int:
        return self._chain.n_states

    def __getitem__(self, at: Any) -> Any:
        if self._columns is None:
            self._columns = list(self._chain.variables.values())
        values = [column[at].tolist() for column in self._columns]
        name = self._pattern.format
        return list(map(name, *values)) if isinstance(at, slice) else name(*values)
