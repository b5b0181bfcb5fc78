"""Curves as plain data, so that a model can describe a picture without drawing it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Mark(NamedTuple):
    """A point to single out, such as an optimum. At ``x = inf`` it is drawn as a level line."""

    label: str
    x: float
    y: float


@dataclass(frozen=True, eq=False)
class Curves:
    """One panel of a picture: lines over a shared axis.

    Attributes
    ----------
    title, x_label, y_label
        Plain text.
    x
        The points of the horizontal axis. If their dtype is an integer, each gets a marker.
    lines
        By name, an array or a ``Result`` with a value for each point. NaN leaves a gap.
    marks
        Points to single out.
    log_y
        Whether the vertical axis is logarithmic.
    y_range
        The part of the vertical axis to show, where a pole would flatten the rest.
    """

    title: str
    x_label: str
    y_label: str
    x: Any
    lines: Mapping[str, Any]
    marks: Sequence[Mark] = ()
    log_y: bool = False
    y_range: tuple[float, float] | None = None
