"""Settle the names of a tree: check types, unroll lists and formulas, and fold constants."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sparsemc.errors import suggest
from sparsemc.language import terms
from sparsemc.language.syntax import MAX_DEPTH, MAX_INTEGER, Fault, Node, too_deep
from sparsemc.language.terms import Term, constant, show

#: Operations in one expression once its lists and formulas are written out: a second or two.
MAX_SIZE = 100_000

Value: TypeAlias = "Term | tuple[Value, ...]"
Indices: TypeAlias = Mapping[str, Value]

_BUILT_IN = {"pi": math.pi, "inf": math.inf}
_MIRRORED = {">": "<", ">=": "<="}
_ALWAYS_REAL = frozenset({"/", "**", "sqrt", "exp", "log", "sin", "cos"})
#: Functions of a list or of several arguments: their operation, and their value for no items.
_REDUCTIONS: dict[str, tuple[str, Any]] = {
    "sum": ("+", 0),
    "prod": ("*", 1),
    "all": ("and", True),
    "any": ("or", False),
    "min": ("min", None),
    "max": ("max", None),
}
#: The least and the greatest number of arguments of each other function.
_ARITIES = {
    **dict.fromkeys(["abs", "floor", "ceil", "round", "sqrt", "exp", "sin", "cos", "len"], (1, 1)),
    "log": (1, 2),
    "pow": (2, 2),
    "mod": (2, 2),
    "range": (1, 3),
}
FUNCTIONS = (*_REDUCTIONS, *_ARITIES)


class Binder:
    """Turns trees into terms, with the names of one scope. ``arrays`` collects those it meets."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self.arrays: dict[str, Any] = {}
        self._scope = scope
        self._settled: dict[str, Value] = {}
        self._open: list[str] = []
        self._steps = self._depth = 0

    def afresh(self) -> Binder:
        """Start on another expression, which gets the full limits on size."""
        self._steps = 0
        return self

    def knows(self, name: str) -> bool:
        return name in self._scope or f"{name}[0]" in self._scope

    def require_names(self, names: Iterable[str], also_known: Sequence[str] = ()) -> None:
        """Refuse unknown names, even in a branch that the constants rule out."""
        for name in names:
            if not (self.knows(name) or name in also_known or name in _BUILT_IN):
                known = dict.fromkeys(key.partition("[")[0] for key in (*also_known, *self._scope))
                raise Fault(f"the name {name!r} is unknown. {suggest(name, known)}")

    def value(self, node: Node, indices: Indices) -> Value:
        """A term or a list. ``indices`` holds the names of the loops around ``node``."""
        self._spend(1)
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise too_deep()
        value = self._form(node, indices)
        self._depth -= 1
        return value

    def term(self, node: Node, indices: Indices) -> Term:
        return _single(self.value(node, indices), node.text)

    def condition(self, node: Node, indices: Indices) -> Term:
        return _truth(self.term(node, indices))

    def loop(self, clauses: Sequence[Node], indices: Indices) -> Iterator[Indices]:
        """The values that the names of ``for`` clauses run through."""
        if not clauses:
            yield indices
        elif clauses[0].op == "filter":
            if self._fixed(self.condition(clauses[0].args[0], indices)):
                yield from self.loop(clauses[1:], indices)
        else:
            for item in self._list(clauses[0].args[0], indices):
                self._spend(1)
                yield from self.loop(clauses[1:], {**indices, clauses[0].value: item})

    def _form(self, node: Node, indices: Indices) -> Value:
        op, args = node.op, node.args
        if op == "constant":
            return constant(node.value, node.text)
        if op == "name":
            return indices[node.value] if node.value in indices else self._named(node.value)
        if op == "list":
            return self._bounded([self.value(arg, indices) for arg in args])
        if op == "comprehension":
            return self._bounded([self.value(args[0], at) for at in self.loop(args[1:], indices)])
        if op == "index":
            return self._item(self._list(args[0], indices), self.term(args[1], indices), node.text)
        if op == "call":
            return self._call(node, [self.value(arg, indices) for arg in args])
        if op == "if":
            return self._conditional(node, indices)
        if op in ("and", "or"):
            return self._logical(op, (self.condition(arg, indices) for arg in args), node.text)
        if op == "in":
            left, items = self.term(args[0], indices), self._list(args[1], indices)
            tests = (self._apply("==", node.text, left, _single(x, node.text)) for x in items)
            return self._logical("or", tests, node.text)
        if op == "not":
            return self._apply(op, node.text, self.condition(args[0], indices))
        operands = [self.term(arg, indices) for arg in args]
        if op in _MIRRORED:
            return self._apply(_MIRRORED[op], node.text, *reversed(operands))
        return self._apply(op, node.text, *operands)

    def _named(self, name: str) -> Value:
        if name in self._settled:
            return self._settled[name]
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise Fault(f"{name!r} is defined by itself ({circle}). Break the circle.")
        self._open.append(name)
        value: Value
        if name in self._scope:
            value = self._given(name, self._scope[name], len(self._open))
        elif not self.knows(name):
            value = constant(_BUILT_IN[name], name)
        else:
            members: list[Value] = []
            while (member := f"{name}[{len(members)}]") in self._scope:
                members.append(self._named(member))
            value = tuple(members)
        self._open.pop()
        self._settled[name] = value
        return value

    def _given(self, name: str, given: Any, depth: int) -> Value:
        """What a scope's entry stands for."""
        self._spend(1)
        if depth > MAX_DEPTH:
            raise too_deep()
        if isinstance(given, Term):
            return given
        if isinstance(tree := getattr(given, "tree", None), Node):
            self.require_names(tree.free_names())
            return self.value(tree, {})
        if isinstance(given, list | tuple | range):
            return tuple(self._given(f"{name}[{k}]", x, depth + 1) for k, x in enumerate(given))
        if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
            self.arrays[name] = given
            return terms.variable(name, {"b": bool, "f": float}.get(given.dtype.kind, int))
        return constant(_plain_number(name, given), name)

    def _list(self, node: Node, indices: Indices) -> tuple[Value, ...]:
        items = self.value(node, indices)
        if isinstance(items, Term):
            raise Fault(f"{node.text} is a single value, and a list or a family belongs here.")
        return items

    def _bounded(self, items: list[Value], depth: int = 0) -> tuple[Value, ...]:
        """Charge for a list's full length, which can double with each name that it passes."""
        self._spend(len(items))
        if depth > MAX_DEPTH:
            raise too_deep()
        for item in items:
            if isinstance(item, tuple):
                self._bounded(list(item), depth + 1)
        return tuple(items)

    def _item(self, items: Sequence[Value], index: Term, text: str) -> Value:
        if not items:
            raise Fault(f"{text} takes an item of an empty list. Give the list an item.")
        if index.is_constant:
            if index.value not in range(len(items)):
                raise Fault(
                    f"{text} has the index {show(index.value)}. "
                    f"Keep it whole, and from 0 to {len(items) - 1}."
                )
            return items[int(index.value)]
        rows = [item for item in items if isinstance(item, tuple)]
        if len(rows) == len(items) and len(set(map(len, rows))) == 1:
            return tuple(self._item(column, index, text) for column in zip(*rows, strict=True))
        choices = [_single(item, text) for item in items]
        return self._made("select", _common_kind(choices), text, index, *choices)

    def _conditional(self, node: Node, indices: Indices) -> Value:
        condition = self.condition(node.args[0], indices)
        if condition.is_constant:
            return self.value(node.args[1 if condition.value else 2], indices)
        then, otherwise = (self.value(arg, indices) for arg in node.args[1:])
        return self._either(condition, then, otherwise, node.text)

    def _either(self, condition: Term, then: Value, otherwise: Value, text: str) -> Value:
        if isinstance(then, tuple) and isinstance(otherwise, tuple) and len(then) == len(otherwise):
            pairs = zip(then, otherwise, strict=True)
            return tuple(self._either(condition, *pair, text) for pair in pairs)
        branches = [_single(then, text), _single(otherwise, text)]
        return self._made("if", _common_kind(branches), text, condition, *branches)

    def _logical(self, op: str, operands: Iterator[Term], text: str) -> Term:
        """``and`` or ``or``. Operands after a constant that decides it are never looked at."""
        decisive, kept = op == "or", []
        for operand in operands:
            if not operand.is_constant:
                kept.append(operand)
            elif operand.value == decisive:
                return constant(decisive, text)
        if len(kept) <= 1:
            return kept[0] if kept else constant(not decisive, text)
        return self._made(op, bool, text, *kept)

    def _call(self, node: Node, args: list[Value]) -> Value:
        name, text = node.value, node.text
        if name in _REDUCTIONS:
            items = args[0] if len(args) == 1 and isinstance(args[0], tuple) else args
            return self._reduce(name, [_single(item, text) for item in items], text)
        if name not in _ARITIES:
            raise Fault(f"there is no function {name!r}. {suggest(name, FUNCTIONS)}")
        least, most = _ARITIES[name]
        if not least <= len(args) <= most:
            wanted = f"{least}" if least == most else f"{least} to {most}"
            raise Fault(f"{text} has {len(args)} arguments. Give {name} {wanted}.")
        if name == "len":
            if isinstance(args[0], Term):
                raise Fault(f"{text} measures a single value. Give it a list or a family.")
            return constant(len(args[0]), text)
        operands = [_single(arg, text) for arg in args]
        if name == "range":
            return self._range(operands, text)
        return self._function(name, operands, text)

    def _function(self, name: str, operands: list[Term], text: str) -> Term:
        if name == "ceil":
            below = self._apply("floor", text, self._apply("negate", text, *operands))
            return self._apply("negate", text, below)
        if name == "round":
            return self._apply("floor", text, self._apply("+", text, *operands, constant(0.5)))
        if name == "log" and len(operands) == 2:
            return self._apply("/", text, *(self._apply("log", text, x) for x in operands))
        return self._apply({"pow": "**", "mod": "%"}.get(name, name), text, *operands)

    def _reduce(self, name: str, items: list[Term], text: str) -> Term:
        op, empty = _REDUCTIONS[name]
        if op in ("and", "or"):
            return self._logical(op, map(_truth, items), text)
        if not items and empty is None:
            raise Fault(f"{text} has no items. Give {name} at least one.")
        return self._apply(op, text, *items) if items else constant(empty, text)

    def _range(self, operands: list[Term], text: str) -> tuple[Value, ...]:
        ends = [self._fixed(operand) for operand in operands]
        if not all(abs(end) < MAX_INTEGER and end == int(end) for end in ends) or ends[2:] == [0]:
            raise Fault(
                f"{text} has the arguments {', '.join(map(show, ends))}. "
                "Give whole numbers, and a step other than 0."
            )
        members = range(*map(int, ends))
        self._spend(len(members))
        return tuple(map(constant, members))

    def _fixed(self, term: Term) -> Any:
        if not terms.variables(term):
            return term.value if term.is_constant else terms.values(term, {}).item()
        raise Fault(
            f"{term.text} varies, and the length of a list cannot. "
            "Use constants here, and a conditional in the items."
        )

    def _apply(self, op: str, text: str, *args: Term) -> Term:
        kind: type
        if op in terms.COMPARISONS or op == "not":
            kind = bool
        elif op == "floor" or not (op in _ALWAYS_REAL or any(x.kind is float for x in args)):
            kind = int
        else:
            kind = float
        term = self._made(op, kind, text, *args)
        if all(arg.is_constant for arg in args):
            with contextlib.suppress(Fault):  # It is an error only if it comes to be used.
                value = terms.values(term, {}).item()
                if op == "**" and _common_kind(args) is not float and args[1].value >= 0:
                    value = int(value) if abs(value) < MAX_INTEGER else value
                return constant(value, text)
        return term

    def _made(self, op: str, kind: type, text: str, *args: Term) -> Term:
        self._spend(len(args))
        size = 1 + sum(arg.size for arg in args)
        depth = 1 + max(arg.depth for arg in args)
        if size > MAX_SIZE:
            raise _too_large()
        if depth > 2 * MAX_DEPTH:  # A function can stand for a few levels of operations.
            raise too_deep()
        return Term(op, kind, args, text=text, size=size, depth=depth)

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > 2 * MAX_SIZE:  # A node is paid for when read, and again as an operand.
            raise _too_large()


def _too_large() -> Fault:
    return Fault(f"written out, it has more than {MAX_SIZE:,} operations. Use shorter lists.")


def _plain_number(name: str, given: Any) -> bool | int | float:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if isinstance(given, numbers.Integral):
        if abs(int(given)) >= MAX_INTEGER:
            raise Fault(f"the integer {name} is not below 2**53. Give it as a real.")
        return int(given)
    if isinstance(given, numbers.Real) and not math.isnan(given):
        return float(given)
    raise Fault(f"{name} is {given!r:.60}. Give a number, a truth value or a list of them.")


def _single(value: Value, text: str) -> Term:
    if isinstance(value, tuple):
        raise Fault(f"{text} has a list where one value belongs. Take an item, or the sum.")
    return value


def _truth(term: Term) -> Term:
    if term.kind is not bool:
        raise Fault(f"{term.text} is a number where a condition belongs. Compare it, as in x > 0.")
    return term


def _common_kind(items: Sequence[Term]) -> type:
    kinds = {item.kind for item in items}
    return float if float in kinds else int if int in kinds else bool
