"""Turn a user's way of naming states into masks and laws."""

from __future__ import annotations

import contextlib
import re
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from sparsemc.core.answers.matching import carried_over
from sparsemc.core.labelled import frames
from sparsemc.core.parts import ChainParts
from sparsemc.core.request import RTOL
from sparsemc.core.result import Result, errors_in, inexact_in
from sparsemc.core.states import VariableNames
from sparsemc.core.validation import epsilon_of, real_array, row_name, sum_tolerance
from sparsemc.errors import ModelError, suggest, warn
from sparsemc.language import Expression
from sparsemc.language.syntax import KEYWORDS
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Text like "all down" or "half-full" is a misspelt name, unless one of its words is known.
_MERE_NAME = re.compile(r"(?!\d)[\w .-]*")
#: How far a law may be from one in the 1-norm, so that any found at the default tolerance passes.
LAW_SLACK = 4 * RTOL
#: Sums over the ranks that share a chain. It is called only after all that can fail on one rank.
Total = Callable[[Any], Any]


class Index(int):
    """A state's index that is known to be no name, so that using it draws no warning."""

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


FIRST = Index(0)


def evaluate(chain: ChainParts, text: str) -> Any | None:
    """The value of an expression in each state, or ``None`` if ``text`` is a mere name.

    It may use the chain's variables, labels, constants and state rewards; of like names, the
    first of these.
    """
    paid = chain.jump_rewards
    sources: list[Any] = [chain.variables, chain.labels, chain.constants, chain.rewards]
    named, scope = ChainMap(*sources[:-1]), ChainMap(*sources)
    if text in chain.variables or text in chain.labels:
        return scope[text]
    if _MERE_NAME.fullmatch(text) and text not in KEYWORDS:
        words = re.findall(r"\w+", text)
        if not any(word in scope or word in paid or f"{word}[0]" in scope for word in words):
            return None
    expression = Expression(text)
    if jumps := sorted(name for name in expression.names if name in paid and name not in named):
        raise ModelError(
            f"The expression {text!r} uses {jumps[0]!r}, which is paid per jump and has no value "
            "in a state. Ask for that reward by itself."
        )
    values = expression.evaluate(scope)
    if isinstance(values, list):
        raise ModelError(f"The expression {text!r} gives a list. Take an item of it, or its sum.")
    return values if np.ndim(values) else np.full(chain.n_states, values)


def in_order(chain: ChainParts, given: Any, what: str, *, law: bool = False) -> Any:
    """Values by state in the order of the states. Arrays and lists pass unchanged.

    A pandas object is matched by its labels. So is a dict, which leaves the other states at 0.
    A ``Result`` is matched by its variables or names, and as a ``law`` it may lack some states.
    """
    if isinstance(given, Result):
        return carried_over(given, chain.state_space, what, law=law)
    if callable(given):
        raise ModelError(
            f"{what} is a function, which only a LevelChain takes. Give a name, an expression or "
            "a value for each state, as in [f(state) for state in chain.states]."
        )
    if not isinstance(given, Mapping) or hasattr(given, "toarray"):
        return frames.by_name(given, chain.states, chain.n_states, what)
    values = real_array(list(given.values()), what)
    if values.ndim != 1:
        raise ModelError(f"{what} is a dict of lists. Give one number for each state in it.")
    places = [_key_index(chain, state, what) for state in given]
    ordered = np.zeros(chain.n_states, values.dtype if given else bool)
    ordered[places] = values
    return ordered


def _key_index(chain: ChainParts, state: Any, what: str) -> int:
    """The state of a dict's key. As in a Series, a name wins over an index."""
    return chain.numbers[state] if state in chain.numbers else _index(chain, state, what)


def state_set(chain: ChainParts, given: Any, what: str) -> Mask:
    """The mask of a label, an expression, a state, a mask or a list of states.

    The result may be the chain's own array, so it must not be changed.
    """
    n = chain.n_states
    if isinstance(given, str):
        if given in chain.labels:
            return chain.labels.raw(given)
        if given not in chain.numbers:
            return _text_set(chain, given, what)
    if _has_truth_values(given, what):
        given = in_order(chain, given, what)
    if _is_one_state(chain, given):
        given = [given]
    elif not isinstance(given, list) and not hasattr(given, "__array__"):
        given = list(given)
    array = _plain_array(given)
    if array is not None and array.dtype == bool:
        if array.shape != (n,):
            raise ModelError(f"{what} is a mask of shape {array.shape}. Give {n} entries.")
        return array.copy()
    if array is None or array.dtype.kind not in "iu" or array.ndim != 1:
        array = np.array([_index(chain, state, what) for state in given], np.int64)
    elif array.size == chain.n_indices > 2 and array.max() <= 1 and array.min() >= 0:
        warn(
            f"{what} has a 0 or a 1 for each state, and integers are always indices. If it is a "
            "mask, give it a Boolean dtype."
        )
    elif chain.states is not None:
        warn_of_names(chain.numbers, given if isinstance(given, list) else array.tolist(), what)
    outside = (array < 0) | (array >= chain.n_indices)
    if outside.any():
        raise _no_index(chain, int(array[outside][0]), what)
    mask = np.zeros(n, bool)
    if chain.n_whole is not None:
        array = (
            array[(array >= chain.first) & (array < chain.first + n)].astype(np.int64) - chain.first
        )
    mask[array] = True
    return mask


def _has_truth_values(given: Any, what: str) -> bool:
    """Whether this says of each state if it belongs, where a list would name those that do."""
    if frames.is_labelled(given, 1):
        return np.asarray(given).dtype == bool
    if isinstance(given, Mapping) and given:
        if real_array(list(given.values()), what).dtype != bool:
            raise ModelError(f"{what} is a dict of numbers. Give True and False, or list states.")
        return True
    return callable(given)


def index_of(chain: ChainParts, state: Hashable) -> int:
    """The number of the state with this name, or that is printed so."""
    with contextlib.suppress(KeyError, TypeError):
        return Index(chain.numbers[state])
    if isinstance(state, str) and (found := printed(chain, state)) is not None:
        _require_one(int(found.sum()), repr(state))
        return Index(np.argmax(found))
    if chain.states is not None:
        raise ModelError(f"No state is named {state!r}. {suggest(state, chain.states)}")
    if isinstance(state, int | np.integer) and 0 <= state < chain.n_states:
        return int(state)
    raise ModelError(
        f"No state is named {state!r}: the chain has no state names. "
        f"Use an index from 0 to {chain.n_states - 1}."
    )


def printed(chain: ChainParts, text: str) -> Mask | None:
    """The states that a result prints as ``text``, or ``None`` if it has not their form."""
    found = VariableNames(chain.variables, chain.n_states).mask(text) if "=" in text else None
    if found is None and chain.states is not None:
        bare = "".join(text.split())
        others = [i for i, name in enumerate(chain.states) if not isinstance(name, str)]
        same = [i for i in others if "".join(str(chain.states[i]).split()) == bare]
        return np.isin(np.arange(chain.n_states), same) if same else None
    return found


def _require_one(count: Any, what: str) -> None:
    if count != 1:
        raise ModelError(f"{what} holds {count} states. Name one state, or give a law over them.")


def _text_set(chain: ChainParts, text: str, what: str) -> Mask:
    """An expression, or else a state as it is printed."""
    try:
        return _expression_set(chain, text, what)
    except ModelError:
        if (found := printed(chain, text)) is None:
            raise
    if not found.any():
        raise ModelError(f"{what} is {text!r}, and no state has these values. Check them.")
    return found


def _expression_set(chain: ChainParts, text: str, what: str) -> Mask:
    values = evaluate(chain, text)
    if values is None:
        known = [*chain.labels, *(chain.states or ())[:10_000], *chain.variables]
        raise ModelError(f"{what} is {text!r}, which is no label or state. {suggest(text, known)}")
    if values.dtype != bool:
        raise ModelError(f"{what} is {text!r}, which gives numbers. Compare them with something.")
    return values


def _is_one_state(chain: ChainParts, given: Any) -> bool:
    """Where states are named by tuples, a tuple of numbers is a name, even if no state has it."""
    if hasattr(given, "__array__"):
        return np.ndim(given) == 0
    if isinstance(given, str) or not isinstance(given, Iterable):
        return True
    tuples = isinstance(given, tuple) and chain.states and isinstance(chain.states[0], tuple)
    if tuples and given and all(isinstance(item, int | float | np.number) for item in given):
        return True
    try:
        return given in chain.numbers
    except TypeError:
        return False


def _plain_array(given: Any) -> Any | None:
    try:
        return np.asarray(given)
    except ValueError:
        return None


def _index(chain: ChainParts, state: Any, what: str) -> int:
    if isinstance(state, np.ndarray) and state.ndim == 0:
        state = state.item()
    if isinstance(state, int | np.integer) and not isinstance(state, bool):
        if not 0 <= state < chain.n_indices:
            raise _no_index(chain, int(state), what)
        warn_of_names(chain.numbers, [state], what)
        return int(state)
    if chain.states is None and not (isinstance(state, str) and "=" in state):
        raise ModelError(
            f"{what} holds {state!r}, and the chain has no state names. "
            "Give integer indices, or a mask of Boolean dtype."
        )
    try:
        return int(index_of(chain, state))
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None


def warn_of_names(numbers: Mapping[Any, int], indices: list[Any], what: str) -> None:
    """Warn if one of these ``indices`` also names another state, as a number or as text."""
    if numbers.keys().isdisjoint(indices) and numbers.keys().isdisjoint(map(str, indices)):
        return
    for i in indices:
        if not isinstance(i, Index) and 0 <= i < len(numbers):
            name = i if i in numbers else str(i)
            if numbers.get(name, i) != i:
                meant = next(other for other, place in numbers.items() if place == i)
                warn(
                    f"{what} holds {i}, which is taken for an index, and so for the state named "
                    f"{meant!r}. For the state named {name!r}, give chain.index({name!r})."
                )
                return


def _no_index(chain: ChainParts, index: int, what: str) -> ModelError:
    named = index in chain.numbers or str(index) in chain.numbers
    hint = " Integers are always indices; chain.index(name) finds a state by its name." * named
    return ModelError(f"{what} holds the index {index}. Use 0 to {chain.n_indices - 1}.{hint}")


def _alone(local: Any) -> Any:
    return local


def started(chain: ChainParts, initial: Any, total: Total = _alone) -> ChainParts:
    """The same parts, from the index or the law that ``initial`` stands for."""
    given, error, proved = in_order(chain, initial, "initial", law=True), 0.0, True
    start: int | Vector | None
    if given is None:
        start = None
    elif not _is_one_state(chain, given):
        start = law(given, chain.n_states, "initial", _slack(initial), chain.first, total)
        if isinstance(initial, Result):
            error, proved = mended_error(given, start, initial.error, total), initial.proved
        elif chain.n_whole is None and (entries := inexact_in(initial)):
            errors = in_order(chain, errors_in(initial), "initial")
            error = mended_error(np.asarray(given, float), start, errors)
            proved = all(entry.proved for entry in entries)
    elif isinstance(given, str) or chain.n_whole is not None:
        mask = state_set(chain, given, "initial")
        _require_one(total(np.count_nonzero(mask)), f"initial is {given!r}, which")
        if chain.n_whole is None:
            start = int(np.argmax(mask))
        else:  # A rank may lack the state, so it keeps a law. Unwritten pages take no memory.
            start = np.zeros(mask.size)
            start[mask] = 1.0
    else:
        start = _index(chain, given, "initial")
    return chain.replace(start=start, start_error=error, start_proved=proved)


def mended_error(given: Vector, mended: Vector, error: Any, total: Total = _alone) -> float:
    """A bound on ``|mended - p|`` in the 1-norm, for a law ``p`` within ``error`` of ``given``.

    ``error`` bounds the 1-norm, or else each entry. As ``p >= 0``, raising the negative entries
    of ``given`` to 0 moves none away from ``p``. The triangle inequality adds the distance from
    there to ``mended``. Every term is nonnegative, so the last factor covers the rounding.
    """
    stated = total(np.sum(error)) if np.ndim(error) else error
    distance = stated + total(np.abs(mended - np.maximum(given, 0.0)).sum())
    return float(distance * (1 + 2 * (total(mended.size + np.size(error)) + 2) * UNIT_ROUNDOFF))


def _slack(given: Any) -> float:
    """How far this may be from a law in the 1-norm. A ``Result`` states that itself."""
    stated = isinstance(given, Result) and np.ndim(given.error) == 0
    return LAW_SLACK + (min(float(given.error), 0.5) if stated else 0.0)


def law(
    given: Any, n: int, what: str, slack: float | None = None, first: int = 0, total: Total = _alone
) -> Vector:
    """A copy of a probability vector of length ``n``, mended if it is within ``slack`` of one.

    Entries just below 0 become 0. On a rank, the entries are those from the state ``first`` on.
    """
    slack = _slack(given) if slack is None else slack
    array = real_array(given.toarray().ravel() if hasattr(given, "toarray") else given, what)
    if array.shape != (n,):
        raise ModelError(f"{what} has shape {array.shape}. A law needs {n} entries, one per state.")
    values = array.astype(np.float64)
    bad = ~(np.isfinite(values) & (values >= -slack))
    if bad.any():
        i = int(np.argmax(bad))
        raise ModelError(
            f"{what} is {values[i]:g} in state {first + i}. Give a probability, from 0 to 1."
        )
    np.maximum(values, 0.0, out=values)
    mass, terms = total(np.array([values.sum(), np.count_nonzero(values)])).tolist()
    if not abs(mass - 1) <= slack + sum_tolerance(terms, epsilon_of(array.dtype)):
        raise ModelError(f"{what} sums to {mass!r}, and a law must sum to 1. Divide it by its sum.")
    return values if abs(mass - 1) <= 2 * UNIT_ROUNDOFF else values / mass


def initial_law(chain: ChainParts) -> Vector:
    """The law at time 0, as a new vector."""
    if chain.start is None:
        several = chain.labels.raw("init").sum() if "init" in chain.labels else 0
        raise ModelError(
            f"This question needs a start, and the chain has {several or 'no'} initial states. "
            "Choose one with initial= or chain.with_initial(...), or --initial on the command line."
        )
    if isinstance(chain.start, np.ndarray):
        return chain.start.copy()
    values = np.zeros(chain.n_states)
    values[chain.start] = 1.0
    return values


def variable(chain: ChainParts, given: Any, what: str) -> Any:
    """A copy of a variable's value in each state."""
    array = real_array(in_order(chain, given, what), what)
    if array.shape != (chain.n_states,):
        raise ModelError(f"{what} has shape {array.shape}. Give {chain.n_states} entries.")
    return array.copy()


def state_name(chain: ChainParts, i: int) -> str:
    """How a message refers to state ``i``."""
    return row_name(chain.first + i, chain.states)
