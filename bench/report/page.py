"""The text of the performance page."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from bench.report import cells, tables
from bench.report.rows import FORCED, WRONG, Comparison, Results, by_size

BEGIN, END = "<!-- kept: begin -->", "<!-- kept: end -->"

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
# Performance

`make bench` writes this page. A ratio is a peer's time over sparsemc's, so above 1 sparsemc is
faster. Losses are **bold**. A `>` marks a peer that was stopped at its cap, and a ratio or mean
that is therefore too low."""

_METHOD = f"""\
- Each tool answers a question in a fork of one warm process, on a chain that is already in memory.
  sparsemc gets a new copy each time, so its set-up counts. A call under 0.3 s is repeated, and its
  least time stands. Longer ones run once, so a ratio near 1 can fall either way.
- A law is asked at the default `rtol=1e-8`, and a number at `rtol=1e-6`, which is Storm's
  precision. SciPy's `expm_multiply` has no tolerance and works to double precision; sparsemc's is
  shown at both. `eigs` works to 1e-10.
- sparsemc uses all cores, and the peers run as they come, mostly on one. Storm reads the same
  chain from a UMB file. Its fast mode gives no guarantee. QuantEcon makes the matrix dense, and is
  asked only on small chains.
- "Error" is the relative distance, in the 1-norm, to a proved answer of sparsemc at `rtol=1e-11`.
  Storm's sound mode, SciPy's `expm_multiply` and QuantEcon must agree with that reference wherever
  they finish. `<` marks an error too small for the reference to resolve. "Bound" is the relative
  error that sparsemc reports.
- A peer's cap is at least twice sparsemc's time, so it never hides a loss. Storm's fast mode and
  SciPy's `expm_multiply` get five times the cap of the others.
- A peer that fails, or is off by more than {WRONG:g}, counts as wrong and has no ratio."""

_RUNNING = """\
## Running the suite

```sh
make bench                     # the suite, then this page
make bench BENCH="--large"     # with the cases that take minutes or gigabytes
pytest bench/test_questions.py -k small --benchmark-json small.json
python -m bench.report build/bench.json small.json     # a later file's cases replace others
```

| Option | Meaning |
|---|---|
| `--cap SECONDS` | when a peer is stopped: by default 4 |
| `--prism-models FOLDER` | adds the folder's PRISM models, which needs stormpy |
| `--prism-cases FILE` | their questions, by default `cases.json` in that folder |

The questions are a JSON list. `call` names a [question](questions.md), `reward` a reward structure
of the model, and `t` a time or deadline. `target` is a PRISM expression; a question about a reward
that names none takes the indicator of `target`. Without a list, each model is asked for its
stationary law.

```json
[
  {"model": "tandem.prism", "constants": "c=255",
   "call": "long_run_reward", "reward": "customers"},
  {"model": "tandem.prism", "constants": "c=255",
   "call": "hitting_probability", "target": "sc=c", "t": 0.2}
]
```

Storm's builder is timed on the folder's `kanban.prism`, `tandem.prism` and `cluster.prism`, which
should be those of the [Quantitative Verification Benchmark Set](https://qcomp.org/benchmarks/).
The report keeps what stands between the two `kept` comments in this page's source."""


def kept_section(old_page: str) -> str:
    """The part of the page that is not generated, with its markers."""
    if BEGIN not in old_page and END not in old_page:
        return f"{BEGIN}\n{END}"
    start, stop = old_page.find(BEGIN), old_page.rfind(END)
    if not 0 <= start < stop:
        raise ValueError(f"The page needs {BEGIN} and then {END}. Restore the missing marker.")
    return old_page[start : stop + len(END)]


def compose(results: Results, kept: str, chart: str) -> str:
    asked = results.questions
    parts = [
        _INTRODUCTION,
        *_failures(results.cases),
        *_section("## Against the peers", tables.headline(asked)),
        chart and f"![Each peer's time over sparsemc's, case by case]({chart})",
        kept,
        *_section("## Where sparsemc loses", tables.losses(results.cases)),
        "## Method and hardware",
        *dict.fromkeys(map(_machine, results.runs)),
        _METHOD,
        *_questions(asked),
        *_suites([case for case in results.cases if case not in asked]),
        _RUNNING,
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
