"""Translate rules into instructions for the machine of ``kernels.rule_machine``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsemc.building.search.packing import StateEncoding
from sparsemc.kernels import rule_machine as machine
from sparsemc.language.terms import BINARY, Term
from sparsemc.numerics.arrays import Indices, Vector

_ARITHMETIC = {
    "+": machine.ADD,
    "*": machine.MULTIPLY,
    "/": machine.DIVIDE,
    "//": machine.QUOTIENT,
    "%": machine.REMAINDER,
    "**": machine.POWER,
    "min": machine.LEAST,
    "max": machine.GREATEST,
    "negate": machine.NEGATE,
    "abs": machine.ABS,
    "floor": machine.FLOOR,
    "sqrt": machine.SQRT,
    "exp": machine.EXP,
    "log": machine.LOG,
    "sin": machine.SIN,
    "cos": machine.COS,
}
_JUMPS = {
    "<": machine.JUMP_LESS,
    "<=": machine.JUMP_AT_MOST,
    "==": machine.JUMP_EQUAL,
    "!=": machine.JUMP_UNEQUAL,
}
#: With its operands swapped, each is the negation of the other. No register holds NaN.
_OPPOSITES = {"<": "<=", "<=": "<", "==": "!=", "!=": "=="}
#: A smaller term is computed again about as fast as it is looked up.
_WORTH_KEEPING = 8


class Clause(NamedTuple):
    """A term, with the key and the text that it came from."""

    term: Term
    where: str
    text: str


@dataclass(frozen=True)
class Rule:
    """One transition, or one member of a family of them."""

    guard: Clause
    rate: Clause
    #: New values by variable number. All are computed from the state before the jump.
    updates: Mapping[int, Clause]
    #: What a jump pays, by the name of the reward.
    amounts: Mapping[str, Clause]


class Program(NamedTuple):
    code: Indices
    registers: Vector
    #: The first instruction of each rule.
    starts: list[int]


def assemble(layout: StateEncoding, rules: Sequence[Rule], reward: str | None = None) -> Program:
    """The program of ``rules``. Its amounts are those of ``reward``, or 0."""
    assembler = _Assembler(layout, _Repeats(rules))
    starts = [assembler.rule(rule, reward) for rule in rules]
    code = np.array(assembler.code, np.uint32).reshape(-1, 5)
    return Program(code, np.array(assembler.registers), starts)


class _Repeats:
    """Finds the large terms that occur more than once, such as a sum in each member of a family."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        #: Equal terms have the same number.
        self.numbers: dict[Term, int] = {}
        self._shapes: dict[tuple[object, ...], int] = {}
        self._uses: Counter[int] = Counter()
        for rule in rules:
            for clause in (rule.guard, rule.rate, *rule.updates.values()):
                self._count(clause.term)
        self.repeated = [number for number, uses in self._uses.items() if uses > 1]

    def _count(self, term: Term) -> None:
        if term.size >= _WORTH_KEEPING:
            number = self._number(term)
            self._uses[number] += 1
            for arg in term.args if self._uses[number] == 1 else ():
                self._count(arg)

    def _number(self, term: Term) -> int:
        if term not in self.numbers:
            shape = (term.op, term.kind, term.value, *map(self._number, term.args))
            self.numbers[term] = self._shapes.setdefault(shape, len(self._shapes))
        return self.numbers[term]


class _Assembler:
    """A jump is written before its goal is known; ``_land`` then fills in a list of them."""

    def __init__(self, layout: StateEncoding, repeats: _Repeats) -> None:
        self.code: list[list[int]] = []
        self.registers = [0.0] * len(layout.variables)
        self._variables = layout.numbers
        self._constants: dict[float, int] = {}
        self._zero, self._one = self._constant(0.0), self._constant(1.0)
        self._numbers = repeats.numbers
        #: For each repeated term, its register, and one that says if this state has filled it.
        self._kept = {n: (self._register(0.0), self._register(0.0)) for n in repeats.repeated}
        for _, filled in self._kept.values():
            self._move(filled, self._zero)

    def rule(self, rule: Rule, reward: str | None) -> int:
        start = len(self.code)
        disabled = self._jumps(rule.guard.term, False)
        rate, amount = self._value(rule.rate.term), self._zero
        if reward is not None:  # An amount need not be defined where the rate is 0.
            disabled.append(self._write(machine.JUMP_EQUAL, 0, rate, self._zero))
            amount = self._value(rule.amounts[reward].term)
        disabled.append(self._write(machine.BEGIN, 0, rate, amount))
        for v, update in rule.updates.items():
            self._write(machine.ASSIGN, v, self._value(update.term))
        self._land(disabled)
        return start

    def _jumps(self, term: Term, when: bool) -> list[int]:
        """Write jumps that are taken if ``term`` is ``when``; otherwise the program runs on."""
        if self._numbers.get(term) in self._kept:
            return self._test(self._value(term), when)
        return self._fresh_jumps(term, when)

    def _test(self, truth: int, when: bool) -> list[int]:
        op = machine.JUMP_UNEQUAL if when else machine.JUMP_EQUAL
        return [self._write(op, 0, truth, self._zero)]

    def _fresh_jumps(self, term: Term, when: bool) -> list[int]:
        if term.op == "not":
            return self._jumps(term.args[0], not when)
        if term.op in ("and", "or"):
            decisive = term.op == "or"
            early = [jump for arg in term.args[:-1] for jump in self._jumps(arg, decisive)]
            final = self._jumps(term.args[-1], when)
            if when == decisive:
                return early + final
            self._land(early)
            return final
        if term.op not in _JUMPS:
            return self._test(self._fresh_value(term), when)
        op, a, b = term.op, *map(self._value, term.args)
        if not when:
            op, a, b = _OPPOSITES[op], b, a
        return [self._write(_JUMPS[op], 0, a, b)]

    def _value(self, term: Term) -> int:
        """Write what computes ``term``, and return the register that then holds it."""
        if self._numbers.get(term) not in self._kept:
            return self._fresh_value(term)
        result, filled = self._kept[self._numbers[term]]
        known = self._test(filled, True)
        self._move(result, self._fresh_value(term))
        self._move(filled, self._one)
        self._land(known)
        return result

    def _fresh_value(self, term: Term) -> int:
        if term.op == "constant":
            return self._constant(float(term.value))
        if term.op == "variable":
            return self._variables[term.value]
        result = self._register(0.0)
        if term.op in _ARITHMETIC:
            op, whole = _ARITHMETIC[term.op], term.kind is int
            left = self._value(term.args[0])
            if len(term.args) == 1:
                self._write(machine.MOVE if term.op in BINARY else op, result, left, left, whole)
            for arg in term.args[1:]:
                self._write(op, result, left, self._value(arg), whole)
                left = result
        elif term.op == "select":
            items = term.args[1:]
            self._write(machine.SKIP, len(items), self._value(term.args[0]))
            self._branches(result, [([self._always()], item) for item in items])
        elif term.op == "if":
            otherwise = self._jumps(term.args[0], False)
            self._branches(result, [([], term.args[1]), (otherwise, term.args[2])])
        else:
            self._move(result, self._zero)
            false = self._fresh_jumps(term, False)
            self._move(result, self._one)
            self._land(false)
        return result

    def _branches(self, result: int, branches: list[tuple[list[int], Term]]) -> None:
        """Write each term where its jumps land. The one that is reached goes into ``result``."""
        finished = []
        for jumps, term in branches:
            self._land(jumps)
            self._move(result, self._value(term))
            finished.append(self._always())
        self._land(finished)

    def _move(self, to: int, source: int) -> None:
        self._write(machine.MOVE, to, source, source)

    def _always(self) -> int:
        return self._write(machine.JUMP_EQUAL, 0, self._zero, self._zero)

    def _write(self, op: int, to: int, a: int, b: int = 0, whole: bool = False) -> int:
        self.code.append([op, to, a, b, whole])
        return len(self.code) - 1

    def _land(self, jumps: list[int]) -> None:
        for jump in jumps:
            self.code[jump][1] = len(self.code)

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._register(value)
        return self._constants[value]

    def _register(self, value: float) -> int:
        self.registers.append(value)
        return len(self.registers) - 1
