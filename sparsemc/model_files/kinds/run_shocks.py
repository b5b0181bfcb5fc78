"""``kind = "run-shocks"``: failure by runs of large shocks, with or without wear and repair."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from sparsemc.model_files.description import Answer, Ask, Description, Options, Solve, choice
from sparsemc.model_files.kinds.measures import (
    Measure,
    any_times,
    asks,
    from_1,
    of_life,
    one_reading,
)
from sparsemc.model_files.laws import read_law
from sparsemc.model_files.table import Table
from sparsemc.reliability import RunShocks, WearAndShocks

_MONEY = ("income", "repair_cost", "replacement_cost", "fixed_cost")
_CURVES = ("profit_rate", "availability", "cycle_length", "working_time", "repair_time", "failures")
_LAWS = ("operating_time", "total_operating_time", "total_repair_time")
_OF_SYSTEM = {
    **dict.fromkeys(_CURVES, Measure({"L": any_times, "N": from_1})),
    **dict.fromkeys(_LAWS, Measure({"n": from_1}, law=True)),
}


def read(table: Table) -> Description:
    runs = _runs(table)
    lives = _of_life(lambda: runs.lifetime, lambda: runs.count.mean())
    questions = asks({"fatal_shock": Measure(method="count", law=True)}, lambda: runs)
    if "wear" not in table:
        questions |= lives | dict.fromkeys([*_OF_SYSTEM, "optimize"], _needs_wear)
        return Description(lambda: runs.chain, questions, curves=runs._curves)
    system, most = _system(table, runs), table.integer("max_failures", least=1)
    questions |= {name: partial(_ask_life, system, name, ask) for name, ask in lives.items()}
    questions |= asks(_OF_SYSTEM, lambda: system) | {"optimize": partial(_ask_best, system, most)}
    return Description(lambda: system.chain(most), questions, curves=lambda: system._curves(most))


def _of_life(life: Callable[[], Any], shock_count: Callable[[], float]) -> dict[str, Ask]:
    return of_life(life) | {"shock_count": lambda _: lambda _: shock_count()}


def _ask_life(system: WearAndShocks, name: str, without_wear: Ask, question: Table) -> Solve:
    """A question on the life under shocks alone, or on a sub-cycle's under wear too."""
    if not question.flag("wear", "sub_cycle" in question):
        advice = (
            "For the life under wear too, ask with `wear = true`; `wear = false` confirms this."
        )
        advice *= "wear" not in question
        return one_reading(question, without_wear(question), "under shocks alone", advice)
    n = question.integer("sub_cycle", 1, least=1)
    ask = _of_life(lambda: system.operating_time(n), lambda: system.shock_count(n))[name]
    words = "under wear and shocks" + f" in sub-cycle {n}" * (n > 1)
    return one_reading(question, ask(question), words)


def _runs(table: Table) -> RunShocks:
    gap = read_law(table, "gap")
    k1, k2 = table.integer("k1", least=1), table.integer("k2", least=1)
    with table.blame():
        if "sizes" in table:
            sizes = read_law(table, "sizes", general=True)
            d1, d2 = table.number("d1"), table.number("d2", infinite=True)
            return RunShocks.from_sizes(gap, k1, k2, sizes, d1, d2)
        p1, p2 = (table.number(key, least=0, most=1) for key in ("p1", "p2"))
        return RunShocks(gap, k1, k2, p1, p2)


def _system(table: Table, runs: RunShocks) -> WearAndShocks:
    given: dict[str, Any] = {key: read_law(table, key) for key in ("wear", "repair", "replacement")}
    given |= {key: table.number(key, 1.0) for key in ("wear_ratio", "repair_ratio")}
    given |= {key: table.number(key, 0.0) for key in _MONEY}
    with table.blame():
        return WearAndShocks(runs, **given)


def _needs_wear(question: Table) -> Solve:
    raise question.error("ask", "This needs `wear`, `repair` and `replacement`. Add them.")


def _ask_best(system: WearAndShocks, most: int, question: Table) -> Solve:
    L = question.number("L", None, least=0, infinite=True)
    N = question.integer("N", None, least=1)
    if L is not None and N is not None:
        raise question.error(None, 'Fix `L` or `N`, not both; or ask for "profit_rate".')
    search: Callable[..., Any] = partial(system.optimize, most)
    if N is not None:
        search = partial(system.best_limit, N)
    elif L is not None:
        search = partial(system.best_failures, L, most)

    def solve(options: Options) -> Answer:
        best = search(**options.tolerances())
        decided = dict(zip("LN", best.policy, strict=True))
        return choice(best, "scan of all crossings", decided)

    return solve
