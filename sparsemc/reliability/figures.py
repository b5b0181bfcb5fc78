"""From the engine's answers to a model's results, with the rounding of its chain allowed for.

The engine bounds its error for the chain that it is given. A model's chain is itself rounded, as
its rates are sums of products of the user's numbers. The theorems that cover this are pessimistic,
so their share is the ``input_error`` of a ``Bounded``: where it would break the tolerance, the
result is an estimate.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sparsemc.core import validation
from sparsemc.core.answers.axes import Axes
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.phase_type.phases import with_leak
from sparsemc.pickles import former_names


def bounded(found: Any, input_error: Any = 0.0) -> Bounded:
    """A ``Result`` or an ``Evolution`` of the engine, with what its rounded rates may add."""
    return Bounded(found.value, found.error, input_error, found.proved)


def finish(
    figure: Bounded,
    request: Request,
    method: str,
    *,
    scale: Any = None,
    states: Sequence[Hashable] | None = None,
    times: Any = None,
    law: bool = False,
) -> Result:
    """The result, with a row for each of ``times``, which are one number or a sequence."""
    scale = np.abs(figure.value) if scale is None else scale
    error = figure.error + np.zeros(np.shape(scale))
    whole = error + figure.input_error
    proved = figure.proved and bool(np.all(whole <= request.allowed(scale)))
    value, error = figure.value, whole if proved else error
    if times is not None and not np.ndim(times):
        value, error, scale, times = value[0], error[0], scale[0], None
    axes = Axes(times, states, law)
    return request.finish(value, error, proved=proved, method=method, scale=scale, axes=axes)


def longest_row(matrix: Any) -> int:
    """The most entries in a row of a CSR matrix."""
    return int(np.diff(matrix.indptr).max(initial=0))


def rates_of(jumps: Any, leak: Vector | None = None) -> SparseRates:
    """The sub-generator with these rates off its diagonal, and this leak."""
    moves = validation.split(jumps, "The model's matrix of rates").rates
    return moves if leak is None else with_leak(moves, leak)


def drift(rounding: float, fastest: float, t: Any) -> Any:
    """How far, in the 1-norm, the law at ``t`` moves if each rate changes by a share ``rounding``.

    The generator changes by at most ``2 * rounding * fastest`` in the norm that ``exp(Q t)`` does
    not expand. The start may be rounded as well.
    """
    return rounding * (2 * fastest * t + 1)


__getattr__ = former_names(__name__)
