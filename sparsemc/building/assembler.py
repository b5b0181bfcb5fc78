"""Translate rules into instructions for the machine of ``kernels.rule_machine``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsemc.building.packing import Layout
from sparsemc.core.expressions.terms import BINARY, Term
from sparsemc.kernels import rule_machine as machine
from sparsemc.kernels.arrays import Indices, Vector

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


def assemble(layout: Layout, rules: Sequence[Rule], reward: str | None = None) -> Program:
    """The program of ``rules``. Its amounts are those of ``reward``, or 0."""
    assembler = _Assembler(layout)
    starts = [assembler.rule(rule, reward) for rule in rules]
    code = np.array(assembler.code, np.uint32).reshape(-1, 5)
    return Program(code, np.array(assembler.registers), starts)


class _Assembler:
    """A jump is written before its goal is known; ``_land`` then fills in a list of them."""

    def __init__(self, layout: Layout) -> None:
        self.code: list[list[int]] = []
        self.registers = [0.0] * len(layout.variables)
        self._variables = layout.numbers
        self._constants: dict[float, int] = {}
        self._zero, self._one = self._constant(0.0), self._constant(1.0)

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
        if term.op in _JUMPS:
            op, a, b = term.op, *map(self._value, term.args)
        else:
            op, a, b = "!=", self._value(term), self._zero
        if not when:
            op, a, b = _OPPOSITES[op], b, a
        return [self._write(_JUMPS[op], 0, a, b)]

    def _value(self, term: Term) -> int:
        """Write what computes ``term``, and return the register that then holds it."""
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
            self._write(machine.MOVE, result, self._zero)
            false = self._jumps(term, False)
            self._write(machine.MOVE, result, self._one)
            self._land(false)
        return result

    def _branches(self, result: int, branches: list[tuple[list[int], Term]]) -> None:
        """Write each term where its jumps land. The one that is reached goes into ``result``."""
        finished = []
        for jumps, term in branches:
            self._land(jumps)
            value = self._value(term)
            self._write(machine.MOVE, result, value, value)
            finished.append(self._always())
        self._land(finished)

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
