"""A value for each state: distributions, marginals, and answers from all states."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from sparsemc.core.answers.axes import axes_of
from sparsemc.core.display import display
from sparsemc.core.result import Result
from sparsemc.plot import bounds, canvas
from sparsemc.plot.canvas import COLOURS, Axes

#: Bars that have room for a name each, and bars that can be told apart.
_NAMED_BARS, _BARS = 20, 80
#: About the pixels across a panel.
_STEPS = 800
#: Cells of a map, beyond which its values are too scattered to be a grid.
_CELLS = 4_000_000


def draw_law(ax: Axes, result: Result, title: str, *, log: bool, y_label: str = "") -> None:
    values = np.asarray(result.value, float)
    y_label = y_label or ("probability" if axes_of(result).law else "value")
    if infinite := np.count_nonzero(np.isinf(values)):
        title = f"{title} ({infinite:,} infinite values are left out)".lstrip()
    log = log and bool((np.isfinite(values) & (values > 0)).any())
    values, title = bounds.drawable(result, log=log), bounds.titled(title, result, log=log)
    log = log and not np.isnan(values).all()
    points = coordinates(result)
    if points.shape[1] == 2 and (grid := _on_grid(points, values)) is not None:
        draw_map(ax, *grid, y_label, log=log)
        canvas.dress(ax, title, *axis_names(result, 2), grid=None)
    elif (
        points.shape[1] == 1
        or display.names(result) is None
        or (values.size > _NAMED_BARS and not axes_of(result).law)
    ):
        x = points[:, 0] if points.shape[1] == 1 else None
        _along_axis(ax, x, values, log=log)
        canvas.dress(ax, title, axis_names(result, 1)[0], y_label)
    else:
        shown = _named_bars(ax, result, values, log=log)
        y_label += f" (the likeliest {shown} of {values.size:,} states)" * (shown < values.size)
        canvas.dress(ax, title, y_label, "", grid="x")


def coordinates(result: Result) -> Any:
    """The states as rows of numbers, as a marginal has them, or no columns if they are not."""
    states = result.states
    first = () if states is None else states[0] if isinstance(states[0], tuple) else (states[0],)
    if first and all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in first):
        try:
            return np.asarray(states, float).reshape(len(states or ()), len(first))
        except (TypeError, ValueError):  # Later states are of another form.
            pass
    return np.empty((0, 0))


def axis_names(result: Result, count: int) -> list[str]:
    """What the numbers of ``coordinates`` stand for."""
    names = list(axes_of(result).by)
    usual = ["state"] if count == 1 else ["first coordinate", "second coordinate"]
    return names if len(names) == count else usual


def draw_map(ax: Axes, x: Any, y: Any, values: Any, label: str, *, log: bool) -> None:
    """Shade ``values[j, i]`` at ``(x[i], y[j])``."""
    (x, columns), (y, rows) = np.unique(x, return_index=True), np.unique(y, return_index=True)
    values = values[np.ix_(rows, columns)]
    log = log and not np.isnan(values).all()
    scale = {"norm": "log"} if log else {"vmin": np.nanmin(values, initial=0.0)}
    if not log and len(x) > 1 and values[:, 0].max() == 1:  # A sure start would pale the rest.
        scale["vmax"] = np.nanmax(values[:, max(1, len(x) // 10) :])
    mesh = ax.pcolormesh(
        x, y, values, shading="nearest", cmap=canvas.shades(), rasterized=True, **scale
    )
    canvas.colour_bar(ax, mesh, label, clipped="vmax" in scale)
    for axis, points in ((ax.xaxis, x), (ax.yaxis, y)):
        if not (points % 1).any():
            canvas.whole_ticks(axis)


def _on_grid(points: Any, values: Any) -> tuple[Any, Any, Any] | None:
    (x, columns), (y, rows) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if x.size * y.size > _CELLS or min(x.size, y.size) < 2 or np.isnan(values).all():
        return None
    grid = np.full((y.size, x.size), np.nan)
    grid[rows, columns] = values
    return x, y, grid


def _named_bars(ax: Axes, result: Result, values: Any, *, log: bool) -> int:
    shown = display.largest(np.asarray(result.value), _NAMED_BARS)
    ax.barh(range(len(shown)), values[shown], color=COLOURS[0], height=0.7, log=log)
    ax.set_yticks(range(len(shown)), [canvas.plain(display.namer(result)(i)) for i in shown])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    # A rare state's bar is too short to see, so its value is written beside it.
    texts = ["" if np.isnan(values[i]) else _shown(result, i) for i in shown]
    ax.bar_label(ax.containers[-1], texts, padding=3, color=canvas.MUTED, size=canvas.SMALL_TEXT)
    ax.margins(x=0.14)
    return len(shown)


def _shown(result: Result, i: int) -> str:
    text = display.cell(result, i)[0]
    return text if text.startswith("~") else f"{float(text):.3g}"


def _along_axis(ax: Axes, x: Any | None, values: Any, *, log: bool) -> None:
    """Bars, or for many values their least and greatest in each pixel. ``x=None`` counts them."""
    if x is not None:
        order = np.argsort(x)
        x, values = x[order], values[order]
    starts = np.unique(np.linspace(0, values.size, _STEPS, endpoint=False).astype(int))
    at = starts if x is None else x[starts]
    if values.size <= _BARS:
        width = 0.8 * (np.diff(at).min() if at.size > 1 else 1)
        ax.bar(at, values, width, color=COLOURS[0])
    else:
        least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        bottom = least if log else np.minimum(least, 0)
        ax.fill_between(at, bottom, most, step="mid", color=COLOURS[0], alpha=0.3, lw=0)
        ax.plot(at, most, drawstyle="steps-mid", color=COLOURS[0], lw=1.1)
    if log:
        ax.set_yscale("log")
    if not (at % 1).any():
        canvas.whole_ticks(ax.xaxis)
