"""Turn what a rules model declares into variables and rules.

A message names a place as a model file does, for instance ``transitions[2].rate``.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.building.search.assembler import Action, Clause, Rule
from sparsemc.building.search.packing import StateEncoding, Variable
from sparsemc.errors import ModelError, suggest
from sparsemc.language import Expression, terms
from sparsemc.language.binding import Binder, Indices, Value
from sparsemc.language.expression import blaming, refusal
from sparsemc.language.syntax import MAX_INTEGER, Fault, Node, Parser
from sparsemc.language.terms import Term, show
from sparsemc.pickles import Stored

#: Limits on a model with its families written out. Beyond them each state takes milliseconds.
MAX_VARIABLES, MAX_OPERATIONS = 10_000, 1_000_000


def expression(given: Any, where: str) -> Expression:
    """An expression from its text, or from a plain number or truth value."""
    if isinstance(given, bool | np.bool_):
        given = show(given)
    elif isinstance(given, numbers.Integral):
        given = show(int(given)) if abs(int(given)) < 2**1023 else "inf"
    elif isinstance(given, numbers.Real) and given == given:
        given = repr(float(given))
    if not isinstance(given, str):
        raise ModelError(f"{where} is {given!r:.60}. Give a number, or an expression as a string.")
    return Expression(given, where)


def declared_variables(
    name: str, given: Mapping[str, Any], constants: Mapping[str, Any]
) -> list[Variable]:
    """A variable or the members of a family, from those of its keys that are not ``None``."""
    where = f"variables.{name}"
    values = {
        key: _fixed(entry, f"{where}.{key}", constants)
        for key, entry in given.items()
        if entry is not None
    }
    if "size" not in values:
        return [_variable(name, where, values)]
    size = _whole(values.pop("size"), f"{where}.size")
    if not 1 <= size <= MAX_VARIABLES:
        raise ModelError(f"{where}.size is {size:,}. Give 1 to {MAX_VARIABLES:,}.")
    for key, value in values.items():
        if not isinstance(value, list):
            values[key] = [value] * size
        elif len(value) != size:
            raise ModelError(f"{where}.{key} has {len(value)} entries. Give {size}, or one number.")
    return [
        _variable(f"{name}[{k}]", where, {key: value[k] for key, value in values.items()})
        for k in range(size)
    ]


def _fixed(given: Any, where: str, constants: Mapping[str, Any]) -> Any:
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return [expression(item, where).evaluate(constants) for item in given]
    return expression(given, where).evaluate(constants)


def _variable(name: str, where: str, values: Mapping[str, Any]) -> Variable:
    if "max" not in values:
        if "min" in values or not isinstance(values.get("initial"), bool):
            raise ModelError(
                f"{where} has no max. Give an integer its max, and a Boolean an initial value of "
                "true or false."
            )
        return Variable(name, bool, 0, 1, int(values["initial"]))
    low, high = _whole(values.get("min", 0), f"{where}.min"), _whole(values["max"], f"{where}.max")
    if high < low:
        raise ModelError(f"{where}.max is {high}, below the min of {low}. Widen the range.")
    initial = _whole(values.get("initial", low), f"{where}.initial")
    if not low <= initial <= high:
        raise ModelError(f"{where}.initial is {initial}. Give {name} {low} to {high}.")
    return Variable(name, int, low, high, initial)


def _whole(value: Any, where: str) -> int:
    if isinstance(value, bool | list) or not (abs(value) < MAX_INTEGER and value == int(value)):
        raise ModelError(f"{where} is {value!r:.60}. Give one whole number, below 2**53.")
    return int(value)


@dataclass(frozen=True)
class Transition(Stored):
    """A transition or a family of them, parsed but not yet tied to variables."""

    where: str
    each: str
    clauses: Sequence[Node]
    guard: Expression
    rate: Expression
    update: str
    assignments: Sequence[tuple[Node, Node]]
    amounts: Mapping[str, Expression]
    #: The names of the synchronised action and of the module that it is a branch of, if it is one.
    action: str | None = None
    module: str | None = None

    @classmethod
    def parsed(
        cls, where: str, each: Any, when: Any, rate: Expression, update: Any, rewards: Any
    ) -> Transition:
        for key, text, example in (("each", each, "i in range(3)"), ("update", update, "x += 1")):
            if not isinstance(text, str):
                raise ModelError(f"{where}.{key} is {text!r:.60}. Give a string, as {example!r}.")
        if not (isinstance(rewards, Mapping) and all(isinstance(name, str) for name in rewards)):
            raise ModelError(f"{where}.rewards is {rewards!r:.60}. Give amounts by reward name.")
        with blaming(f"{where}.each", each):
            clauses = Parser(each).whole(Parser.clauses) if each else []
        with blaming(f"{where}.update", update):
            assignments = Parser(update).whole(Parser.assignments)
        guard = expression(when, f"{where}.when")
        amounts = {key: expression(x, f"{where}.rewards.{key}") for key, x in rewards.items()}
        return cls(where, each, clauses, guard, rate, update, assignments, amounts)


class Linker:
    """Ties expressions to the variables of ``encoding`` and to named ``definitions``."""

    def __init__(self, encoding: StateEncoding, definitions: Mapping[str, Any]) -> None:
        self._encoding = encoding
        variables = {v.name: terms.variable(v.name, v.kind) for v in encoding.variables}
        self._binder = Binder({**variables, **definitions})
        self._operations = 0

    def check_formulas(self, formulas: Sequence[Expression]) -> None:
        """Find their faults under their own names, whether they are used or not."""
        for formula in formulas:
            self._check_names(formula, [])
        for formula in formulas:
            with blaming(formula.where, formula.text):
                self._binder.afresh().value(formula.tree, {})

    def state_function(self, source: Expression, *, condition: bool) -> Clause:
        self._check_names(source, [])
        return self._clause(source, {}, "", condition=condition)

    def actions(self, transitions: Sequence[Transition]) -> list[Action]:
        """The actions in order of first mention, but for those that the constants disable."""
        actions: dict[object, dict[object, list[Rule]]] = {}
        for transition in transitions:
            rules = list(self._rules(transition))
            if transition.action is None:
                actions |= {(transition.where, k): {None: [rule]} for k, rule in enumerate(rules)}
            else:
                modules = actions.setdefault(transition.action, {})
                modules.setdefault(transition.module, []).extend(rules)
        return [self._apart(list(each.values())) for each in actions.values() if all(each.values())]

    def _apart(self, modules: Action) -> Action:
        """Require the modules of an action to set different variables."""
        setters: dict[int, int] = {}
        for m, module in enumerate(modules):
            for v, update in (pair for rule in module for pair in rule.updates.items()):
                if setters.setdefault(v, m) != m:
                    cause = f"another module of its action sets {self._encoding.variables[v].name}."
                    raise refusal(update.where, update.text, f"{cause} Leave it to one of them.")
        return modules

    def _rules(self, transition: Transition) -> Iterator[Rule]:
        """The members of a family, but for those that the constants disable."""
        names = self._loop_names(transition)
        with blaming(f"{transition.where}.each", transition.each):
            members = list(self._binder.afresh().loop(transition.clauses, {}))
        for indices in members:
            shown = [f"{name}={_shown(indices[name])}" for name in names]
            member = f" ({', '.join(shown)})" if shown else ""
            guard = self._clause(transition.guard, indices, member, condition=True)
            if guard.term.value is not False:
                rate = self._clause(transition.rate, indices, member)
                updates = self._updates(transition, indices, member)
                paid = {k: self._clause(x, indices, member) for k, x in transition.amounts.items()}
                yield Rule(guard, rate, updates, paid)

    def _loop_names(self, transition: Transition) -> list[str]:
        """The names that ``each`` brings in. All others in the transition must be known."""
        names: list[str] = []
        with blaming(f"{transition.where}.each", transition.each):
            for clause in transition.clauses:
                self._binder.require_names(clause.free_names(), names)
                if clause.op == "for":
                    if self._binder.knows(clause.value):
                        raise Fault(f"the name {clause.value!r} is taken. Choose another.")
                    names.append(clause.value)
        for source in (transition.guard, transition.rate, *transition.amounts.values()):
            self._check_names(source, names)
        with blaming(f"{transition.where}.update", transition.update):
            for target, value in transition.assignments:
                self._binder.require_names(target.free_names() | value.free_names(), names)
        return names

    def _check_names(self, source: Expression, also_known: Sequence[str]) -> None:
        with blaming(source.where, source.text):
            self._binder.require_names(source.tree.free_names(), also_known)

    def _clause(
        self, source: Expression, indices: Indices, member: str, *, condition: bool = False
    ) -> Clause:
        bind = self._binder.afresh().condition if condition else self._binder.afresh().term
        with blaming(source.where + member, source.text):
            term = self._counted(bind(source.tree, indices))
        return Clause(term, source.where + member, source.text)

    def _updates(self, transition: Transition, indices: Indices, member: str) -> dict[int, Clause]:
        where, updates = f"{transition.where}.update{member}", {}
        with blaming(where, transition.update):
            for target, source in transition.assignments:
                binder = self._binder.afresh()
                pairs = _paired(binder.value(target, indices), binder.value(source, indices))
                for variable, value in pairs:
                    v = self._assigned(variable, value, target.text)
                    if v in updates:
                        raise Fault(f"it sets {variable.value} twice. Set it once.")
                    updates[v] = Clause(self._counted(value), where, transition.update)
        return updates

    def _assigned(self, target: Term, value: Term, text: str) -> int:
        """The number of the variable that is given ``value``."""
        if target.op == "select":
            raise Fault(
                f"the index of {text} depends on the state. Write a transition for each index, "
                "with `each`, and pick the right one in `when`."
            )
        if target.op != "variable":
            raise Fault(f"{text} is no variable. {suggest(text, self._encoding.numbers)}")
        if target.kind is bool and value.kind is not bool:
            raise Fault(f"{text} is Boolean, and {value.text} is a number. Give true or false.")
        return self._encoding.numbers[target.value]

    def _counted(self, term: Term) -> Term:
        self._operations += term.size
        if self._operations > MAX_OPERATIONS:
            raise Fault(
                f"with its families written out, the model has more than {MAX_OPERATIONS:,} "
                "operations. Count like components in one variable."
            )
        return term


def _paired(target: Value, value: Value) -> list[tuple[Term, Term]]:
    """Variables with their new values. A whole family takes a list, or one value for all."""
    if isinstance(target, Term):
        if not isinstance(value, Term):
            raise Fault(f"{target.text} is given a list. Give it one value.")
        return [(target, value)]
    values = (value,) * len(target) if isinstance(value, Term) else value
    if len(values) != len(target):
        raise Fault(f"a family of {len(target)} is given {len(values)} values. Give one each.")
    return [pair for both in zip(target, values, strict=True) for pair in _paired(*both)]


def _shown(index: Value) -> str:
    if isinstance(index, tuple):
        return f"[{', '.join(map(_shown, index))}]"
    return show(index.value) if index.is_constant else index.text
