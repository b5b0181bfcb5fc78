"""The graph of communicating classes, however many there are."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import Chain, parts_of
from sparsemc.core.display.digits import printable
from sparsemc.kernels.graphs.depth import depths
from sparsemc.plot import canvas
from sparsemc.plot.canvas import COLOURS, Axes
from sparsemc.queries.structure import classify

#: The nodes that fit across and down a panel with their captions.
_COLUMNS, _ROWS = 7, 6
_CAPTION_WIDTH = 12
#: The diameters in points of a node of one state and of the largest node.
_DIAMETERS = (11, 22)
#: About the size of a panel, and the room that an arrow leaves round a node's centre, in points.
_PANEL_POINTS, _CLEARANCE = np.array([400.0, 240.0]), 16.0
_BENDS = (0.0, 0.12, -0.12, 0.25, -0.25, 0.4, -0.4)


@dataclass(frozen=True)
class _Graph:
    """Nodes that each stand for one class or more, and the arrows between them."""

    arrows: sp.csr_array
    closed: Any
    states: Any
    classes: Any

    def merged(self, node_of: Any) -> _Graph:
        size = int(node_of.max()) + 1
        closed = np.bincount(node_of, self.closed, size) > 0
        states, classes = (np.bincount(node_of, x).astype(int) for x in (self.states, self.classes))
        sources, targets = (node_of[ends] for ends in self.arrows.nonzero())
        arrows = np.zeros((size, size), bool)
        arrows[sources, targets] = sources != targets
        return _Graph(sp.csr_array(arrows), closed, states, classes)


def draw_classes(ax: Axes, chain: Chain, title: str = "") -> None:
    found = classify(chain)
    count, class_of, arrows = len(found.classes), found.class_of, found._links
    graph = _Graph(arrows, found._closed, found._sizes, np.ones(count, int))
    title = title or f"Communicating classes: {count:,}, of which {graph.closed.sum():,} closed"
    depth, x_label = _depths(arrows), ""
    if depth.max() < _COLUMNS and np.bincount(depth).max() <= _ROWS:
        places = _in_layers(graph, depth)
    else:
        node_of, places = _in_bands(graph, depth)
        graph, class_of = graph.merged(node_of), node_of[class_of]
        x_label = f"merged by depth, from 0 to {depth.max():,}"
    captions = [_caption(chain, graph, class_of, node) for node in range(len(places))]
    _draw(ax, graph, places, captions)
    canvas.dress(ax, title, x_label, "", grid=None)
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[])


def _depths(arrows: sp.csr_array) -> Any:
    size = arrows.shape[0]
    indptr, indices = arrows.indptr.astype(np.uint32), arrows.indices.astype(np.uint32)
    waiting = np.bincount(indices, minlength=size).astype(np.uint32)
    depth = np.zeros(size, np.uint32)
    depths(indptr, indices, waiting, np.empty(size, np.uint32), depth)
    return depth.astype(int)


def _in_layers(graph: _Graph, depth: Any) -> Any:
    """A place for each class, to the right of all that lead to it."""
    places, before = np.zeros((depth.size, 2)), graph.arrows.toarray()
    for x in range(depth.max() + 1):
        layer = np.flatnonzero(depth == x)
        # Each goes near the mean height of those that lead to it, which saves crossings.
        heights = places[:, 1] @ before[:, layer] / np.maximum(before[:, layer].sum(axis=0), 1)
        places[layer[np.argsort(heights)]] = [
            (x, y - (layer.size - 1) / 2) for y in range(layer.size)
        ]
    return places


def _in_bands(graph: _Graph, depth: Any) -> tuple[Any, Any]:
    """The node of each class and the nodes' places: transient ones above, closed ones below."""
    span = depth.max() + 1
    column = depth * min(span, _COLUMNS) // span
    cells, node_of = np.unique(2 * column + graph.closed, return_inverse=True)
    return node_of, np.column_stack([cells // 2, -(cells % 2)]).astype(float)


def _caption(chain: Chain, graph: _Graph, node_of: Any, node: int) -> str:
    states, classes = graph.states[node], graph.classes[node]
    if classes > 1:
        return f"{classes:,}\nclasses" + f"\n{states:,}\nstates" * bool(states > classes)
    if states > 1:
        return f"{states:,} states"
    state = int(np.argmax(node_of == node))
    name = printable(parts_of(chain).state_space.namer()(state), 2 * _CAPTION_WIDTH)
    return "\n".join(map(canvas.plain, textwrap.wrap(name, _CAPTION_WIDTH)))


def _draw(ax: Axes, graph: _Graph, places: Any, captions: list[str]) -> None:
    low, high = places.min(axis=0), places.max(axis=0)
    corner = low - (0.5, 0.7)
    span = high - corner + np.array([0.5, 0.7 + 0.1 * (high[1] - low[1])])
    ax.set(xlim=(corner[0], corner[0] + span[0]), ylim=(corner[1], corner[1] + span[1]))
    diameters = np.interp(np.log(graph.states), (0, np.log(max(graph.states.max(), 2))), _DIAMETERS)
    _draw_arrows(ax, graph, places, diameters, _PANEL_POINTS / span)
    _draw_nodes(ax, graph, places, diameters)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
    look = {"ha": "center", "size": canvas.SMALL_TEXT, "color": canvas.INK, "bbox": backing}
    for place, diameter, caption in zip(places, diameters, captions, strict=True):
        side = 1 if place[1] == high[1] > low[1] else -1  # Few arrows pass above the top row.
        offset = {"xytext": (0, side * (diameter / 2 + 3)), "textcoords": "offset points"}
        ax.annotate(caption, place, va="bottom" if side > 0 else "top", **offset, **look)


def _draw_nodes(ax: Axes, graph: _Graph, places: Any, diameters: Any) -> None:
    handles, names = [], []
    for name, chosen, colour, shape in (
        ("transient", ~graph.closed, COLOURS[0], "o"),
        ("closed", graph.closed, COLOURS[1], "s"),
    ):
        if chosen.any():
            ax.scatter(*places[chosen].T, diameters[chosen] ** 2, colour, marker=shape, zorder=3)
            handles += ax.plot([], [], ls="", marker=shape, color=colour)
            names.append(name)
    canvas.legend(ax, handles, names, loc="upper right", ncols=2, borderaxespad=0)


def _draw_arrows(ax: Axes, graph: _Graph, places: Any, diameters: Any, scale: Any) -> None:
    for source, target in zip(*graph.arrows.nonzero(), strict=True):
        style = {
            "arrowstyle": "-|>",
            "color": canvas.MUTED,
            "lw": 0.9,
            "connectionstyle": f"arc3,rad={_bend(places * scale, source, target)}",
            "shrinkA": diameters[source] / 2 + 1,
            "shrinkB": diameters[target] / 2 + 1,
        }
        ax.annotate("", places[target], places[source], arrowprops=style, zorder=1)


def _bend(points: Any, source: int, target: int) -> float:
    """The least bend with which an arrow clears the other nodes, or else the best bend.

    Matplotlib's arc is the parabola ``start + s * step + 2 s (1 - s) * bend * normal``.
    """
    step, others = points[target] - points[source], np.delete(points, [source, target], axis=0)
    s = np.linspace(0, 1, 60)[:, None]

    def clearance(bend: float) -> float:
        arc = points[source] + s * step + 2 * s * (1 - s) * bend * np.array([step[1], -step[0]])
        return np.linalg.norm(arc[:, None] - others, axis=2).min(initial=_CLEARANCE)

    return max(_BENDS, key=clearance)
