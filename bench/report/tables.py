"""The tables of the report."""

from __future__ import annotations

import itertools
import statistics

from bench.report import cells
from bench.report.rows import EXPONENTIALS, FORCED, OURS, Comparison, by_size

SCIPY_EXPONENTIAL = "SciPy expm_multiply"
#: ``auto`` should take at most this many times as long as the best forced method.
AUTO_ALLOWANCE = 1.5


def peers_in(cases: list[Comparison]) -> list[str]:
    names = {peer for case in cases for peer in case.peers}
    return sorted(names, key=lambda name: (not name.startswith("Storm"), "Quant" in name, name))


def headline(cases: list[Comparison]) -> str:
    lines = []
    for size, group in by_size(cases).items():
        for peer in peers_in(group):
            if peer == SCIPY_EXPONENTIAL:
                lines.append(_summary(size, f"{peer}, against `transient`", group, peer, OURS))
                for tool in EXPONENTIALS:
                    lines.append(_summary(size, f"{peer}, against {_own(tool)}", group, peer, tool))
            else:
                lines.append(_summary(size, peer, group, peer, OURS))
    header = ["Chains", "Peer", "Geometric mean", "Least", "Cases", "Lost", "Capped", "Peer wrong"]
    return cells.table(header, filter(None, lines))


def _own(tool: str) -> str:
    return tool.replace("sparsemc expm_multiply", "`expm_multiply`")


def _summary(size: str, label: str, cases: list[Comparison], peer: str, ours: str) -> list[str]:
    asked = [case for case in cases if peer in case.tools]
    found = [
        (ratio, bool(case.tools[peer].get("capped")))
        for case in asked
        if (ratio := case.ratio(peer, ours))
    ]
    if not found:
        return []
    capped = sum(stopped for _, stopped in found)
    mean = statistics.geometric_mean(ratio for ratio, _ in found)
    lost = sum(ratio < 1 and not stopped for ratio, stopped in found)
    wrong = sum(not case.ratio(peer, peer) for case in asked)
    counts = map(str, (len(found), lost, capped, wrong))
    return [size, label, cells.ratio(mean, capped > 0), cells.ratio(*min(found)), *counts]


def losses(cases: list[Comparison]) -> str:
    """Each case on which a peer is faster, with the fastest one."""
    lines = []
    for case in cases:
        done = [p for p in case.peers if case.ratio(p) and not case.tools[p].get("capped")]
        peer = min(done, key=lambda name: case.tools[name]["seconds"], default=None)
        if peer and (ratio := case.ratio(peer) or 1) < 1:
            times = cells.time(case.tools[OURS]), peer, cells.time(case.tools[peer])
            lines.append([case.name, _states(case), *times, cells.ratio(ratio)])
    return cells.table(["Case", "States", "sparsemc", "Fastest peer", "Its time", "Ratio"], lines)


def _states(case: Comparison) -> str:
    return f"{case.states:,}" if case.states else ""


def questions(cases: list[Comparison]) -> str:
    """One line a case. A peer's cell has its time, its ratio and its real error."""
    peers, lines = peers_in(cases), []
    for case in cases:
        ours = case.tools[OURS]
        own = [cells.time(ours), ours.get("method", ""), cells.error(ours), cells.bound(ours)]
        others = [_peer(case, peer) for peer in peers]
        lines.append([ours["model"], _states(case), ours["question"], *own, *others])
    header = ["Chain", "States", "Question", "sparsemc", "Method", "Error", "Bound", *peers]
    return cells.table(header, lines)


def _peer(case: Comparison, peer: str) -> str:
    if not (row := case.tools.get(peer)):
        return ""
    ratio = cells.ratio(case.ratio(peer), bool(row.get("capped")))
    return ", ".join(filter(None, [cells.time(row), ratio, cells.error(row)]))


def exponentials(cases: list[Comparison]) -> str:
    lines = []
    for case in cases:
        if theirs := case.tools.get(SCIPY_EXPONENTIAL):
            ours = case.tools[OURS]
            line = [ours["model"], _states(case), ours["question"].partition("=")[2]]
            line += [cells.time(theirs), cells.error(theirs)]
            for tool in (OURS, *EXPONENTIALS):
                row, ratio = case.tools.get(tool), case.ratio(SCIPY_EXPONENTIAL, tool)
                line += [cells.time(row), cells.error(row)] if row else ["", ""]
                line.append(cells.ratio(ratio, bool(theirs.get("capped"))))
            lines.append(line)
    header = ["Chain", "States", "Horizon", "SciPy", "Error", "`transient`", "Error", "Ratio"]
    header += [name for tool in EXPONENTIALS for name in (_own(tool), "Error", "Ratio")]
    return cells.table(header, lines)


def auto_overhead(case: Comparison) -> float:
    """The time of ``auto`` over that of the best forced method, and at least 1."""
    return max(case.overhead(best), 1.0) if (best := case.best_forced) else 1.0


def auto_misses(cases: list[Comparison]) -> str:
    lines = []
    for case in cases:
        if (best := case.best_forced) and auto_overhead(case) > AUTO_ALLOWANCE:
            ours = case.auto_beside(best)
            line = [case.name, _states(case), ours["method"], cells.time(ours)]
            line += [best.removeprefix(FORCED), cells.time(case.tools[best])]
            lines.append([*line, f"**{auto_overhead(case):.1f}×**"])
    header = ["Case", "States", "`auto` chose", "Time", "Best forced", "Time", "`auto` takes"]
    return cells.table(header, lines)


def growth(cases: list[Comparison]) -> str:
    """The factor by which each figure grows from one size of a family to the next."""
    rows = [row for case in cases for row in case.tools.values() if "family" in row]
    rows.sort(key=lambda row: (row["family"], row["states"]))
    lines = [
        [a["family"], f"{a['states']:,} to {b['states']:,}"]
        + [f"{b[key] / a[key]:.1f}×" for key in ("states", "seconds", "own_bytes")]
        for a, b in itertools.pairwise(rows)
        if a["family"] == b["family"]
    ]
    return cells.table(["Family", "From, to", "States", "Time", "Memory beyond the imports"], lines)


def general(cases: list[Comparison]) -> str:
    """One line for each tool of each case."""
    compared, lines = any(list(case.tools) != [OURS] for case in cases), []
    for case in cases:
        ours = next((tool for tool in case.tools if tool.startswith(OURS)), OURS)
        for number, (tool, row) in enumerate(case.tools.items()):
            if tool.startswith(OURS):  # Another way to run sparsemc, which cannot be a loss.
                shown = cells.ratio(None if tool == ours else case.ratio(ours, tool)).strip("*")
            else:
                shown = cells.ratio(case.ratio(tool, ours), bool(row.get("capped")))
            line = ["", ""] if number else [case.name, _states(case)]
            line += [tool * compared, cells.time(row), shown]
            line += [cells.error(row), cells.bound(row), row.get("method", "")]
            lines.append([*line, cells.size(row.get("peak_bytes")), row.get("remark", "")])
    header = ["Case", "States", "Tool", "Time", "Ratio", "Error", "Bound", "Method"]
    return cells.table([*header, "Peak memory", "Remark"], lines)
