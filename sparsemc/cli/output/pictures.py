"""What ``--plot`` draws: a panel for each answer that has a shape."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsemc.cli import process
from sparsemc.cli.output.progress import activity
from sparsemc.cli.streams import DASH
from sparsemc.core.answers.axes import axes_of
from sparsemc.core.chain import require_chain
from sparsemc.core.display import display
from sparsemc.core.display.curves import Curves
from sparsemc.core.result import Result
from sparsemc.core.states import VariableNames
from sparsemc.model_files.model_file import ModelFile
from sparsemc.model_files.records import Record
from sparsemc.plot import bounds, canvas, class_graph, laws, lines, pattern
from sparsemc.queries import marginals

#: Draws on the axes that it is given.
Panel = Callable[[Any], None]

#: More panels than this are too small to read.
_MOST_PANELS = 12
#: A law on many states is shown by the marginals of its first so many variables.
_MARGINALS = 4


def draw_answers(
    source: ModelFile, records: Sequence[Record], files: Sequence[str], *, log: bool
) -> None:
    panels = [panel for record in records for panel in _panels(record.title, record.result, log)]
    if log and any(record.atol > 0 and _has_unknown(record.result) for record in records):
        process.say("note: values below their error are not drawn. --atol 0 asks for their digits.")
    if own := source._described.curves:
        with activity("drawing"):
            panels += [_of_curves(curves, log) for curves in own()]
    if not panels:
        process.say("note: no answer is a curve or a distribution, so the chain itself is drawn.")
        if log:
            process.warn("--log-scale has no effect on the picture of a chain. Ask for a curve.")
        draw_chain(source, *files)
        return
    if len(panels) > _MOST_PANELS:
        process.say(f"note: the first {_MOST_PANELS} of {len(panels)} panels are drawn.")
    _draw(panels[:_MOST_PANELS], source.title, files)


def draw_chain(source: ModelFile, *files: str) -> None:
    chain = source.build()
    require_chain(chain)
    drawers = (pattern.draw_pattern, class_graph.draw_classes)
    _draw([partial(draw, chain=chain) for draw in drawers], source.title, files)


def _has_unknown(answer: Result) -> bool:
    """Whether a logarithmic panel of this answer would have gaps for values below their error."""
    return np.ndim(answer.value) > 0 and bool(bounds.below_error(answer).any())


def _of_curves(curves: Curves, log: bool) -> Panel:
    return partial(lines.draw_curves, curves=replace(curves, log_y=log or curves.log_y))


def _panels(title: str, answer: Result, log: bool) -> list[Panel]:
    if np.ndim(answer.value) == 0:
        return []
    if not answer.method:  # It has no bound to draw.
        curves = Curves(title, "t", "value", answer.times, {"value": answer.value})
        return [_of_curves(curves, log)] * (answer.times is not None and answer.value.size > 0)
    names = display.names(answer)
    if isinstance(names, VariableNames) and axes_of(answer).law and len(names) > display.ROWS:
        return [
            panel
            for by in list(names.variables)[:_MARGINALS]
            for panel in _panels(f"{title}, by {by}", _marginal(answer, by, names), log)
        ]
    if answer.times is not None:
        return [partial(lines.draw_over_time, result=answer, title=title, log=log)]
    return [partial(laws.draw_law, result=answer, title=title, log=log)] * (answer.value.ndim == 1)


def _marginal(law: Result, by: str, names: VariableNames) -> Result:
    sums = marginals.sums_by([names.variables[by]], law.value)
    return marginals.summed(law, [by], *sums, marginals.sum_rounding(len(names)))


def _draw(panels: Sequence[Panel], title: str, files: Sequence[str]) -> None:
    with activity("drawing"):
        axes = canvas.new_axes(len(panels), title, on_screen=False)
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax)
        with process.writing():
            for file in files:
                if file == DASH:
                    sys.stdout.buffer.write(canvas.render(axes[0], "png"))
                else:
                    canvas.save(axes[0], file)
