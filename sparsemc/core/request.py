"""What the caller asked of one question, and the check that the answer meets it."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import math
import numbers
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.answers.axes import Axes
from sparsemc.core.result import Result, plain, result_on
from sparsemc.errors import ConvergenceError, ModelError, suggest

#: Called now and then with the share of the work that is done, from 0 to 1.
Progress: TypeAlias = Callable[[float], object]

RTOL, ATOL = 1e-8, 1e-15
#: On chains up to this size, ``atol=0`` asks for ``rtol`` in each entry of a distribution.
ENTRYWISE_STATES = 2000
#: An error this small meets any tolerance: near it, doubles run out of digits.
UNDERFLOW = 1e-300

_log = logging.getLogger("sparsemc")


@dataclass
class _Budget:
    """The products that a question, or any that it asks, may take, and what has been charged."""

    most: float = math.inf
    charged: float = 0.0


_budget: contextvars.ContextVar[_Budget] = contextvars.ContextVar("budget")


class OverBudget(Exception):
    """A solve has taken more products than ``at_most`` allows."""


@contextlib.contextmanager
def at_most(products: float) -> Iterator[None]:
    """Within this, a solve raises ``OverBudget`` once it has taken more than so many products."""
    token = _budget.set(_Budget(products))
    try:
        yield
    finally:
        _budget.reset(token)


def charged() -> float:
    """All that ``Request.charge`` has been given within the innermost ``at_most``."""
    return _budget.get(_Budget()).charged


@dataclass(frozen=True)
class Request:
    """Tolerances, method and progress callback, with a tally of the work done so far."""

    rtol: float = RTOL
    atol: float = ATOL
    method: str = "auto"
    progress: Progress | None = None
    stats: dict[str, Any] = field(
        default_factory=lambda: {"iterations": 0, "products": 0, "attempts": []}
    )
    started: float = field(default_factory=time.perf_counter)
    _reported: list[float] = field(default_factory=lambda: [0.0])

    @classmethod
    def checked(
        cls,
        rtol: float,
        atol: float,
        method: str,
        progress: Progress | None,
        methods: Sequence[str],
    ) -> Request:
        """A request from a user's keywords. ``methods`` are the names allowed beside "auto"."""
        for name, value in (("rtol", rtol), ("atol", atol)):
            if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
                raise ModelError(f"{name} is {value!r}. Give a finite number that is 0 or more.")
        if rtol == 0 and atol == 0:
            raise ModelError("rtol and atol are both 0, which rounding rules out. Raise either.")
        if method != "auto" and method not in methods:
            raise ModelError(
                f"This question has no method {method!r}. {suggest(method, ['auto', *methods])}"
            )
        if progress is not None and not callable(progress):
            raise ModelError(
                f"progress is {progress!r}. Give a function that takes the share of work done."
            )
        return cls(float(rtol), float(atol), method, progress)

    def allowed(self, scale: Any) -> Any:
        """The error allowed in a value of size ``scale``."""
        relative = self.rtol * np.abs(scale) if self.rtol else np.zeros_like(scale)
        return relative + max(self.atol, UNDERFLOW)

    def entrywise(self, n_states: int) -> bool:
        """Whether each entry of a distribution on so many states must be within ``rtol``."""
        return self.atol == 0 and n_states <= ENTRYWISE_STATES

    def within(self, rtol: float, atol: float) -> Request:
        """A request for a part of the work, with other tolerances and the same tally."""
        return replace(self, rtol=rtol, atol=atol)

    def count(self, *, iterations: int = 0, products: int = 0) -> None:
        self.stats["iterations"] += iterations
        self.stats["products"] += products
        self.charge(0.0)

    def charge(self, products: float) -> None:
        """Hold work that is not counted, such as a factorisation, against ``at_most``."""
        if budget := _budget.get(None):
            budget.charged += products
            if self.products_left < 0:
                raise OverBudget

    @property
    def products_left(self) -> float:
        """The work that ``at_most`` still allows."""
        budget = _budget.get(_Budget())
        return float(budget.most - budget.charged - self.stats["products"])

    def report(self, share: float) -> None:
        """Pass on the share of the work that is done. What the caller sees never falls."""
        if self.progress is not None:
            self._reported[0] = min(max(self._reported[0], float(share)), 1.0)
            self.progress(self._reported[0])

    @property
    def reported(self) -> float:
        return self._reported[0]

    def finish(
        self,
        value: Any,
        error: Any,
        *,
        proved: bool,
        method: str,
        scale: Any = None,
        axes: Axes | None = None,
        advice: str = "",
    ) -> Result:
        """The result, or a ``ConvergenceError`` if ``error`` exceeds ``allowed(scale)``.

        ``scale`` has the shape of ``error``, and is by default ``value``. An array's ``axes``
        say what it runs over.
        """
        error = np.where(np.isnan(error), np.inf, error)
        allowed = self.allowed(value if scale is None else scale)
        missed = ~(error <= allowed) | np.isinf(error) | np.isnan(value).any()
        stats = {**self.stats, "seconds": time.perf_counter() - self.started}
        stats["attempts"] = list(dict.fromkeys([*stats.get("attempts", ()), *method.split("+")]))
        proved = bool(proved) and bool(np.isfinite(error).all())
        result = result_on(axes or Axes(), plain(value), plain(error), proved, method, stats)
        _log.info("%s: %s", method, stats)
        if missed.any():
            at = int(np.argmax(missed))
            fix = "Raise rtol or atol" + (
                "." if self.method == "auto" else ', or use method="auto".'
            )
            raise ConvergenceError(
                f"{method} reached an error of {error.flat[at]:.3g}, and "
                f"{np.broadcast_to(allowed, missed.shape).flat[at]:.3g} was asked for. "
                f"{advice or fix}",
                result,
            )
        self.report(1.0)
        return result
