"""The measurements, grouped into the cases on which tools are compared."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

#: What a benchmark noted, with its ``seconds``.
Row = dict[str, Any]

OURS, FORCED = "sparsemc", "forced "
#: The rows of ``expm_multiply``, with the tolerance of each; ``None`` is double precision.
EXPONENTIALS = {"sparsemc expm_multiply at 1e-8": 1e-8, "sparsemc expm_multiply": None}
#: Chains count as large from here on.
LARGE = 100_000
#: An answer further off than this is wrong, and its time is compared with nothing.
WRONG = 1e-3


def has_time(row: Row) -> bool:
    """Whether the row's time is that of a right answer, or a cap on it."""
    return not (row.get("failure") or row.get("check_failed")) and row.get("error", 0) <= WRONG


@dataclass
class Comparison:
    """The rows of one case, by tool."""

    suite: str
    name: str
    tools: dict[str, Row]

    @property
    def states(self) -> int:
        return max(row.get("states", 0) for row in self.tools.values())

    @property
    def peers(self) -> list[str]:
        return [tool for tool in self.tools if not tool.startswith((OURS, FORCED))]

    def ratio(self, tool: str, ours: str = OURS) -> float | None:
        """The time of ``tool`` over ours, where both have one."""
        pair = [self.tools.get(name) for name in (tool, ours)]
        if not all(row and has_time(row) for row in pair):
            return None
        return self.tools[tool]["seconds"] / self.tools[ours]["seconds"]

    @property
    def best_forced(self) -> str | None:
        """The forced method that finished and did best against ``auto``."""
        done = [
            t for t, row in self.tools.items() if t.startswith(FORCED) and not row.get("capped")
        ]
        return max(filter(self.ratio, done), key=self.overhead, default=None)

    def auto_beside(self, forced: str) -> Row:
        """The row of ``auto``, with its time from its turns with ``forced``, if any."""
        ours = self.tools[OURS]
        return {**ours, "seconds": self.tools[forced].get("auto_seconds", ours["seconds"])}

    def overhead(self, forced: str) -> float:
        return self.auto_beside(forced)["seconds"] / self.tools[forced]["seconds"]


@dataclass(frozen=True)
class Results:
    cases: list[Comparison]
    #: What pytest-benchmark recorded of each run, beside its rows.
    runs: list[dict[str, Any]]

    @property
    def questions(self) -> list[Comparison]:
        return [case for case in self.cases if "question" in case.tools.get(OURS, {})]


def load(files: Sequence[Path]) -> Results:
    """Merge runs. One that times sparsemc on a case anew replaces the whole case."""
    cases: dict[tuple[str, str], Comparison] = {}
    runs = [_read(file) for file in files]
    for run in runs:
        found: dict[tuple[str, str], dict[str, Row]] = {}
        for benchmark in run.pop("benchmarks"):
            row = {"seconds": benchmark["stats"]["min"], **benchmark["extra_info"]}
            suite = Path(benchmark["fullname"].partition("::")[0]).stem.removeprefix("test_")
            found.setdefault((suite, row["case"]), {})[row["tool"]] = row
        for key, tools in found.items():
            earlier = cases[key].tools if key in cases and OURS not in tools else {}
            cases[key] = Comparison(*key, earlier | tools)
    return Results(list(cases.values()), runs)


def _read(file: Path) -> dict[str, Any]:
    try:
        run = json.loads(file.read_text(encoding="utf-8"))
    except ValueError:
        run = None
    if not (isinstance(run, dict) and run.get("benchmarks")):
        raise ValueError(f"{file} holds no benchmarks. Give a file from pytest --benchmark-json.")
    return run


def by_size(cases: list[Comparison]) -> dict[str, list[Comparison]]:
    """The cases on large chains and on small ones, where there are any."""
    groups = {
        f"{LARGE:,} states or more": [case for case in cases if case.states >= LARGE],
        "small chains": [case for case in cases if case.states < LARGE],
    }
    return {name: group for name, group in groups.items() if group}
