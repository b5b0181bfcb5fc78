"""Describe a chain by variables and guarded transitions."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

from sparsemc.building import declarations, options
from sparsemc.building.declarations import MAX_VARIABLES, Linker, Transition, expression
from sparsemc.building.linked_rules import LinkedRules
from sparsemc.building.model import Model, overridden
from sparsemc.building.search.assembler import Clause
from sparsemc.building.search.packing import StateEncoding, Variable
from sparsemc.core.chain import CTMC, DTMC, Chain
from sparsemc.errors import ModelError
from sparsemc.language import Expression, require_name, resolve_constants
from sparsemc.pickles import Stored

#: An expression, or a plain number or truth value.
Term: TypeAlias = str | float
#: The same, or for a family a list with an entry for each member.
Terms: TypeAlias = Term | Sequence[Term]

#: A model that has run away is stopped within seconds and a few gigabytes.
MAX_STATES = 25_000_000


class Rules(Model, Stored):
    """A model of bounded variables, and of transitions that change them.

    The methods add to the model, in any order, and return it. Their arguments are the keys of a
    model file of ``kind = "rules"``; conditions, rates and amounts are expressions in strings.
    Every question takes the model as it takes a chain.

    Parameters
    ----------
    constants : mapping, optional
        Numbers, lists and expressions over each other, by name.
    time : {"continuous", "discrete"}
        Transitions have rates in continuous time, and probabilities in discrete time.

    Examples
    --------
    >>> queue = Rules({"room": 3}).variable("n", max="room").label("full", "n == room")
    >>> queue = queue.transition(when="not full", rate=1, update="n += 1")
    >>> queue = queue.transition(when="n > 0", rate="2 * n", update="n -= 1")
    >>> queue.build()
    <CTMC with 4 states, labels ['full']>
    >>> queue.with_constants({"room": 10}).build().n_states
    11
    """

    #: The limit of a model file on the states that a question may build.
    _max_states: int | None = None
    #: The label of the starts, where they are not the variables' initial values.
    _start_label: str | None = None
    _settings: Mapping[str, Any] = {}

    def __init__(
        self, constants: Mapping[str, Any] | None = None, *, time: str = "continuous"
    ) -> None:
        if not isinstance(constants, Mapping | None):
            raise ModelError(f"constants is {constants!r:.60}. Give a dict, such as {{'N': 4}}.")
        self._discrete = options.is_discrete(time)
        self._constants = resolve_constants(constants or {})
        self._written = copy.deepcopy(dict(constants or {}))
        self._roles = dict.fromkeys(self._constants, "constant")
        #: The keys of each variable or family as written, and what the constants make of them.
        self._declared: dict[str, dict[str, Any]] = {}
        self._variables: list[Variable] = []
        self._formulas: dict[str, Expression] = {}
        self._labels: dict[str, Expression] = {}
        self._rewards: dict[str, Expression] = {}
        self._transitions: list[Transition] = []

    def variable(
        self,
        name: str,
        *,
        min: Terms | None = None,
        max: Terms | None = None,
        initial: Terms | None = None,
        size: Term | None = None,
    ) -> Self:
        """Add an integer or Boolean variable, or a family of them.

        Parameters
        ----------
        name : str
            Its name in expressions.
        min, max : int or str, optional
            The range of an integer; ``min`` is 0 by default. Without ``max`` it is a Boolean.
        initial : int, bool or str, optional
            Its value at the start: ``min`` by default, and true or false for a Boolean.
        size : int or str, optional
            Makes the family ``name[0]`` to ``name[size - 1]``. The others may then be lists.

        Returns
        -------
        Rules
            This model.
        """
        require_name(name, "A variable")
        keys = {"min": min, "max": max, "initial": initial, "size": size}
        members = declarations.declared_variables(name, keys, self._constants)
        if len(self._variables) + len(members) > MAX_VARIABLES:
            raise ModelError(
                f"With {name} the model has more than {MAX_VARIABLES:,} variables. "
                "Count like components in one variable."
            )
        self._claim(name, "variable")
        self._declared[name] = copy.deepcopy(keys)
        self._variables += members
        return self

    def formula(self, name: str, value: Term) -> Self:
        """Name an expression, for use in others and in questions.

        Parameters
        ----------
        name : str
            Its name in expressions.
        value : str or number
            An expression of the variables, constants, labels and other formulas.

        Returns
        -------
        Rules
            This model.
        """
        require_name(name, "A formula")
        parsed = expression(value, f"formulas.{name}")
        self._claim(name, "formula")
        self._formulas[name] = parsed
        return self

    def label(self, name: str, condition: Term) -> Self:
        """Name a set of states.

        Parameters
        ----------
        name : str
            Its name in questions and expressions.
        condition : str or bool
            What holds in the states of the set.

        Returns
        -------
        Rules
            This model.
        """
        parsed = expression(condition, f"labels.{name}")
        self._claim(name, "label")
        self._labels[name] = parsed
        return self

    def reward(self, name: str, value: Term) -> Self:
        """Name what a state earns per unit time or step.

        Parameters
        ----------
        name : str
            Its name in questions. Transitions that pay under this name add to it.
        value : str or number
            An expression of the state.

        Returns
        -------
        Rules
            This model.
        """
        if not isinstance(name, str) or name in self._rewards:
            raise ModelError(f"A reward is named {name!r}. Give each a string of its own.")
        self._rewards[name] = expression(value, f"rewards.{name}")
        return self

    def transition(
        self,
        *,
        when: Term = True,
        rate: Term | None = None,
        probability: Term | None = None,
        update: str = "",
        each: str = "",
        rewards: Mapping[str, Term] | None = None,
    ) -> Self:
        """Add a jump from each state where a condition holds.

        Parameters
        ----------
        when : str or bool
            The condition.
        rate : str or number
            The rate, in continuous time. A rate of 0 is no jump.
        probability : str or number
            The probability, in discrete time. Those of a state's transitions sum to 1, and a state
            without any stays where it is.
        update : str
            Assignments such as ``"x += 1, busy = true"``, computed from the state before the jump.
        each : str
            A loop such as ``"i in range(N)"``, which makes one transition for each ``i``.
        rewards : mapping, optional
            What one jump pays, by the name of the reward.

        Returns
        -------
        Rules
            This model.
        """
        where = f"transitions[{len(self._transitions)}]"
        key, weight, other = (
            ("probability", probability, rate) if self._discrete else ("rate", rate, probability)
        )
        if weight is None or other is not None:
            raise ModelError(
                f"{where} needs a {key}, and only that. Transitions have a rate where time is "
                '"continuous", the default, and a probability where time is "discrete".'
            )
        parsed = expression(weight, f"{where}.{key}")
        paid = {} if rewards is None else rewards
        self._transitions.append(Transition.parsed(where, each, when, parsed, update, paid))
        return self

    def build(self, *, max_states: int = MAX_STATES) -> CTMC | DTMC:
        """Build the whole chain.

        Parameters
        ----------
        max_states : int
            The search stops with a ``ModelError`` past this many states.

        Returns
        -------
        CTMC or DTMC
            The chain of the states that the start leads to, numbered breadth first from 0.
        """
        return self._linked().chain(options.limit(max_states, "max_states"))

    def _branch(self, action: str, module: str, **keys: Any) -> Self:
        """Add a ``transition`` that happens only together with one of each other module's.

        In a jump of ``action``, the rates of these branches multiply and their amounts add up.
        """
        last = self.transition(**keys)._transitions.pop()
        self._transitions.append(dataclasses.replace(last, action=action, module=module))
        return self

    def _start_where(self, condition: Term) -> Self:
        """Start in all the states within the ranges where ``condition`` holds: the label "init"."""
        self.label("init", condition)._start_label = "init"
        return self

    def _with_settings(self, settings: Mapping[str, Any]) -> Self:
        if len(self._declared) < [*self._roles.values()].count("variable"):
            raise ModelError("An earlier release pickled these Rules as numbers. Make them anew.")
        other = copy.copy(self)  # Its lists and dicts are copied too, as either model may grow.
        vars(other).update({name: copy.copy(part) for name, part in vars(self).items()})
        other._constants = resolve_constants(overridden(self._written, settings))
        other._settings = copy.deepcopy(settings)
        other._variables = []
        for name, keys in self._declared.items():
            del other._roles[name]
            other.variable(name, **keys)
        return other

    def _chain(self, stop_at: Any = None) -> CTMC | DTMC:
        return self._linked(stop_at).chain(self._max_states or MAX_STATES)

    def _chain_on(self, chain: Chain) -> CTMC | DTMC:
        """This model's chain, with its rates evaluated on the states of ``chain``, in their order.

        ``chain`` was built with other constants. Any states that only these reach are appended.
        """
        linked = self._linked()
        known = linked.encoding.packed(chain.variables, chain.n_states)
        return linked.chain(self._max_states or MAX_STATES, known)

    def _claim(self, name: str, role: str) -> None:
        if not isinstance(name, str):
            raise ModelError(f"A {role} is named {name!r}. Use a string as its name.")
        if name in self._roles:
            raise ModelError(
                f"The {role} {name!r} has the name of a {self._roles[name]}. Rename one."
            )
        self._roles[name] = role

    def _linked(self, stop_at: Any = None) -> LinkedRules:
        """Fold the constants, write out the families, and make every check that needs no state."""
        if not self._variables:
            raise ModelError("The model has no variables. Add one.")
        encoding = StateEncoding(self._variables)
        definitions = {**self._constants, **self._formulas}
        linker = Linker(encoding, {**definitions, **self._labels})
        linker.check_formulas([*self._formulas.values(), *self._labels.values()])
        actions = linker.actions(self._transitions)
        labels = {k: linker.state_function(x, condition=True) for k, x in self._labels.items()}
        rewards = {k: linker.state_function(x, condition=False) for k, x in self._rewards.items()}
        paid = list(dict.fromkeys(name for each in self._transitions for name in each.amounts))
        start = labels[self._start_label] if self._start_label else None
        stop = self._condition(stop_at, linker)
        return LinkedRules(
            self._discrete, encoding, actions, labels, rewards, paid, definitions, start, stop
        )

    def _condition(self, states: Any, linker: Linker) -> Clause | None:
        """A question's set, if it is a label or a condition that the machine can test.

        Any other is left to the question, which reads it on the whole chain or refuses it.
        """
        if isinstance(states, str):
            with contextlib.suppress(ModelError):
                source = self._labels.get(states) or Expression(states)
                # A question may mean a reward by a name such as `pi`, and the machine has none.
                if source.names.isdisjoint(self._rewards.keys() - self._roles.keys()):
                    return linker.state_function(source, condition=True)
        return None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release pickled only values, and not what was written."""
        vars(self).update({"_written": state["_constants"], "_declared": {}} | state)

    def __repr__(self) -> str:
        return (
            f"<Rules with {len(self._variables)} variables, {len(self._transitions)} transitions>"
        )
