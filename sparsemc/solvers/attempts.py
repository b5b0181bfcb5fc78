"""The one loop that runs a plan.

A plan is a generator of attempts, the most promising first. It is resumed only after a miss, so
what it must find out about the problem is computed on need. It may read the problem and the
request, but no clock and nothing that earlier questions left behind: a question always gets the
same method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from sparsemc.core.request import Request

T = TypeVar("T")


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """One method to try. ``run`` gives its outcome, or ``None`` where it does not apply.

    An attempt that only leads to other attempts has no ``name``. ``set_up`` forecasts, in
    products with the matrix, the work that it will do without counting it, such as factoring.
    """

    name: str | None
    run: Callable[[], T | None]
    set_up: float = 0.0


def outcomes(plan: Iterable[Attempt[T]], request: Request) -> Iterator[T]:
    """Run the attempts one by one, as their outcomes are asked for.

    ``stats["attempts"]`` lists each method that gave an outcome or spent products: once, however
    many blocks or solves it served. Within ``at_most``, a set-up that is too dear is not begun.
    """
    names = request.stats["attempts"]
    for attempt in plan:
        request.charge(attempt.set_up)
        place, products = len(names), request.stats["products"]  # Before those that it calls.
        outcome = attempt.run()
        tried = outcome is not None or request.stats["products"] > products
        if tried and attempt.name is not None and attempt.name not in names:
            names.insert(place, attempt.name)
        if outcome is not None:
            yield outcome


def best_outcome(
    plan: Iterable[Attempt[T]],
    request: Request,
    excess: Callable[[T], float],
    tie_break: Callable[[T], float] = lambda outcome: 0.0,
) -> T | None:
    """The first outcome whose ``excess`` over the tolerance is at most 1, or else the nearest.

    Of equal misses, the one with the least ``tie_break`` is taken, and then the earliest.
    """
    best, least = None, None
    for outcome in outcomes(plan, request):
        if (miss := excess(outcome)) <= 1:
            return outcome
        rank = miss, tie_break(outcome)
        if least is None or rank < least:
            best, least = outcome, rank
    return best
