"""Coxian laws of mean 1 with a given squared coefficient of variation ``c2``.

These are the fits that Dekker and Smeitink (1991), Opportunity-based block replacement, use.
"""

from __future__ import annotations

import math

import numpy as np

from sparsemc.errors import ModelError, suggest
from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type.phases import require_room

#: ``c2`` counts as ``1 / k`` within this share, so that rounding adds no phase.
_ROUNDING = 1e-14


def two_moments(c2: float, method: str) -> tuple[Vector, Vector]:
    """The rates of the phases, and the probabilities of going on after all but the last."""
    if method == "auto":
        method = "erlang" if c2 <= 0.5 * (1 + _ROUNDING) else "coxian"
    if method not in ("erlang", "coxian"):
        raise ModelError(f"method is {method!r}. {suggest(method, ['auto', 'erlang', 'coxian'])}")
    if c2 > 1 + _ROUNDING if method == "erlang" else c2 < 0.5 * (1 - _ROUNDING):
        limit = "at most 1" if method == "erlang" else "at least 1/2"
        raise ModelError(
            f'variance / mean**2 is {c2:g}, and the {method} fit needs {limit}. Use method="auto".'
        )
    return _erlang_mixture(c2) if method == "erlang" else _two_phases(c2)


def _erlang_mixture(c2: float) -> tuple[Vector, Vector]:
    """``k - 1`` phases with probability ``p``, and otherwise ``k``."""
    require_room(1 / max(c2, 1e-300), f"A fit to variance / mean**2 = {c2:g}")
    k = max(math.ceil((1 - _ROUNDING) / c2), 1)
    # (k c2 - root) / (1 + c2), with the difference multiplied out so that it cannot cancel.
    root = math.sqrt(max(k * (1 - (k - 1) * c2), 0.0))
    p = min(max(k * (k * c2 - 1) / (k * c2 + root), 0.0), 1.0) if k > 1 else 0.0
    onward = np.ones(k - 1)
    onward[-1:] = 1 - p
    return np.full(k, k - p), onward


def _two_phases(c2: float) -> tuple[Vector, Vector]:
    root = math.sqrt(max(c2 - 0.5, 0.0) / (c2 + 1))
    first = 2 * (1 + root)
    second = 3 / ((c2 + 1) * (1 + root))  # 4 - first, without its cancellation.
    return np.array([first, second]), np.array([min(second * (1 - 1 / first), 1.0)])
