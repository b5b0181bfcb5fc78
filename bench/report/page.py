"""The text of the report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from bench.report import cells, tables
from bench.report.rows import FORCED, WRONG, Comparison, Results, by_size

#: The heading of each suite and what its rows mean. Other suites follow, under their own names.
SUITES = {
    "questions": ("Structure", ""),
    "scale": (
        "Memory, growth and rare events",
        "A chain file is loaded, and a long-run reward solved, in a new process. Rare events are "
        "asked with `rtol=1e-6, atol=0`, and their errors are against closed forms.",
    ),
    "waiting": ("Start-up, compilation and Ctrl-C", ""),
    "kernels": ("Kernels", "Bandwidth counts the bytes of plain CSR, which the kernels pack."),
    "building": ("Building chains", ""),
    "reading": ("Reading files", ""),
    "operators": ("Matrix-free chains", ""),
    "simulation": ("Simulation", ""),
    "phase_type": ("Phase-type laws", ""),
    "shock_models": ("Shock models", ""),
    "maintenance": ("Maintenance models", ""),
    "distributed": ("Several processes", ""),
}

_INTRODUCTION = """\
# Benchmark report

A ratio is a peer's time over sparsemc's, so above 1 sparsemc is faster. For another way to run
sparsemc, it is the first way's time over its own. Losses are **bold**. A `>` marks a peer that was
stopped at its cap, and a ratio or mean that is therefore too low."""

_METHOD = f"""\
docs/performance.md says how each tool is timed.

- "Error" is the relative distance, in the 1-norm, to a proved answer of sparsemc at `rtol=1e-11`.
  `<` marks an error too small for that reference to resolve. "Bound" is the relative error that
  sparsemc reports.
- A peer that fails, or is off by more than {WRONG:g}, counts as wrong and has no ratio."""


def compose(results: Results, chart: str) -> str:
    asked = results.questions
    parts = [
        _INTRODUCTION,
        *_failures(results.cases),
        *_section("## Against the peers", tables.headline(asked)),
        chart and f"![Each peer's time over sparsemc's, case by case]({chart})",
        *_section("## Where sparsemc loses", tables.losses(results.cases)),
        "## Method and hardware",
        *dict.fromkeys(map(_machine, results.runs)),
        _METHOD,
        *_questions(asked),
        *_suites([case for case in results.cases if case not in asked]),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _section(heading: str, table: str, text: str = "") -> list[str]:
    return [heading, text, table] if table else []


def _failures(cases: list[Comparison]) -> list[str]:
    failed = [
        f"- {case.name} ({tool})"
        for case in cases
        for tool, row in case.tools.items()
        if row.get("check_failed")
    ]
    return _section("**These benchmarks failed their checks:**", "\n".join(failed))


def _machine(run: dict[str, Any]) -> str:
    info = run["machine_info"]
    cpu, packages = info["cpu"], ", ".join(map(" ".join, info["packages"].items()))
    vectors = " with AVX-512" * ("avx512f" in cpu.get("flags", ()))
    return (
        f"Measured on {run['datetime'][:10]}: {cpu.get('brand_raw', info['machine'])}{vectors}, "
        f"{cpu['count']} cores, {info['memory'] / 2**30:.0f} GiB, {info['system']}, "
        f"Python {info['python_version']}.\nPackages: {packages}."
    )


def _questions(cases: list[Comparison]) -> Iterator[str]:
    for size, group in by_size(cases).items():
        rest = [case for case in group if tables.SCIPY_EXPONENTIAL not in case.tools]
        text = "A peer's cell holds its time, its ratio and its error."
        yield from _section(f"## Questions: {size}", tables.questions(rest), text)
    text = "`transient` proves its default `rtol`. No tolerance means double precision."
    yield from _section("## Transient laws against SciPy", tables.exponentials(cases), text)
    if forced := [case for case in cases if any(t.startswith(FORCED) for t in case.tools)]:
        overheads = [tables.auto_overhead(case) for case in forced]
        within = sum(overhead <= tables.AUTO_ALLOWANCE for overhead in overheads)
        yield "## `auto` against the forced methods"
        yield (
            "Each method is forced on each case, and stopped once it cannot beat `auto`. One "
            "that does\nthen takes five turns with `auto`, and the least time of each stands. On "
            f"{within} of {len(forced)} cases\n`auto` takes at most {tables.AUTO_ALLOWANCE} times "
            f"as long as the best one, and at worst {cells.digits(max(overheads))} times."
        )
        yield tables.auto_misses(forced)


def _suites(cases: list[Comparison]) -> Iterator[str]:
    for suite in dict.fromkeys([*SUITES, *(case.suite for case in cases)]):
        heading, text = SUITES.get(suite, (suite.replace("_", " ").capitalize(), ""))
        group = [case for case in cases if case.suite == suite]
        yield from _section(f"## {heading}", tables.general(group), text)
        yield tables.growth(group)
