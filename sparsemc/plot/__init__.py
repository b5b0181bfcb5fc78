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
    """Draw an answer at a sequence of times: a reward, a probability or a distribution.

    Of a distribution it shows the likeliest states, and the rest together; a marginal with many
    values becomes a map.

    Parameters
    ----------
    result : Result
        The answer to a question with a list of times.
    log : bool, optional
        Use a logarithmic scale, which leaves out values below their error.
    title : str, optional
        Plain text above the picture.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    file : str or path, optional
        Where to save the figure, as .png, .svg or .pdf.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC([[-1, 1], [3, -3]])
    >>> transient(smc.transient(chain, [0, 1, 2])).get_xlabel()
    'time'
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
    """Draw a distribution, a marginal of one or two variables, or an answer from all states.

    Parameters
    ----------
    result : Result
        An answer with one value for each state.
    log : bool, optional
        Use a logarithmic scale, which leaves out values below their error.
    title : str, optional
        Plain text above the picture.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    file : str or path, optional
        Where to save the figure, as .png, .svg or .pdf.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC([[-1, 1], [3, -3]])
    >>> distribution(smc.stationary(chain)).get_ylabel()
    'probability'
    """
    _require_result(result)
    if result.times is not None or np.ndim(result.value) != 1:
        fix = "Ask for a distribution." if result.times is None else "Use plot.transient."
        raise ModelError(f"This result is not one value for each state. {fix}")
    with canvas.panels(1, ax, file) as (ax,):
        laws.draw_law(ax, result, title, log=log)
    return ax


def sparsity(chain: Chain, *, title: str = "", ax: Axes = None, file: File = None) -> Axes:
    """Draw where the transitions between different states are in the chain's matrix.

    Parameters
    ----------
    chain : CTMC or DTMC
        The chain. A matrix-free one is assembled.
    title : str, optional
        Plain text above the picture.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    file : str or path, optional
        Where to save the figure, as .png, .svg or .pdf.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC([[-1, 1], [3, -3]])
    >>> sparsity(chain).get_title('left')
    '2 transitions between 2 states'
    """
    require_chain(chain)
    with canvas.panels(1, ax, file) as (ax,):
        pattern.draw_pattern(ax, chain, title)
    return ax


def classes(chain: Chain, *, title: str = "", ax: Axes = None, file: File = None) -> Axes:
    """Draw the graph of communicating classes, from left to right. Many are merged by depth.

    Parameters
    ----------
    chain : CTMC or DTMC
        The chain. A matrix-free one is assembled.
    title : str, optional
        Plain text above the picture.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default it is a new figure.
    file : str or path, optional
        Where to save the figure, as .png, .svg or .pdf.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC([[-1, 1], [3, -3]])
    >>> classes(chain).get_title('left')
    'Communicating classes: 1, of which 1 closed'
    """
    require_chain(chain)
    with canvas.panels(1, ax, file) as (ax,):
        class_graph.draw_classes(ax, chain, title)
    return ax


def model(subject: Any, *, title: str = "", file: File = None) -> list[Axes]:
    """Draw the curves of a reliability model, a panel each, with the optimum marked.

    Parameters
    ----------
    subject : object
        A model or a policy from ``sparsemc.reliability``.
    title : str, optional
        Plain text above the picture.
    file : str or path, optional
        Where to save the figure, as .png, .svg or .pdf.

    Returns
    -------
    list of matplotlib.axes.Axes
        The panels.

    Examples
    --------
    >>> from sparsemc.reliability import RepairableSystem
    >>> len(model(RepairableSystem([[-1]], [[1]], [[(0, 2)]], income=5)))
    3
    """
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
