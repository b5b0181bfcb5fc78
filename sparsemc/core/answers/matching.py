"""Carry the values of a ``Result`` over to a chain that may number its states otherwise."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sparsemc.core.answers.axes import Axes, ResultLike, axes_of
from sparsemc.core.state_map import StateMap
from sparsemc.core.states import States, VariableNames, row_ranks
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices

_BY_POSITION = "If the states correspond by position, give its .value."


def carried_over(result: ResultLike, states: States, what: str, *, law: bool = False) -> Any:
    """``result.value``, with its last axis in the order of ``states``.

    States are matched by the variables that both sides have, or else by their names. Positions
    count only where there is nothing to match. A ``law`` is 0 on the states that it lacks, and
    must have no mass on any that ``states`` lacks. Other values must cover all of ``states``.
    """
    values = np.asarray(result.value)
    if not (values.ndim and values.size):
        return values
    return _carried(values, axes_of(result), states, what, law=law)


def places_in(given: Axes, n_given: int, wanted: Axes, n_wanted: int) -> Indices:
    """Where the states of one result are along the last axis of another."""
    states = _states_of(wanted, n_wanted)
    return np.asarray(_carried(np.arange(n_given), given, states, "The second result", law=False))


def _carried(values: Any, axes: Axes, states: States, what: str, *, law: bool) -> Any:
    given = _states_of(axes, values.shape[-1])
    if "level" in states.variables:
        given = given._replace(variables={**given.variables, **axes.levels})
    if not _comparable(given, states):
        return values
    faults, shape = [], (*values.shape[:-1], states.n)
    for match in matches(states, given):
        if law:
            lost = np.any(values != 0, axis=tuple(range(values.ndim - 1))) & ~match.take(match.keep)
            if not lost.any():
                return match.put(values, np.zeros(shape, np.result_type(values, 0.0)))
            name = given.namer()(int(np.argmax(lost)))
            faults.append(f"gives probability to the state {name!r}, which this chain lacks")
        elif match.keep.all():
            return match.put(values, np.empty(shape, values.dtype))
        else:
            name = states.namer()(int(np.argmin(match.keep)))
            faults.append(f"has no value for the state {name!r}")
    unlike = (
        f"is on states like {given.namer()(0)!r}, which cannot be matched one by one with this "
        f"chain's, like {states.namer()(0)!r}"
    )
    raise ModelError(f"{what} {faults[0] if faults else unlike}. {_BY_POSITION}")


def levels_of(result: ResultLike) -> Mapping[str, Any]:
    """The ``level`` and ``phase`` of each state, if the result has both, even unprinted."""
    known = axes_of(result).levels or axes_of(result).variables
    return known if {"level", "phase"} <= known.keys() else {}


def _states_of(axes: Axes, n: int) -> States:
    """What runs along the last axis. The states of a marginal are values of its functions."""
    given = States(n, axes.states, axes.variables)
    if (titles := axes.by) and axes.states is not None:
        rows = axes.states if len(titles) > 1 else [(value,) for value in axes.states]
        columns = map(np.array, zip(*rows, strict=True))  # type: ignore[arg-type]
        return given._replace(variables=dict(zip(titles, columns, strict=True)))
    return given


def _comparable(given: States, wanted: States) -> bool:
    """Whether there is something to match, and the two may differ."""
    if given.names is wanted.names and (given.variables is wanted.variables or not given.variables):
        return False
    if given.variables and wanted.variables:
        return True
    return _names(given, wanted) is not None and _names(wanted, given) is not None


def _names(own: States, other: States) -> Sequence[Hashable] | None:
    """The names, or those from the variables if the ``other`` states are named in that way."""
    if own.names is not None or other.names is None:
        return own.names
    printed = VariableNames(own.variables, own.n)
    return None if printed.values_in(str(other.names[0])) is None else printed[:]


def matches(wanted: States, given: States) -> Iterator[StateMap]:
    """Each way to match, the best first, as a map from the ``wanted`` states to the ``given``."""
    return (StateMap.of_images(places, given.n) for places in _matches(given, wanted))


def _matches(given: States, wanted: States) -> Iterator[Indices]:
    """The place of each wanted state among the given, or -1, in each way to match."""
    ambiguous = False
    if common := [name for name in wanted.variables if name in given.variables]:
        both = (np.concatenate([given.variables[v], wanted.variables[v]]) for v in common)
        ours, theirs = np.split(row_ranks(both), [given.n])
        if np.bincount(ours).max() == np.bincount(theirs).max() == 1:
            place = np.full(given.n + wanted.n, -1)
            place[ours] = np.arange(given.n)
            yield place[theirs]
        else:
            ambiguous = np.array_equal(ours, theirs)
    source, target = _names(given, wanted), _names(wanted, given)
    if source is not None and target is not None:
        yield _places(target, source)
        # A file turns names into text.
        texts = [list(map(str, names)) for names in (target, source)]
        if all(len(set(names)) == len(names) for names in texts):
            yield _places(*texts)
    elif ambiguous:  # The variables do not tell the states apart, and agree in every position.
        yield np.arange(wanted.n)


def _places(wanted: Sequence[Hashable], given: Sequence[Hashable]) -> Indices:
    place = dict(zip(given, range(len(given)), strict=True))
    return np.fromiter(map(place.get, wanted, [-1] * len(wanted)), np.intp, len(wanted))
