"""Checks of the arguments that the maintenance models share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE, Range
from sparsemc.core.request import Request
from sparsemc.errors import ModelError, suggest
from sparsemc.numerics.arrays import Vector


def tolerances(rtol: float, atol: float) -> Request:
    """The request of a question that has one method and reports no progress."""
    return Request.checked(rtol, atol, "auto", None, ())


def times(given: Any, what: str, allowed: Range = NONNEGATIVE) -> Vector:
    """One time, or a flat sequence of them."""
    values = allowed.each(given, what)
    if values.ndim > 1:
        raise ModelError(f"{what} has shape {values.shape}. Give a number or a flat sequence.")
    return values


def one_each(given: Any, size: int, what: str, kind: str, allowed: Range) -> Vector:
    """A number for each of ``size`` things, from a list or from one for all."""
    values = allowed.each(given, what)
    if values.shape not in ((), (size,)):
        raise ModelError(
            f"{what} has shape {values.shape}. Give one number, or {size}: one per {kind}."
        )
    return np.array(np.broadcast_to(values, size))


def choice(given: Any, what: str, choices: Sequence[str]) -> str:
    if not (isinstance(given, str) and given in choices):
        raise ModelError(f"{what} is {given!r}. {suggest(given, choices)}")
    return given
