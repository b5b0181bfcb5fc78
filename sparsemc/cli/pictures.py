"""What ``--plot`` draws: a panel for each answer that has a shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import sparsemc
from sparsemc.cli import process
from sparsemc.cli.progress import activity
from sparsemc.cli.records import Record
from sparsemc.core import display
from sparsemc.core.chain import require_chain
from sparsemc.core.curves import Curves
from sparsemc.core.result import Result
from sparsemc.io.model_files import ModelFile
from sparsemc.io.model_files.model import Answer
from sparsemc.io.model_files.references import VariableNames
from sparsemc.plot import canvas, class_graph, laws, lines, pattern

#: Draws on the axes that it is given.
Panel = Callable[[Any], None]

#: More panels than this are too small to read.
_MOST_PANELS = 12
#: A law on many states is shown by the marginals of its first so many variables.
_MARGINALS = 4


def draw_answers(source: ModelFile, records: Sequence[Record], file: str, *, log: bool) -> None:
    panels = [panel for record in records for panel in _panels(record.name, record.answer, log)]
    if source.model.curves and not any(record.has_columns for record in records):
        with activity("drawing"):
            panels += [p for curves in source.model.curves() for p in _panels("", curves, log)]
    if not panels:
        process.say("note: no answer is a curve or a distribution, so the chain itself is drawn.")
        draw_chain(source, file)
        return
    if len(panels) > _MOST_PANELS:
        process.say(f"note: the first {_MOST_PANELS} of {len(panels)} panels are drawn.")
    _draw(panels[:_MOST_PANELS], source.title, file)


def draw_chain(source: ModelFile, file: str) -> None:
    chain = source.model.chain()
    require_chain(chain)
    drawers = (pattern.draw_pattern, class_graph.draw_classes)
    _draw([partial(draw, chain=chain) for draw in drawers], source.title, file)


def _panels(title: str, answer: Answer, log: bool) -> list[Panel]:
    if isinstance(answer, Curves):
        return [partial(lines.draw_curves, curves=replace(answer, log_y=log or answer.log_y))]
    if not isinstance(answer, Result) or np.ndim(answer.value) == 0:
        return []
    names = answer.states
    if isinstance(names, VariableNames) and display.is_law(answer) and len(names) > display.ROWS:
        variables = list(names.chain.variables)[:_MARGINALS]
        marginals = {by: sparsemc.marginal(names.chain, answer, by) for by in variables}
        return [p for by, law in marginals.items() for p in _panels(f"{title}, by {by}", law, log)]
    if answer.times is not None:
        return [partial(lines.draw_over_time, result=answer, title=title, log=log)]
    return [partial(laws.draw_law, result=answer, title=title, log=log)] * (answer.value.ndim == 1)


def _draw(panels: Sequence[Panel], title: str, file: str) -> None:
    with activity("drawing"):
        axes = canvas.new_axes(len(panels), title, on_screen=False)
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax)
        with process.writing():
            canvas.save(axes[0], file)
