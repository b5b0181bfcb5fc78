"""Lay a result out as a short table, for plain text, a notebook or the command."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.answers.axes import ResultLike, axes_of, entry_errors
from sparsemc.core.display.digits import bound, printable, supported

#: Names the entry with a given index along an axis.
Namer: TypeAlias = Callable[[int], object]

#: Rows and columns of values that fit a screen, and the characters of a name in them.
ROWS, COLUMNS, NAME_LENGTH = 20, 4, 120


@dataclass(frozen=True)
class TextTable:
    """Printable cells. The first column holds names, and ``note`` says what was left out."""

    header: list[str]
    rows: list[list[str]]
    note: str


def namer(result: ResultLike) -> Namer:
    """The names along the last axis, or else the numbers."""
    return int if (found := names(result)) is None else found.__getitem__


def names(result: ResultLike) -> Sequence[Any] | None:
    """The names along the last axis: of the classes, of the states, or from their variables."""
    return axes_of(result).names(np.shape(result.value)[-1])


def summary(value: Any, error: Any) -> tuple[str, str]:
    """The value, or else its shape, and the largest error."""
    if np.ndim(value) == 0:
        return supported(value, error)
    shape = " x ".join(f"{size:,}" for size in np.shape(value))
    return f"{shape} values", "" if error is None else bound(np.max(error, initial=0.0))


def layout(result: ResultLike) -> TextTable:
    """The table of an array result."""
    value = np.asarray(result.value)
    if value.ndim > 1:
        return _by_time_and_state(result)
    by_state = result.times is None
    name_of, axis = (namer(result), _axis(result)) if by_state else (_time_namer(result), "t")
    law = by_state and axes_of(result).law
    chosen = largest(value, ROWS) if law else spread(value.size, ROWS)
    rows = [[printable(name_of(i), NAME_LENGTH), *cell(result, i)] for i in chosen]
    note = f"{'The largest' if law else 'Evenly spaced:'} {len(chosen)} of {value.size:,} values."
    return TextTable([axis, "value", "error"], rows, note if len(chosen) < value.size else "")


def _by_time_and_state(result: ResultLike) -> TextTable:
    value, time_of, name_of = np.asarray(result.value), _time_namer(result), namer(result)
    count, size = value.shape
    down = count <= COLUMNS < size  # Whether the states run down the page.
    most, moments = ROWS if down else COLUMNS, spread(count, ROWS)
    law = axes_of(result).law
    states = largest(value.max(axis=0, initial=0.0), most) if law else spread(size, most)
    cells = [[cell(result, (k, i))[0] for i in states] for k in moments]
    shown = [printable(name_of(i), NAME_LENGTH) for i in states]
    cuts = [f"{len(moments)} of {count:,} times"] * (len(moments) < count)
    cuts += [f"{'the likeliest ' * law}{len(states)} of {size:,} states"] * (len(states) < size)
    note = f"Shown: {' and '.join(cuts)}." if cuts else ""
    if down:
        header = [_axis(result), *(f"t = {time_of(k)}" for k in moments)]
        return TextTable(header, [list(row) for row in zip(shown, *cells, strict=True)], note)
    rows = [[time_of(k), *row] for k, row in zip(moments, cells, strict=True)]
    return TextTable(["t", *shown], rows, note)


def _axis(result: ResultLike) -> str:
    """The heading of the names along the last axis. A marginal has its variables there."""
    axes = axes_of(result)
    usual = "class" if axes.classes else "index" if names(result) is None else "state"
    return printable(", ".join(axes.by) or usual, NAME_LENGTH)


def _time_namer(result: ResultLike) -> Callable[[int], str]:
    return str if result.times is None else lambda k: f"{result.times[k]:.10g}"


def cell(result: ResultLike, at: Any) -> tuple[str, str]:
    """One entry and its error."""
    error = None if _unbounded(result) else float(entry_errors(result, at))
    return supported(np.asarray(result.value)[at], error)


def _unbounded(result: ResultLike) -> bool:
    """Whether this is a model's plain number, which has no bound and yet has its digits."""
    return not result.method and bool(np.isnan(result.error).all())


def spread(size: int, most: int) -> list[int]:
    """All indices below ``size``, or ``most`` that are evenly spaced from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int).tolist()


def largest(values: Any, most: int) -> list[int]:
    """All indices in order, or those of the ``most`` largest values, the largest first."""
    if values.size <= most:
        return list(range(values.size))
    top = np.sort(np.argpartition(values, -most)[-most:])
    return top[np.argsort(-values[top], kind="stable")].tolist()


def headline(result: ResultLike) -> str:
    if _unbounded(result):
        return f"{summary(result.value, None)[0]} (no bound)"
    value, error = summary(result.value, result.error)
    status = "proved" if result.proved else "estimated"
    return f"{value} ± {error} ({status}, {printable(result.method)})"


def as_text(result: ResultLike) -> str:
    if np.ndim(result.value) == 0:
        return headline(result)
    table = layout(result)
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (table.header, *table.rows)]
    return "\n".join(filter(None, [headline(result), *lines, table.note]))


def as_html(result: ResultLike) -> str:
    parts = [f"<p>{html.escape(headline(result))}</p>"]
    if np.ndim(result.value):
        table = layout(result)
        body = "".join(_html_row(row, "td") for row in table.rows)
        parts.append(
            f"<table><thead>{_html_row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"
        )
        parts += [f"<p>{table.note}</p>"] if table.note else []
    # The classes stop MathJax from reading a name with two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(cells: list[str], tag: str) -> str:
    texts = (html.escape(cell).replace("$", "<span>$</span>") for cell in cells)
    return "<tr>" + "".join(f'<{tag} style="text-align: left">{t}</{tag}>' for t in texts) + "</tr>"
