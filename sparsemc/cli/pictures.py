"""What ``--plot`` draws: a panel for each answer that has a shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsemc.cli import process
from sparsemc.cli.progress import activity
from sparsemc.cli.records import Record
from sparsemc.core.chain import require_chain
from sparsemc.core.curves import Curves
from sparsemc.core.result import Result
from sparsemc.io.model_files import ModelFile
from sparsemc.plot import canvas, class_graph, laws, lines, pattern

#: Draws on the axes that it is given.
Panel = Callable[[Any], None]

#: More panels than this are too small to read.
_MOST_PANELS = 12


def draw_answers(source: ModelFile, records: Sequence[Record], file: str, *, log: bool) -> None:
    panels = [panel for record in records if (panel := _panel(record, log)) is not None]
    if source.model.curves and not any(isinstance(record.answer, Curves) for record in records):
        with activity("drawing"):
            panels += [partial(lines.draw_curves, curves=c) for c in source.model.curves()]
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


def _panel(record: Record, log: bool) -> Panel | None:
    answer = record.answer
    if isinstance(answer, Curves):
        return partial(lines.draw_curves, curves=replace(answer, log_y=log or answer.log_y))
    if not isinstance(answer, Result) or np.ndim(answer.value) == 0:
        return None
    if answer.times is not None:
        return partial(lines.draw_over_time, result=answer, title=record.name, log=log)
    if np.ndim(answer.value) == 1:
        return partial(laws.draw_law, result=answer, title=record.name, log=log)
    return None


def _draw(panels: Sequence[Panel], title: str, file: str) -> None:
    with activity("drawing"):
        axes = canvas.new_axes(len(panels), title, on_screen=False)
        for panel, ax in zip(panels, axes, strict=True):
            panel(ax)
        with process.writing():
            canvas.save(axes[0], file)
