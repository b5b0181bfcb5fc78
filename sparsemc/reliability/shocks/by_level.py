"""Arguments that depend on the number of shocks, and functions of age."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type import PhaseType

T = TypeVar("T")


class ByLevel(Generic[T]):
    """A constant, a list whose last entry repeats, or a function of the level ``k``.

    ``length`` is the number of entries, or infinite for a function. Each entry is checked once:
    those of a list at once, and those of a function when first needed.
    """

    def __init__(self, given: Any, what: str, check: Callable[[Any, str], T]) -> None:
        self._what, self._check = what, check
        self._function = given if callable(given) else None
        if self._function is not None:
            _require_one_argument(given, what)
            self._known = {0: self.beyond(0)}
        elif isinstance(given, Iterable) and not isinstance(given, str | Mapping) and _sized(given):
            self._known = {k: check(entry, f"{what}[{k}]") for k, entry in enumerate(given)}
            if not self._known:
                raise ModelError(f"{what} is empty. Give at least one entry.")
        else:
            self._known = {0: check(given, what)}
        self.length = len(self._known) if self._function is None else math.inf

    def beyond(self, k: int) -> T:
        """Entry ``k``, which is not kept."""
        if self._function is None:
            return self._known[min(k, len(self._known) - 1)]
        try:
            entry = self._function(k)
        except (ArithmeticError, LookupError, ModelError) as error:
            raise ModelError(
                f"{self._what} fails at level {k}: {str(error).rstrip('.')}. "
                "Define it for every level, or set max_shocks."
            ) from error
        return self._check(entry, f"{self._what}({k})")

    def __getitem__(self, k: int) -> T:
        if self._function is not None and k not in self._known:
            self._known[k] = self.beyond(k)
        return self._known[min(k, self.length - 1)]  # type: ignore[index]

    def first(self, count: int) -> list[T]:
        listed = [self[k] for k in range(int(min(count, self.length)))]
        return listed + listed[-1:] * (count - len(listed))


def _sized(given: Any) -> bool:
    return not isinstance(given, np.ndarray) or given.ndim > 0


def law(given: Any, what: str, *, atom: bool = False) -> PhaseType:
    """A ``PhaseType``, or the one that a pair ``(alpha, T)`` stands for."""
    if isinstance(given, tuple | list) and len(given) == 2 and hasattr(given[0], "__len__"):
        try:
            given = PhaseType(*given)
        except ModelError as error:
            raise ModelError(f"{what}: {error}") from None
    if not isinstance(given, PhaseType):
        raise ModelError(
            f"{what} is a {type(given).__name__}. Give a PhaseType, such as "
            "PhaseType.exponential(rate) or PhaseType(alpha, T)."
        )
    if given.atom and not atom:
        raise ModelError(
            f"{what} is 0 with probability {given.atom:g}. Give a law whose alpha sums to 1."
        )
    return given


def cost(given: Any, what: str) -> Any:
    """A cost: a number, or a function of age."""
    return given if callable(given) else NONNEGATIVE.one(given, what)


def costs(given: Any, what: str) -> ByLevel[Any]:
    """Costs by level. A function of two arguments takes the level and the age."""
    if callable(given) and _required_arguments(given) == 2:
        given = functools.partial(functools.partial, given)
    return ByLevel(given, what, cost)


def _require_one_argument(function: Callable[..., Any], what: str) -> None:
    try:
        inspect.signature(function).bind(0)
    except ValueError:  # It has no signature.
        pass
    except TypeError:
        law_wanted = " It returns the law of the next gap, and no intensity." * (what == "gaps")
        raise ModelError(
            f"{what} is a function of {_required_arguments(function)} arguments. Give a function "
            f"of one, the number of shocks so far.{law_wanted}"
        ) from None


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def at_ages(function: Callable[[Any], Any], ages: Vector, what: str) -> Vector:
    """A function of age at each of ``ages``, whether or not it takes arrays."""
    try:
        values = np.broadcast_to(np.array(function(ages.copy()), float), ages.shape)
    except (TypeError, ValueError):
        values = np.fromiter(map(function, ages.tolist()), float, ages.size)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        NONNEGATIVE.one(values[bad][0], f"{what} at age {ages[bad][0]:g}")
    return values


def price(entry: Any, age: float) -> float:
    """A cost, which is a number or a function, at one age."""
    return float(at_ages(entry, np.array([age]), "A cost")[0] if callable(entry) else entry)
