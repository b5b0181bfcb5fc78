"""Translate rules into instructions for the machine of ``kernels.rule_machine``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from sparsemc.building.search.packing import StateEncoding
from sparsemc.kernels import rule_machine as machine
from sparsemc.language.terms import BINARY, UNARY, Term, constant

_ARITHMETIC = {
    "+": machine.ADD,
    "*": machine.MULTIPLY,
    "/": machine.DIVIDE,
    "//": machine.QUOTIENT,
    "%": machine.REMAINDER,
    "**": machine.POWER,
    "min": machine.LEAST,
    "max": machine.GREATEST,
    **{name: getattr(machine, name.upper()) for name in UNARY},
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


class Rule(NamedTuple):
    """One transition, one member of a family of them, or one branch of an action."""

    guard: Clause
    rate: Clause
    #: New values by variable number. All are computed from the state before the jump.
    updates: Mapping[int, Clause]
    #: What a jump pays, by the name of the reward.
    amounts: Mapping[str, Clause]

    def amount(self, reward: str | None) -> Clause | None:
        return None if reward is None else self.amounts.get(reward)


#: The rules of each module that takes part. A jump takes one enabled rule of every module: their
#: rates multiply, their amounts add up and their updates all apply. Modules set different
#: variables. A plain transition is an action of one module with one rule.
Action: TypeAlias = Sequence[Sequence[Rule]]


def rules_of(actions: Sequence[Action]) -> list[Rule]:
    return [rule for action in actions for module in action for rule in module]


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


class Program:
    """The ``code`` and ``registers`` of ``actions``. Amounts are those of ``reward``, or 0.

    A state where ``stop`` holds has no successors. A jump is written before its goal is known;
    ``_land`` then fills in a list of them.
    """

    def __init__(
        self,
        encoding: StateEncoding,
        actions: Sequence[Action],
        reward: str | None,
        stop: Clause | None,
    ) -> None:
        repeats = _Repeats(rules_of(actions))
        self.code: list[list[int]] = []
        self.registers = [0.0] * len(encoding.variables)
        #: The rule that the instructions from each of these numbers on belong to.
        self.owners: dict[int, Rule] = {}
        self._variables, self._reward = encoding.numbers, reward
        self._constants: dict[float, int] = {}
        self._zero, self._one = self._constant(0.0), self._constant(1.0)
        self._numbers = repeats.numbers
        #: For each repeated term, its register, and one that says if this state has filled it.
        self._kept = {n: (self._register(0.0), self._register(0.0)) for n in repeats.repeated}
        for _, filled in self._kept.values():
            self._move(filled, self._zero)
        stopped = self._tested(Rule(stop, stop, {}, {}), stop.term, True) if stop else []
        for action in actions:
            if len(action) == 1:
                self._module(action[0])
            else:
                self._synchronised(action)
        self._land(stopped)

    def _synchronised(self, modules: Action) -> None:
        """List the enabled rules of one module after another, and join each list to the last."""
        blocked = self._blocked(modules)
        first, latest = self._register(0.0), self._register(0.0)
        self._write(machine.MARK, first, 0)
        self._module(modules[0])
        for module in modules[1:]:
            self._write(machine.MARK, latest, 0)
            self._module(module)
            self._write(machine.JOIN, 0, first, latest)
        self._land(blocked)

    def _blocked(self, modules: Action) -> list[int]:
        """Write jumps that are taken if some module has no enabled rule.

        Rates need be defined only where every module has a true guard, and updates only where
        every module has a rate other than 0 too. So the tests come in that order.
        """
        tests = [[(rule, rule.guard.term) for rule in module] for module in modules]
        for module in modules:
            if not all(rule.rate.term.is_constant and rule.rate.term.value for rule in module):
                tests.append([(rule, _moves(rule)) for rule in module])
        blocked = []
        for alternatives in tests:
            enabled = [jump for each in alternatives for jump in self._tested(*each, True)]
            blocked.append(self._always())
            self._land(enabled)
        return blocked

    def _module(self, rules: Sequence[Rule]) -> None:
        for rule in rules:
            disabled = self._tested(rule, rule.guard.term, False)
            rate, amount = self._value(rule.rate.term), self._zero
            if paid := rule.amount(self._reward):  # It need not be defined where the rate is 0.
                disabled.append(self._write(machine.JUMP_EQUAL, 0, rate, self._zero))
                amount = self._value(paid.term)
            disabled.append(self._write(machine.BEGIN, 0, rate, amount))
            for v, update in rule.updates.items():
                self._write(machine.ASSIGN, v, self._value(update.term))
            self._land(disabled)

    def _tested(self, rule: Rule, term: Term, when: bool) -> list[int]:
        """Start on instructions of ``rule``, with the jumps of ``term``."""
        self.owners[len(self.code)] = rule
        return self._jumps(term, when)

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


def _moves(rule: Rule) -> Term:
    """The condition that the guard holds and the rate is not 0."""
    return Term("and", bool, (rule.guard.term, Term("!=", bool, (rule.rate.term, constant(0)))))
