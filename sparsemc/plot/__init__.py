"""Pictures of results, chains and models. They need matplotlib, the ``plot`` extra.

Each function draws on ``ax`` and returns it. Without ``ax`` it makes a figure, which a notebook or
``matplotlib.pyplot.show()`` displays. With ``file`` the figure is saved as .png, .svg or .pdf.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.core.chain import Chain, require_chain
from sparsemc.core.result import Result
from sparsemc.errors import ModelError
from sparsemc.plot import canvas, class_graph, laws, lines, pattern
from sparsemc.plot.canvas import Axes, File

__all__ = ["classes", "distribution", "model", "sparsity", "transient"]


def transient(
    result: Result, *, log: bool = False, title: str = "", ax: Axes = None, file: File = None
) -> Axes:
    """An answer at a sequence of times: a reward, a probability or a distribution.

    Of a distribution it shows the likeliest states, and the rest together; a marginal with many
    values becomes a map. ``log`` makes the scale of the values logarithmic.
    """
    _require_result(result)
    if result.times is None:
        raise ModelError(
            "This result is for one time or none. Ask with a list of times, "
            "or draw it with plot.distribution."
        )
    with canvas.panels(1, ax, file) as (ax,):
        lines.draw_over_time(ax, result, title, log=log)
    return ax


def distribution(
    result: Result, *, log: bool = False, title: str = "", ax: Axes = None, file: File = None
) -> Axes:
    """A distribution, a marginal of one or two variables, or an answer from all states."""
    _require_result(result)
    if result.times is not None or np.ndim(result.value) != 1:
        fix = "Ask for a distribution." if result.times is None else "Use plot.transient."
        raise ModelError(f"This result is not one value for each state. {fix}")
    with canvas.panels(1, ax, file) as (ax,):
        laws.draw_law(ax, result, title, log=log)
    return ax


def sparsity(chain: Chain, *, title: str = "", ax: Axes = None, file: File = None) -> Axes:
    """Where the transitions between different states are in the chain's matrix."""
    require_chain(chain)
    with canvas.panels(1, ax, file) as (ax,):
        pattern.draw_pattern(ax, chain, title)
    return ax


def classes(chain: Chain, *, title: str = "", ax: Axes = None, file: File = None) -> Axes:
    """The graph of communicating classes, flowing from left to right. Many are merged by depth."""
    require_chain(chain)
    with canvas.panels(1, ax, file) as (ax,):
        class_graph.draw_classes(ax, chain, title)
    return ax


def model(subject: Any, *, title: str = "", file: File = None) -> list[Axes]:
    """The curves of a model from ``sparsemc.reliability``, a panel each, the optimum marked."""
    if not hasattr(subject, "_curves"):
        raise ModelError(
            f"A {type(subject).__name__} has no curves. Give a model from sparsemc.reliability."
        )
    canvas.require_matplotlib()
    curves = subject._curves()
    with canvas.panels(len(curves), None, file, title) as axes:
        for ax, panel in zip(axes, curves, strict=True):
            lines.draw_curves(ax, panel)
    return axes


def _require_result(result: object) -> None:
    if not isinstance(result, Result):
        raise ModelError(f"result is a {type(result).__name__}. Give the Result of a question.")
