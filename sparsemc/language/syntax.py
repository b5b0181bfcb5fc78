"""Read the text of an expression into a tree, by precedence climbing.

From loosest to tightest: conditionals, ``or``, ``and``, ``not``, comparisons, sums, products,
signs, powers, and calls and indices. Python's spellings and PRISM's mean the same.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from sparsemc.pickles import Stored

T = TypeVar("T")

#: Far more than a person writes, and read in well under a second.
MAX_LENGTH = 10_000
#: Keeps every walk over a tree clear of Python's limit on recursion.
MAX_DEPTH = 100
#: Integers are held in doubles, which are exact below this.
MAX_INTEGER = 2**53

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<quoted>"[^"]+"|'[^']+')
      | (?P<symbol>\*\*|//|&&|\|\||[-+<>=!]=|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not", "^": "**"}
_TRUTHS = {"true": True, "True": True, "false": False, "False": False}
KEYWORDS = frozenset({"and", "or", "not", "if", "else", "for", "in", *_TRUTHS})

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_LEVELS = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(["<", "<=", ">", ">=", "=", "==", "!=", "in"], _COMPARE),
    **dict.fromkeys(["+", "-"], _SUM),
    **dict.fromkeys(["*", "/", "//", "%"], _PRODUCT),
    "**": _POWER,
}


class Fault(Exception):
    """What is wrong with an expression, as the end of a sentence that starts with its place."""


class Token(NamedTuple):
    #: "number", "name", "end", or the symbol or keyword itself.
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Node(Stored):
    """An operator or a form (``constant``, ``name``, ``call``, ``list``, ...) and its parts."""

    op: str
    args: tuple[Node, ...]
    value: Any
    text: str
    depth: int

    def free_names(self) -> dict[str, None]:
        """The names that no ``for`` defines, in order of appearance."""
        if self.op == "name":
            return {self.value: None}
        if self.op != "comprehension":
            return {name: None for arg in self.args for name in arg.free_names()}
        names = self.args[0].free_names()
        for clause in reversed(self.args[1:]):
            names.pop(clause.value, None)
            names.update(clause.free_names())
        return names


class Parser:
    """The tokens of one text, and a method for each form that can start at the next."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise Fault(
                f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
                "Split it into named parts."
            )
        self._text = text
        self._tokens = [*map(_token, _TOKEN.finditer(text)), Token("end", "", len(text), len(text))]
        self._at = self._depth = 0

    def whole(self, form: Callable[[Parser], T]) -> T:
        """The text as one ``form``, with nothing left over."""
        result = form(self)
        self._expect("end", "an operator or the end")
        return result

    def expression(self) -> Node:
        start = self._next.start
        self._descend()
        node = self._operators(_OR)
        if self._accept("?"):
            chosen = self.expression()
            self._expect(":")
            node = self._node("if", start, node, chosen, self.expression())
        elif self._accept("if"):
            condition = self._operators(_OR)
            self._expect("else")
            node = self._node("if", start, condition, node, self.expression())
        self._depth -= 1
        return node

    def clauses(self) -> list[Node]:
        """``i in A for j in B if C``, where a comma may stand for ``for``."""
        clauses: list[Node] = []
        while not clauses or self._accept("for") or self._accept(","):
            name = self._expect("name", "a name, as in 'i in range(4)',")
            self._expect("in")
            clauses.append(self._node("for", name.start, self._operators(_OR), value=name.text))
            while self._accept("if"):
                clauses.append(self._node("filter", name.start, self._operators(_OR)))
            if len(clauses) > MAX_DEPTH:
                raise too_deep()
        return clauses

    def assignments(self) -> list[tuple[Node, Node]]:
        """``x = a, y[i] += b``, as targets and their new values."""
        pairs = []
        while self._next.kind != "end":
            start = self._next.start
            target = self._postfix()
            if self._next.kind not in ("=", "+=", "-="):
                raise self._unexpected("'=', '+=' or '-='")
            sign = self._take().kind
            value = self._assigned_value()
            if sign == "-=":
                value = self._node("negate", start, value)
            pairs.append((target, value if sign == "=" else self._node("+", start, target, value)))
            if not (self._accept(",") or self._accept(";")):
                break
        return pairs

    def _assigned_value(self) -> Node:
        """An expression in which a bare ``=`` can only be a second assignment gone astray."""
        first = self._at
        value = self.expression()
        for token in self._tokens[first : self._at]:
            if token.kind == "=":
                raise Fault(
                    f"there is a second '=' at column {token.start + 1}. "
                    "Separate assignments with commas, and compare with '=='."
                )
        return value

    def _operators(self, loosest: int) -> Node:
        start = self._next.start
        node = self._prefixed()
        while (level := _LEVELS.get(self._next.kind, -1)) >= loosest:
            symbols, operands = [], [node]
            while _LEVELS.get(self._next.kind) == level:
                symbols.append(self._take().kind)
                self._descend()
                operands.append(self._operators(_SIGN if level == _POWER else level + 1))
                self._depth -= 1
            node = self._run(level, symbols, operands, start)
        return node

    def _run(self, level: int, symbols: list[str], operands: list[Node], start: int) -> Node:
        """Join operands of one precedence. Long sums stay flat, and so count as one level."""
        if level == _COMPARE:  # a < b < c means a < b and b < c.
            pairs = zip(symbols, itertools.pairwise(operands), strict=True)
            links = [self._node("==" if op == "=" else op, start, *pair) for op, pair in pairs]
            return links[0] if len(links) == 1 else self._node("and", start, *links)
        if level == _SUM:
            signed = (
                Node("negate", (node,), None, node.text, node.depth + 1) if op == "-" else node
                for op, node in zip(["+", *symbols], operands, strict=True)
            )
            return self._node("+", start, *signed)
        if set(symbols) in ({"and"}, {"or"}, {"*"}):
            return self._node(symbols[0], start, *operands)
        node = operands[0]
        for op, operand in zip(symbols, operands[1:], strict=True):
            node = self._node(op, start, node, operand)
        return node

    def _prefixed(self) -> Node:
        if self._next.kind not in ("not", "-", "+"):
            return self._postfix()
        token = self._take()
        self._descend()
        operand = self._operators(_NOT if token.kind == "not" else _SIGN)
        self._depth -= 1
        return self._node("negate" if token.kind == "-" else token.kind, token.start, operand)

    def _postfix(self) -> Node:
        start = self._next.start
        node = self._primary()
        while self._accept("["):
            index = self.expression()
            self._expect("]")
            node = self._node("index", start, node, index)
        return node

    def _primary(self) -> Node:
        token = self._next
        if self._accept("("):
            node = self.expression()
            self._expect(")")
            return node
        if self._accept("["):
            items = self._items("]")
            if len(items) == 1 and items[0].value == "bare" and items[0].op == "comprehension":
                return self._node("comprehension", token.start, *items[0].args)
            return self._node("list", token.start, *items)
        if self._accept("number"):
            return self._node("constant", token.start, value=_number(token.text))
        if token.kind in _TRUTHS:
            return self._node("constant", token.start, value=_TRUTHS[self._take().kind])
        self._expect("name", "a value")
        if self._accept("("):
            return self._node("call", token.start, *self._items(")"), value=token.text)
        return self._node("name", token.start, value=token.text)

    def _items(self, closer: str) -> list[Node]:
        """Expressions up to ``closer``, or one comprehension without brackets of its own."""
        items: list[Node] = []
        start = self._next.start
        while self._next.kind != closer:
            items.append(self.expression())
            if len(items) == 1 and self._accept("for"):
                items = [self._node("comprehension", start, *items, *self.clauses(), value="bare")]
            if not self._accept(","):
                break
        self._expect(closer)
        return items

    @property
    def _next(self) -> Token:
        return self._tokens[min(self._at, len(self._tokens) - 1)]

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, kind: str) -> bool:
        found = self._next.kind == kind
        self._at += found
        return found

    def _expect(self, kind: str, wanted: str = "") -> Token:
        if self._next.kind != kind:
            raise self._unexpected(wanted or repr(kind))
        return self._take()

    def _unexpected(self, wanted: str) -> Fault:
        token = self._next
        if token.kind == "end":
            return Fault(f"it ends where {wanted} should follow. Complete it.")
        return Fault(f"column {token.start + 1} has {token.text!r} where {wanted} should be.")

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise too_deep()

    def _node(self, op: str, start: int, *args: Node, value: Any = None) -> Node:
        depth = 1 + max((arg.depth for arg in args), default=0)
        if depth > MAX_DEPTH:
            raise too_deep()
        return Node(op, args, value, self._text[start : self._tokens[self._at - 1].end], depth)


def too_deep() -> Fault:
    return Fault(f"it nests more than {MAX_DEPTH} deep. Flatten it, with a list or a sum.")


def _token(match: re.Match[str]) -> Token:
    kind, text = str(match.lastgroup), match.group()
    if kind == "quoted":
        kind, text = "name", text[1:-1]
    elif kind == "symbol" or text in KEYWORDS:
        kind = _SPELLINGS.get(text, text)
    return Token(kind, text, *match.span())


def _number(text: str) -> int | float:
    value = float(text)
    if value == float("inf"):
        raise Fault(f"{text[:30]} is past the largest double. Write inf for infinity.")
    if not text.replace("_", "").isdigit():
        return value
    if value >= MAX_INTEGER:
        raise Fault(f"the integer {text[:30]} is not below 2**53. Write it as a real: {value:g}.")
    return int(value)
