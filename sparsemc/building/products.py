"""A chain on a product of components, described by its small factors alone.

Nothing here is as long as the chain until it is asked for, and any range of states can be
evaluated by itself. So the leading components can be shared out among processes.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import CTMC, DTMC, Chain, chain_of, parts_of
from sparsemc.core.operators import Operator, weighted_krons
from sparsemc.core.parts import Catalog, Deferred
from sparsemc.language.expression import Expression, refusal
from sparsemc.numerics.arrays import Vector
from sparsemc.pickles import Stored

#: The states on which an expression is evaluated at once: its variables then take megabytes.
_CHUNK = 2**20


@dataclass(frozen=True)
class Component(Stored):
    """One axis of the product. Its state is the variable ``name``, and starts with ``law``."""

    name: str
    law: Vector

    @property
    def size(self) -> int:
        return self.law.size


@dataclass(frozen=True)
class Event(Stored):
    """``weight`` times the Kronecker product of ``factors``, by axis, and identities elsewhere."""

    weight: float
    factors: Mapping[int, sp.csr_array]


@dataclass(frozen=True)
class ComponentProduct(Stored):
    """The sum of ``events``: rates, or with ``discrete`` probabilities.

    The first component varies slowest. Labels and rewards are expressions of the components,
    the labels and the constants.
    """

    components: Sequence[Component]
    events: Sequence[Event]
    labels: Mapping[str, Expression]
    rewards: Mapping[str, Expression]
    constants: Mapping[str, Any]
    discrete: bool = False

    @property
    def sizes(self) -> list[int]:
        return [component.size for component in self.components]

    @property
    def n_states(self) -> int:
        return math.prod(self.sizes)

    def operator(self) -> Operator:
        return weighted_krons(self.sizes, [(e.weight, e.factors) for e in self.events])

    def chain(self) -> Chain:
        """The chain, whose labels, rewards and variables are computed when they are used."""
        make: Any = DTMC if self.discrete else CTMC.from_rates
        chain = make(self.operator(), **self.named(range(self.n_states)))
        parts = parts_of(chain).replace(constants=self.constants)
        return chain_of(parts).with_initial(self.start())

    def named(self, states: range) -> dict[str, Any]:
        """The labels, rewards and variables of ``states``, as a chain's keywords."""
        return {
            "labels": {name: Deferred(partial(self.label, name, states)) for name in self.labels},
            "rewards": {key: Deferred(partial(self.reward, key, states)) for key in self.rewards},
            "variables": self.variables(states),
        }

    @property
    def has_first_state(self) -> bool:
        return all(np.count_nonzero(component.law) == 1 for component in self.components)

    def start(self) -> int | Vector:
        """The first state's index, or the law if there is no one first state."""
        laws = [component.law for component in self.components]
        if self.has_first_state:
            return reduce(lambda index, law: index * law.size + int(law.argmax()), laws, 0)
        return reduce(lambda first, law: np.outer(first, law).ravel(), laws)

    def variable(self, axis: int, states: range) -> Any:
        """A component's state in each of ``states``, in the narrowest dtype."""
        size, stride = self.sizes[axis], math.prod(self.sizes[axis + 1 :])
        values = np.arange(size, dtype=np.min_scalar_type(-size))
        first, skipped = divmod(states.start, stride)
        count = -(-(skipped + len(states)) // stride)
        runs = np.tile(np.roll(values, -first), -(-count // size))[:count]
        if stride <= len(states):
            return np.repeat(runs, stride)[skipped : skipped + len(states)]
        ends = np.minimum(stride * np.arange(1, count + 1) - skipped, len(states))
        return np.repeat(runs, np.diff(ends, prepend=0))

    def label(self, name: str, states: range) -> Any:
        return self._evaluate(self.labels[name], states, bool)

    def reward(self, name: str, states: range) -> Vector:
        return self._evaluate(self.rewards[name], states, float)

    def variables(self, states: range) -> dict[str, Deferred[Any]]:
        return {
            component.name: Deferred(partial(self.variable, axis, states))
            for axis, component in enumerate(self.components)
        }

    def _evaluate(self, expression: Expression, states: range, kind: type) -> Any:
        out: Any = np.empty(len(states), kind)
        for first in range(0, len(states), _CHUNK):
            variables: Any = Catalog(self.variables(states[first : first + _CHUNK]))
            values = expression.evaluate(
                ChainMap(variables, dict(self.labels), dict(self.constants))
            )
            _check(expression, values, kind)
            out[first : first + _CHUNK] = values
        return out


def _check(expression: Expression, values: Any, kind: type) -> None:
    if isinstance(values, list):
        fault = "it gives a list. Take an item of it, or its sum."
    elif kind is bool and np.asarray(values).dtype != bool:
        fault = "it gives numbers, and a label is a condition. Compare them with something."
    elif not np.isfinite(values).all():
        fault = "it is infinite in some state. Give a finite number."
    else:
        return
    raise refusal(expression.where, expression.text, fault)
