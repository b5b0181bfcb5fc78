"""Expressions whose names are settled, and their values over arrays.

Every number is a double. An integer must stay below ``2**53``, where doubles are exact. An
operation is undefined if it gives NaN, or infinity from finite operands; that is an error only
where the conditionals, ``and`` and ``or`` around it let it count.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.language.syntax import MAX_INTEGER, Fault

#: Entries evaluated at once: enough to hide the interpreter, and few enough to stay in cache.
_CHUNK = 2**15

DTYPES: dict[type, Any] = {bool: np.bool_, int: np.int64, float: np.float64}

COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
UNARY: dict[str, Callable[..., Any]] = {
    "negate": np.negative,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
}
#: These take two operands or more, and work from the left.
BINARY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    # A real past 2**53 has lost the digits that a remainder is made of.
    "%": lambda a, b: np.where(np.abs(a) < MAX_INTEGER, np.mod(a, b), np.nan),
    "**": np.float_power,
    "min": np.minimum,
    "max": np.maximum,
}


@dataclass(frozen=True, eq=False)
class Term:
    """A typed tree of operations.

    ``op`` is ``constant`` or ``variable`` (``value`` is the number or the name), a key of the
    tables above, ``not``, ``and``, ``or``, ``if`` (condition, then, else) or ``select`` (an index,
    then the items). ``kind`` is ``bool``, ``int`` or ``float``, and ``size`` counts the nodes.
    """

    op: str
    kind: type
    args: tuple[Term, ...] = ()
    value: Any = None
    text: str = ""
    size: int = 1
    depth: int = 1

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"


def constant(value: bool | int | float, text: str = "") -> Term:
    return Term("constant", type(value), value=value, text=text or show(value))


def variable(name: str, kind: type) -> Term:
    return Term("variable", kind, value=name, text=name)


def variables(term: Term) -> dict[str, None]:
    """The names of the variables in a term, in order of appearance."""
    if term.op == "variable":
        return {term.value: None}
    return {name: None for arg in term.args for name in variables(arg)}


def show(value: Any) -> str:
    """A value as the language spells it."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    whole = abs(value) < MAX_INTEGER and value == int(value)
    return str(int(value)) if whole else repr(float(value))


def values(term: Term, arrays: Mapping[str, Any]) -> Any:
    """The term over ``arrays``, which are broadcast together, as a new array of that shape."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in arrays.values()))
    flat = {name: np.broadcast_to(array, shape).reshape(-1) for name, array in arrays.items()}
    out = np.empty(math.prod(shape), DTYPES[term.kind])
    with np.errstate(all="ignore"):
        for first in range(0, out.size, _CHUNK):
            part = slice(first, first + _CHUNK)
            chunk = _Chunk({name: array[part] for name, array in flat.items()})
            out[part] = chunk.value(term, np.True_)
    return out.reshape(shape)


class _Chunk:
    """Evaluates terms on some entries. ``counts`` marks those where a value will be used."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = arrays

    def value(self, term: Term, counts: Any) -> Any:
        op, args = term.op, term.args
        if op == "constant":
            return np.bool_(term.value) if term.kind is bool else np.float64(term.value)
        if op == "variable":
            return self._variable(term, counts)
        if op == "not":
            return ~self.value(args[0], counts)
        if op in ("and", "or"):
            undecided = np.True_
            for arg in args:
                truth = self.value(arg, counts & undecided)
                undecided = undecided & (truth if op == "and" else ~truth)
            return undecided if op == "and" else ~undecided
        if op == "if":
            truth = self.value(args[0], counts)
            then = self.value(args[1], counts & truth)
            return np.where(truth, then, self.value(args[2], counts & ~truth))
        if op == "select":
            return self._select(term, counts)
        if op in COMPARISONS:
            return COMPARISONS[op](self.value(args[0], counts), self.value(args[1], counts))
        result = self._number(args[0], counts)
        if op in UNARY:
            return self._checked(term, counts, UNARY[op](result), result)
        for arg in args[1:]:
            operand = self._number(arg, counts)
            result = self._checked(term, counts, BINARY[op](result, operand), result, operand)
        return result

    def _number(self, term: Term, counts: Any) -> Any:
        return np.asarray(self.value(term, counts), np.float64)

    def _variable(self, term: Term, counts: Any) -> Any:
        array = self._arrays[term.value]
        if term.kind is bool:
            return array.astype(bool, copy=False)
        numbers = array.astype(np.float64, copy=False)
        small = term.kind is int and array.itemsize < numbers.itemsize
        return numbers if small else self._checked(term, counts, numbers, numbers)

    def _select(self, term: Term, counts: Any) -> Any:
        index, items = self._number(term.args[0], counts), term.args[1:]
        inside = (index >= 0) & (index < len(items)) & (index == np.floor(index))
        if (bad := counts & ~inside).any():
            at = int(np.argmax(bad))
            raise Fault(
                f"{term.text} has the index {show(_entry(index, at))}{self._where(at)}. "
                f"Keep it whole, and from 0 to {len(items) - 1}."
            )
        if all(item.is_constant for item in items):
            table = np.array([item.value for item in items], bool if term.kind is bool else float)
            return table[np.where(inside, index, 0).astype(np.intp)]
        result: Any = np.False_ if term.kind is bool else np.float64(0)
        for k, item in enumerate(items):
            result = np.where(index == k, self.value(item, counts & (index == k)), result)
        return result

    def _checked(self, term: Term, counts: Any, result: Any, *operands: Any) -> Any:
        limit = MAX_INTEGER if term.kind is int else math.inf
        if np.abs(result).max() < limit:
            return result
        bad = ~(np.abs(result) < limit)
        if term.kind is float:
            for operand in operands:
                bad = bad & (np.isfinite(operand) | np.isnan(result))
        if (bad := bad & counts).any():
            at = int(np.argmax(bad))
            cause, fix = _diagnosis(term, _entry(result, at), [_entry(x, at) for x in operands])
            raise Fault(f"{term.text} {cause}{self._where(at)}. {fix}")
        return result

    def _where(self, at: int) -> str:
        known = ", ".join(f"{name}={show(array[at])}" for name, array in self._arrays.items())
        return f" where {known}" if known else ""


def _entry(array: Any, at: int) -> float:
    return float(array[at] if np.ndim(array) else array)


def _diagnosis(term: Term, result: float, operands: list[float]) -> tuple[str, str]:
    guard = "Correct it, or set that case apart with a conditional."
    if term.op in ("/", "//", "%") and operands[1] == 0:
        return "divides by zero", guard
    if term.op == "%" or (term.kind is int and math.isfinite(result)):
        return "passes 2**53, the limit for integers", "Use smaller numbers, or reals such as 2.0."
    if math.isinf(result) and 0 not in operands:
        return "is past the largest double", "Use smaller numbers."
    return f"has no value for {' and '.join(map(show, operands))}", guard
