"""Parsed expressions, and tables of constants that refer to each other."""

from __future__ import annotations

import contextlib
import graphlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.language import terms
from sparsemc.language.binding import Binder, Value
from sparsemc.language.syntax import KEYWORDS, MAX_DEPTH, Fault, Parser, too_deep
from sparsemc.pickles import Stored

Scope = Mapping[str, Any]

_CHARACTERS_SHOWN = 120


@contextlib.contextmanager
def blaming(where: str, text: object) -> Iterator[None]:
    """Turn a fault into a ``ModelError`` that names the place and the expression."""
    try:
        yield
    except (Fault, RecursionError) as error:
        fault = error if isinstance(error, Fault) else too_deep()  # Long runs of `for` nest too.
        raise refusal(where, text, fault) from None


def refusal(where: str, text: object, cause: object) -> ModelError:
    """The error for what is wrong with the expression ``text``."""
    shown = text if len(str(text)) <= _CHARACTERS_SHOWN else f"{text!s:.{_CHARACTERS_SHOWN}}..."
    return ModelError(f"{where} is {shown!r}: {cause}")


class Expression(Stored):
    """An expression, read once. ``where`` starts each of its error messages.

    >>> Expression("2 * k + 1").evaluate({"k": np.arange(3)})
    array([1, 3, 5])
    """

    def __init__(self, text: str, where: str = "The expression") -> None:
        self.text, self.where = text, where
        with blaming(where, text):
            self.tree = Parser(text).whole(Parser.expression)
        self._names = self.tree.free_names()

    @property
    def names(self) -> frozenset[str]:
        """The names that it takes from its scope."""
        return frozenset(self._names)

    def evaluate(self, scope: Scope) -> Any:
        """A bool, int or float; an array where it uses arrays; or a list of these."""
        with blaming(self.where, self.text):
            binder = Binder(scope)
            binder.require_names(self._names)
            value = binder.value(self.tree, {})
            try:
                np.broadcast_shapes(*(array.shape for array in binder.arrays.values()))
            except ValueError:
                shapes = ", ".join(f"{name} {x.shape}" for name, x in binder.arrays.items())
                raise Fault(f"the shapes {shapes} do not fit. Give arrays of one shape.") from None
            return _plain(value, binder.arrays)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def _plain(value: Value, arrays: Scope) -> Any:
    if isinstance(value, tuple):
        return [_plain(item, arrays) for item in value]
    if value.is_constant and not arrays:
        return value.value
    result = terms.values(value, arrays)
    return result if arrays else result.item()


def require_name(name: object, what: str) -> None:
    """Refuse a name that an expression could not refer to. ``what`` is, say, "A constant"."""
    if not (isinstance(name, str) and name.isidentifier()) or name in KEYWORDS:
        raise ModelError(
            f"{what} is named {name!r}. Use letters, digits and underscores, starting with a "
            "letter, and no word of the language such as 'in' or 'true'."
        )


def resolve_constants(
    given: Scope, where: Callable[[str], str] = "The constant {!r}".format
) -> dict[str, Any]:
    """The values of constants that are numbers, expressions over each other, or lists of either.

    Their order does not matter. ``where`` says how a message refers to a constant.

    >>> resolve_constants({"rates": ["1 / n", 2], "n": "2 ** 2"})
    {'rates': [0.25, 2], 'n': 4}
    """
    parsed, needs = {}, {}
    for name, entry in given.items():
        require_name(name, "A constant")
        used: set[str] = set()
        with blaming(where(name), entry):
            parsed[name] = _parsed(entry, where(name), used, 0)
        needs[name] = sorted(used & given.keys())
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise ModelError(
            f"{where(circle[0])} is defined by itself ({' -> '.join(circle)}). Break the circle."
        ) from None
    for name in order:
        with blaming(where(name), given[name]):
            parsed[name] = _plain(Binder(parsed).value(Parser(name).expression(), {}), {})
    return parsed


def _parsed(entry: Any, where: str, used: set[str], depth: int) -> Any:
    """``entry`` with its strings parsed. Their names are added to ``used``."""
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    if depth > MAX_DEPTH:
        raise too_deep()
    if isinstance(entry, list | tuple):
        return [_parsed(item, where, used, depth + 1) for item in entry]
    if not isinstance(entry, str):
        return entry
    expression = Expression(entry, where)
    used |= expression.names
    return expression
