"""Build a chain from a Python function that lists the moves out of a state."""

from __future__ import annotations

import copy
import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsemc.building import assembly, options
from sparsemc.core import memory, validation
from sparsemc.core.chain import CTMC, DTMC, chain_of, described
from sparsemc.core.parts import ChainParts
from sparsemc.errors import ModelError

Moves: TypeAlias = Callable[[Any], Iterable[tuple[Hashable, float]]]
Functions: TypeAlias = Mapping[str, Callable[..., Any]] | None

#: Python finds this many states in about ten seconds and a gigabyte.
MAX_STATES = 5_000_000
#: The free memory is looked at each time that so many more states are known.
_STATES_PER_CHECK = 2**16
#: What is yet to come once the search ends: a state's entry in the chain's index of names, and
#: the copies of a jump.
_STATE_BYTES, _JUMP_BYTES = 200, 36
_IMMUTABLE = int, float, np.generic


def explore(
    start: Hashable,
    moves: Moves,
    *,
    labels: Functions = None,
    rewards: Functions = None,
    transition_rewards: Functions = None,
    variables: Functions = None,
    time: str = "continuous",
    max_states: int = MAX_STATES,
) -> CTMC | DTMC:
    """Build a chain from a function that lists the moves out of a state.

    Parameters
    ----------
    start : hashable
        The first state. The states become the chain's state names.
    moves : callable
        ``moves(state)`` yields ``(next_state, rate)``. Rates to one state add up, and a rate of 0
        is no move.
    labels, rewards : mapping of callables, optional
        Functions of the state, by name.
    transition_rewards : mapping of callables, optional
        Functions of the state and the next state, by name.
    variables : mapping of callables, optional
        Numeric functions of the state, by name. Expressions in questions can use them.
    time : {"continuous", "discrete"}
        In discrete time the rates are probabilities, which sum to 1; a state without moves stays
        where it is.
    max_states : int
        The search stops with a ``ModelError`` past this many states.

    Returns
    -------
    CTMC or DTMC
        The chain of the states that ``start`` leads to, numbered breadth first from 0.

    Examples
    --------
    >>> def moves(n):
    ...     yield min(n + 1, 3), 1.0
    ...     yield n - 1, 2.0 * n
    >>> explore(0, moves, labels={"full": lambda n: n == 3})
    <CTMC with 4 states, labels ['full']>
    """
    discrete = options.is_discrete(time)
    if not callable(moves):
        raise ModelError(f"moves is {moves!r:.60}. Give a function that yields (next_state, rate).")
    tests, earned, paid, measured = (
        _functions(labels, "labels"),
        _functions(rewards, "rewards"),
        _functions(transition_rewards, "transition_rewards"),
        _functions(variables, "variables"),
    )
    states, matrix = _search(start, moves, options.limit(max_states, "max_states"))
    parts = validation.split(matrix, "the moves", states)
    rates, loops = assembly.settled_rows(
        parts.rates, parts.diagonal, discrete, lambda i: repr(states[i])
    )
    named = described(
        ChainParts("dtmc" if discrete else "ctmc", rates, loops, states=states),
        labels={name: np.fromiter(map(bool, map(f, states)), bool) for name, f in tests.items()},
        rewards={name: _collected(map(f, states)) for name, f in earned.items()},
        transition_rewards={name: _paid(name, f, states, matrix) for name, f in paid.items()},
        variables={name: _collected(map(f, states)) for name, f in measured.items()},
    )
    return chain_of(named)


def _functions(given: Functions, what: str) -> Mapping[str, Callable[..., Any]]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{what} is {given!r:.60}. Give a dict of functions by name.")
    for name, function in (given or {}).items():
        if not callable(function):
            raise ModelError(f"{what}[{name!r}] is {function!r:.60}. Give a function of the state.")
    return given or {}


def _collected(values: Iterable[Any]) -> list[Any]:
    """What a function returns, call by call. Arrays are copied, as it may refill the same one."""
    return [value if isinstance(value, _IMMUTABLE) else copy.copy(value) for value in values]


def _search(start: Hashable, moves: Moves, limit: int) -> tuple[tuple[Any, ...], sp.csr_array]:
    if not _is_hashable(start):
        raise ModelError(f"start is {start!r:.60}, which is not hashable. Use a tuple.")
    states, numbers = [start], {start: 0}
    indptr, indices, rates = array("q", [0]), array("i"), array("d")
    for state in states:  # The list grows on the way.
        for move in _listed(moves, state):
            try:
                target, rate = move
                if not 0 < rate < math.inf:
                    if rate == 0:
                        continue
                    raise _bad_move(state, move)
                rates.append(rate)
                number = numbers.setdefault(target, len(states))
            except (TypeError, ValueError, OverflowError):
                raise _bad_move(state, move) from None
            indices.append(number)
            if number == len(states):
                states.append(target)
                if number >= limit or not number % _STATES_PER_CHECK:
                    _require_room(states, len(rates), limit)
        indptr.append(len(indices))
    matrix = sp.csr_array((rates, indices, indptr), shape=(len(states),) * 2)
    matrix.sum_duplicates()
    return tuple(states), matrix


def _listed(moves: Moves, state: Hashable) -> Iterable[Any]:
    listed = moves(state)
    if isinstance(listed, dict):
        return listed.items()
    if not hasattr(listed, "__iter__"):
        raise ModelError(
            f"moves({state!r}) is {listed!r:.60}. Yield (next_state, rate) pairs, or return a "
            "list of them, which is empty where there are no moves."
        )
    return listed


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _bad_move(state: Hashable, move: Any) -> ModelError:
    if not (isinstance(move, tuple | list) and len(move) == 2):
        fix = "Yield pairs (next_state, rate)."
    elif not _is_hashable(move[0]):
        fix = "The next state is not hashable; use a tuple."
    else:
        fix = "The second of the pair must be a finite number, and not negative."
    return ModelError(f"moves({state!r}) gives {move!r:.200}. {fix}")


def _require_room(states: list[Any], jumps: int, limit: int) -> None:
    if len(states) > limit:
        raise ModelError(
            f"The model has more than max_states = {limit:,} states; the latest is "
            f"{states[-1]!r:.200}. Bound the states, or raise max_states."
        )
    memory.require(
        _STATE_BYTES * len(states) + _JUMP_BYTES * jumps,
        f"The model has at least {len(states):,} states. Exploring further",
        "Make it smaller, or write it as Rules, which pack the states.",
    )


def _paid(
    name: str, amount: Callable[..., Any], states: tuple[Any, ...], matrix: sp.csr_array
) -> sp.csr_array:
    what = f"The transition reward {name!r}"
    pairs = zip(*(ends.tolist() for ends in matrix.tocoo().coords), strict=True)
    amounts = validation.real_array(
        _collected(amount(states[i], states[j]) for i, j in pairs), what
    )
    if amounts.ndim != 1:
        raise ModelError(f"{what} gives values of shape {amounts.shape[1:]}. Return one number.")
    return sp.csr_array((amounts.astype(float), matrix.indices, matrix.indptr), shape=matrix.shape)
