"""Each peer's time over sparsemc's, case by case."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bench.report.rows import Comparison, by_size
from bench.report.tables import peers_in

#: Okabe and Ito's colours, which stay apart for colour-blind readers, each with its own shape.
_STYLES = list(
    zip(["#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#CC79A7", "#009E73"], "osD^vP", strict=True)
)
_INCHES_A_CASE = 0.26


def draw(cases: list[Comparison], path: Path) -> bool:
    """Save the chart, unless no case has a peer. Say whether it was saved."""
    cases = [case for case in cases if any(map(case.ratio, case.peers))]
    if not cases:
        return False
    groups, styles = by_size(cases), dict(zip(peers_in(cases), _STYLES, strict=False))
    figure = Figure(figsize=(10, 2 + _INCHES_A_CASE * len(cases)), layout="constrained")
    heights = [len(group) + 0.5 for group in groups.values()]
    panels = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (title, group) in zip(panels, groups.items(), strict=True):
        _panel(axes, title, group, styles)
    low, high = panels[0].get_xlim()
    for axes in panels:
        axes.axvspan(min(low, 0.5), 1, color="#D55E00", alpha=0.08, linewidth=0)
        axes.set_xlim(min(low, 0.5), high)
    panels[-1].set_xlabel("The peer's time over sparsemc's. In the shaded part sparsemc loses.")
    keys = [Line2D([], [], color=c, marker=m, ls="", label=p) for p, (c, m) in styles.items()]
    hollow = "hollow: capped, so the ratio is higher"
    keys.append(Line2D([], [], color="0.3", marker="o", mfc="none", ls="", label=hollow))
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
    return True


def _panel(axes: Any, title: str, cases: list[Comparison], styles: dict[str, Any]) -> None:
    for y, case in enumerate(cases):
        peers = [peer for peer in styles if case.ratio(peer)]
        for k, peer in enumerate(peers):
            (colour, marker), apart = styles[peer], 0.14 * (k - (len(peers) - 1) / 2)
            face = "none" if case.tools[peer].get("capped") else colour
            axes.plot(case.ratio(peer), y + apart, marker, color=colour, mfc=face, markersize=6)
    axes.set_yticks(range(len(cases)), [case.name for case in cases], fontsize=8.5)
    axes.set(xscale="log", ylim=(len(cases) - 0.3, -0.7))
    axes.set_title(title.capitalize(), loc="left", fontsize=11)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(labelbottom=True, left=False)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.grid(color="0.92")
    axes.spines[["top", "right", "left"]].set_visible(False)
