"""Curves over time or over a policy's parameter."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.core.answers.axes import axes_of, entry_errors
from sparsemc.core.display import display
from sparsemc.core.display.curves import Curves, Mark
from sparsemc.core.result import Result
from sparsemc.plot import bounds, canvas, laws
from sparsemc.plot.canvas import COLOURS, Axes

_DASHES = ("-", "--", ":", "-.")
#: Up to so many points, each is marked, since the line between them is only a guide.
_MARKED = 30
#: An error of this share of the height is about a pixel, and gets a band.
_VISIBLE = 2e-3
#: Points over three decades, half of them in the first tenth, call for a logarithmic axis.
_DECADES, _CROWDED = 1e3, 0.1
#: A longer legend would hide the lines, so it goes below, in more columns if its names are short.
_INSIDE, _SHORT_NAME = 3, 12


def draw_curves(ax: Axes, curves: Curves) -> None:
    order = np.argsort(curves.x, kind="stable")
    x = np.asarray(curves.x)[order]
    counted = x.dtype.kind in "iu"
    handles = []
    for k, line in enumerate(curves.lines.values()):
        style = {
            "color": COLOURS[k % len(COLOURS)],
            "ls": _DASHES[k // len(COLOURS) % len(_DASHES)],
        }
        marked = x.size <= _MARKED * (1 + counted)
        y = bounds.drawable(line, log=curves.log_y)[order]
        handles += ax.plot(x, y, lw=1.7, marker="o" if marked else "", ms=3.5, **style)
        if isinstance(line, Result):
            _band(ax, x, y, entry_errors(line)[order], style["color"], log=curves.log_y)
    names = list(curves.lines) if len(handles) > 1 else []
    handles = handles[: len(names)] + [_mark(ax, mark) for mark in curves.marks]
    names += [mark.label for mark in curves.marks]
    title = bounds.titled(curves.title, *curves.lines.values(), log=curves.log_y)
    canvas.dress(ax, title, curves.x_label, curves.y_label)
    _scale(ax, x, curves)
    if len(names) > _INSIDE:
        columns = 2 if max(map(len, names)) > _SHORT_NAME else 4
        canvas.legend(
            ax, handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=columns
        )
    elif names:
        canvas.legend(ax, handles, names, loc="best")


def _band(ax: Axes, x: Any, y: Any, error: Any, colour: str, *, log: bool) -> None:
    known = np.isfinite(y) & np.isfinite(error)
    height = y[known] if log else np.abs(y[known]).max(initial=0.0)
    if (error[known] > _VISIBLE * height).any():
        ax.fill_between(x, y - error, y + error, where=known, color=colour, alpha=0.2, lw=0)


def _mark(ax: Axes, mark: Mark) -> Any:
    if not np.isfinite(mark.x):
        return ax.axhline(mark.y, color=canvas.MUTED, ls="--", lw=1.1)
    style = {"ms": 8, "mec": canvas.INK, "mfc": "white", "mew": 1.7, "ls": "", "zorder": 5}
    return ax.plot([mark.x], [mark.y], marker="o", **style)[0]


def _scale(ax: Axes, x: Any, curves: Curves) -> None:
    x = x[np.isfinite(x)]
    if x.size and 0 < x[0] <= x[-1] / _DECADES and np.median(x) < _CROWDED * x[-1]:
        ax.set_xscale("log")
    elif x.dtype.kind in "iu":
        canvas.whole_ticks(ax.xaxis)
    if curves.log_y and any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    if curves.y_range is not None and (curves.y_range[0] > 0 or not curves.log_y):
        ax.set_ylim(curves.y_range)


def draw_over_time(ax: Axes, result: Result, title: str, *, log: bool, y_label: str = "") -> None:
    """A result with a row for each time: its one curve, or those of its main states."""
    value = np.asarray(result.value)
    if value.ndim == 1:
        draw_curves(
            ax, Curves(title, "time", y_label or "value", result.times, {"": result}, log_y=log)
        )
        return
    y_label = y_label or ("probability" if axes_of(result).law else "value")
    if value.shape[1] > len(COLOURS) and len(value) > 1 and laws.coordinates(result).shape[1] == 1:
        levels = laws.coordinates(result)[:, 0]
        shades, title = bounds.drawable(result, log=log), bounds.titled(title, result, log=log)
        laws.draw_map(ax, np.asarray(result.times), levels, shades.T, y_label, log=log)
        canvas.dress(ax, title, "time", laws.axis_names(result, 1)[0], grid=None)
        return
    draw_curves(ax, Curves(title, "time", y_label, result.times, _main_states(result), log_y=log))


def _main_states(result: Result) -> dict[str, Any]:
    value, name_of = np.asarray(result.value), display.namer(result)
    if display.names(result) is None:
        name_of = "state {}".format
    size = value.shape[1]
    most = size if size <= len(COLOURS) else len(COLOURS) - 1
    errors = entry_errors(result)

    def line(values: Any, error: Any) -> Result:
        return Result(values, error, result.proved, result.method)

    law = axes_of(result).law
    shown = display.largest(value.max(axis=0), most) if law else display.spread(size, len(COLOURS))
    lines = {str(name_of(i)): line(value[:, i], errors[:, i]) for i in shown}
    if law and most < size:
        others = np.ones(size, bool)
        others[shown] = False
        error = np.minimum(errors.sum(axis=1, where=others), result.error)
        lines[f"the other {size - most:,} states"] = line(value.sum(axis=1, where=others), error)
    return lines
