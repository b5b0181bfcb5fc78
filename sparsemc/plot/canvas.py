"""The look that all pictures share, and the making and saving of figures.

Each axes is styled by itself, so the user's matplotlib settings are never changed.
"""

from __future__ import annotations

import contextlib
import io
import math
import os
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core import extras
from sparsemc.core.display.digits import printable
from sparsemc.errors import ModelError
from sparsemc.formats.io.atomic import atomic_write

Axes: TypeAlias = Any
File: TypeAlias = str | os.PathLike[str] | None

SUFFIXES = (".png", ".svg", ".pdf")
#: Okabe and Ito's colours, which stay distinct for the colour-blind, less their faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, MUTED, FAINT = "#222222", "#777777", "#E4E4E4"
SMALL_TEXT = 8.5

_PANEL_INCHES = (6.0, 4.0)
_DPI = 150
_TITLE_WIDTH = 56


def require_matplotlib() -> None:
    extras.require("matplotlib", "Drawing")


@contextlib.contextmanager
def panels(count: int, ax: Axes | None, file: File, title: str = "") -> Iterator[list[Axes]]:
    """``[ax]``, or else the axes of a new figure. The figure is saved if there is a ``file``."""
    require_matplotlib()
    if file is not None and Path(file).suffix.lower() not in SUFFIXES:
        raise ModelError(f"The name {file} tells no format. End it in {', '.join(SUFFIXES)}.")
    axes = [ax] if ax is not None else new_axes(count, title, on_screen=file is None)
    yield axes
    if file is not None:
        save(axes[0], file)


def save(ax: Axes, file: str | os.PathLike[str]) -> None:
    """Write the whole figure that holds ``ax``."""
    picture = render(ax, Path(file).suffix[1:].lower())
    with atomic_write(file) as stream:
        stream.write(picture)


def render(ax: Axes, format: str) -> bytes:
    """The whole figure that holds ``ax``, as the content of a file."""
    picture = io.BytesIO()
    ax.figure.figure.savefig(picture, format=format, dpi=_DPI)
    return picture.getvalue()


def new_axes(count: int, title: str, *, on_screen: bool) -> list[Axes]:
    if on_screen:
        from matplotlib.pyplot import figure as make
    else:  # It needs no display, and pyplot does not keep it alive.
        from matplotlib.figure import Figure as make
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    size = (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1])
    figure = make(figsize=size, layout="constrained", facecolor="white")
    if title:
        figure.suptitle(plain(title, columns * _TITLE_WIDTH), color=INK, fontweight="bold")
    return [figure.add_subplot(rows, columns, k + 1, facecolor="white") for k in range(count)]


def plain(name: object, most: int = 40) -> str:
    """A user's name as text that matplotlib will not read as a formula."""
    return printable(name, most).replace("$", r"\$")


def dress(ax: Axes, title: str, x_label: str, y_label: str, *, grid: str | None = "y") -> None:
    lines = textwrap.wrap(printable(title, 2 * _TITLE_WIDTH), _TITLE_WIDTH)
    ax.set_title(
        "\n".join(plain(line, _TITLE_WIDTH) for line in lines), loc="left", color=INK, fontsize=11
    )
    ax.set_xlabel(plain(x_label, 70), color=INK)
    ax.set_ylabel(plain(y_label, 50), color=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_color(MUTED)
    ax.tick_params(which="both", color=MUTED, labelcolor=INK, labelsize=SMALL_TEXT)
    ax.set_axisbelow(True)
    if grid is not None:
        ax.grid(True, axis=grid, color=FAINT, linewidth=0.7)


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[object], **place: Any) -> None:
    # Matplotlib drops an entry whose text starts with an underscore.
    texts = [f" {text}" if text.startswith("_") else text for text in (plain(n, 60) for n in names)]
    look = {"fontsize": SMALL_TEXT, "labelcolor": INK, "facecolor": "white", "edgecolor": "none"}
    ax.legend(handles, texts, **look, **place)


def whole_ticks(axis: Any) -> None:
    """Put the ticks of an axis of counts on whole numbers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def shades(low: float = 0.0) -> Any:
    """A scale from pale to dark blue, without its palest share ``low``."""
    from matplotlib import colormaps, colors

    return colors.ListedColormap(colormaps["Blues"](np.linspace(low, 1, 256)))


def colour_bar(ax: Axes, image: Any, label: str, *, clipped: bool = False) -> None:
    place = ax.inset_axes((1.03, 0, 0.035, 1))
    bar = ax.figure.colorbar(image, cax=place, extend="max" if clipped else "neither")
    bar.set_label(plain(label), color=INK)
    bar.outline.set_visible(False)
    bar.ax.tick_params(which="both", color=MUTED, labelcolor=INK, labelsize=SMALL_TEXT)
