"""Describe a chain by variables and guarded transitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

from sparsemc.building import declarations, options
from sparsemc.building.declarations import MAX_VARIABLES, Linker, Transition, expression
from sparsemc.building.rule_model import RuleModel
from sparsemc.building.search.packing import StateEncoding, Variable
from sparsemc.core.chain import CTMC, DTMC
from sparsemc.errors import ModelError
from sparsemc.language import Expression, require_name, resolve_constants

#: An expression, or a plain number or truth value.
Term: TypeAlias = str | float
#: The same, or for a family a list with an entry for each member.
Terms: TypeAlias = Term | Sequence[Term]

#: A model that has run away is stopped within seconds and a few gigabytes.
MAX_STATES = 25_000_000


class Rules:
    """A model of bounded variables, and of transitions that change them.

    The methods add to the model, in any order, and return it. Their arguments are the keys of a
    model file of ``kind = "rules"``; conditions, rates and amounts are expressions in strings.

    Parameters
    ----------
    constants
        Numbers, lists and expressions over each other, by name.
    time
        "continuous", where transitions have rates, or "discrete", where they have probabilities.

    Examples
    --------
    >>> queue = Rules({"room": 3}).variable("n", max="room").label("full", "n == room")
    >>> queue = queue.transition(when="not full", rate=1, update="n += 1")
    >>> queue = queue.transition(when="n > 0", rate="2 * n", update="n -= 1")
    >>> queue.build()
    <CTMC with 4 states, labels ['full']>
    """

    def __init__(
        self, constants: Mapping[str, Any] | None = None, *, time: str = "continuous"
    ) -> None:
        if not isinstance(constants, Mapping | None):
            raise ModelError(f"constants is {constants!r:.60}. Give a dict, such as {{'N': 4}}.")
        self._discrete = options.is_discrete(time)
        self._constants = resolve_constants(constants or {})
        self._roles = dict.fromkeys(self._constants, "constant")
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
        """Add an integer from ``min`` (0) to ``max`` that starts at ``initial`` (``min``).

        Without ``max`` it is a Boolean, and ``initial`` is true or false. With ``size`` it is the
        family ``name[0]`` to ``name[size - 1]``, and each of the others may be a list.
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
        self._variables += members
        return self

    def formula(self, name: str, value: Term) -> Self:
        """Name an expression, for use in others and in questions."""
        require_name(name, "A formula")
        parsed = expression(value, f"formulas.{name}")
        self._claim(name, "formula")
        self._formulas[name] = parsed
        return self

    def label(self, name: str, condition: Term) -> Self:
        """Name the set of states where ``condition`` holds. Expressions can use it too."""
        parsed = expression(condition, f"labels.{name}")
        self._claim(name, "label")
        self._labels[name] = parsed
        return self

    def reward(self, name: str, value: Term) -> Self:
        """Name what a state earns per unit time or step."""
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
        """Add a jump from each state where ``when`` holds.

        ``update`` lists assignments such as ``"x += 1, busy = true"``, all computed from the state
        before the jump. ``each``, such as ``"i in range(N)"``, makes one transition for each
        ``i``. ``rewards`` says what one jump pays. In discrete time, the probabilities of a state's
        transitions sum to 1, and a state without any stays where it is.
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
        """The chain of the states that the start leads to, numbered breadth first from 0."""
        return self._model().chain(options.limit(max_states, "max_states"))

    def _claim(self, name: str, role: str) -> None:
        if not isinstance(name, str):
            raise ModelError(f"A {role} is named {name!r}. Use a string as its name.")
        if name in self._roles:
            raise ModelError(
                f"The {role} {name!r} has the name of a {self._roles[name]}. Rename one."
            )
        self._roles[name] = role

    def _model(self) -> RuleModel:
        """Make every check that needs no state."""
        if not self._variables:
            raise ModelError("The model has no variables. Add one.")
        layout = StateEncoding(self._variables)
        definitions = {**self._constants, **self._formulas}
        linker = Linker(layout, {**definitions, **self._labels})
        linker.check_formulas([*self._formulas.values(), *self._labels.values()])
        return RuleModel(
            self._discrete,
            layout,
            [rule for transition in self._transitions for rule in linker.rules(transition)],
            {name: linker.state_function(x, condition=True) for name, x in self._labels.items()},
            {name: linker.state_function(x, condition=False) for name, x in self._rewards.items()},
            list(dict.fromkeys(name for each in self._transitions for name in each.amounts)),
            definitions,
        )

    def __repr__(self) -> str:
        return (
            f"<Rules with {len(self._variables)} variables, {len(self._transitions)} transitions>"
        )
