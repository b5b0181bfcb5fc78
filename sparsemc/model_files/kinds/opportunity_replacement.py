"""``kind = "opportunity-replacement"``: block replacement at random opportunities."""

from __future__ import annotations

import math
from functools import partial
from typing import NoReturn

from sparsemc.core.result import Result, revised
from sparsemc.errors import ModelError
from sparsemc.model_files.arrays import points
from sparsemc.model_files.description import Answer, Description, Options, Qualified, Solve, choice
from sparsemc.model_files.kinds.measures import Measure, any_times, asks, demanded, estimated
from sparsemc.model_files.laws import read_law
from sparsemc.model_files.table import Table
from sparsemc.reliability import OpportunityReplacement
from sparsemc.reliability.opportunity.model import RENEWALS


def read(table: Table) -> Description:
    parts = table.tables("components") if "components" in table else [table]
    lives = [read_law(part, "lifetime", general=True) for part in parts]
    costs = [part.number("failure_cost", least=0) for part in parts]
    gaps = read_law(table, "opportunities", general=True) if "opportunities" in table else None
    preventive = table.number("preventive_cost", least=0)
    renewal = table.text("renewal", "exact", choices=RENEWALS)
    with table.blame():
        model = OpportunityReplacement(lives, gaps, preventive, costs, renewal)
    component = {"component": partial(Table.integer, least=0, most=len(parts) - 1)}
    measures = {
        "marginal_cost": Measure({"t": any_times}),
        "renewal_function": Measure({"t": points}, component),
        "renewal_density": Measure({"t": points}, component),
        "look_ahead": Measure({"threshold": Table.number}, method="look_ahead_cost", shown=_rule),
        "worthwhile_below": Measure(),
    }
    own = _optimize, _cost_rate, _forward_recurrence, _simulate
    questions = asks(measures, lambda: model) | {a.__name__[1:]: partial(a, model) for a in own}
    return Description(_no_chain, questions, curves=model._curves)


def _no_chain() -> NoReturn:
    raise ModelError("This kind of model is no single chain. Ask its own questions with `solve`.")


def _method(options: Options) -> str:
    return "exact" if options.method == "auto" else options.method


def _optimize(model: OpportunityReplacement, question: Table) -> Solve:
    cycles, seed = question.integer("cycles", 10_000, least=1), question.integer("seed", 0, least=0)

    def solve(options: Options) -> Answer:
        best = model.optimize(_method(options), cycles=cycles, seed=seed)
        cost = model.cost_rate(best.policy, rtol=demanded(options))
        policy = {"limit": best.policy, "saving over running to failure": best.saving}
        if "approximate_cost" in best.stats:
            policy["cost by the approximation"] = best.stats["approximate_cost"]
        return choice(revised(cost, proved=best.proved), best.stats["method"], policy)

    return solve


def _cost_rate(model: OpportunityReplacement, question: Table) -> Solve:
    limit = points(question, "limit", infinite=True)

    def solve(options: Options) -> Answer:
        method = _method(options)
        cost = model.cost_rate(limit, method=method, rtol=demanded(options))
        return cost if method == "exact" else Qualified(cost, f"by the {method} approximation")

    return solve


def _rule(cost: Result) -> Answer:
    """The cost of looking ahead, with the times at which that rule replaces."""
    intervals = cost.stats["intervals"]
    policy = {"limit": intervals[0][0] if intervals else math.inf}
    if intervals and intervals[0][1] < math.inf:
        policy["replaces only"] = ", ".join(
            f"from {start:.6g} " + (f"to {end:.6g}" if end < math.inf else "on")
            for start, end in intervals
        )
    if intervals and cost.stats["may_never"]:
        policy["in the long run"] = "a cycle misses these times, and then runs to failure"
    return choice(cost, cost.method, policy)


def _forward_recurrence(model: OpportunityReplacement, question: Table) -> Solve:
    t = question.number("t", least=0, infinite=True)
    z = points(question, "z") if "z" in question else None

    def solve(_: Options) -> Answer:
        wait = model.forward_recurrence(t)
        return {"mean": wait.mean()} | ({} if z is None else {"cdf": wait.cdf(z)})

    return solve


def _simulate(model: OpportunityReplacement, question: Table) -> Solve:
    limit, cycles = question.number("limit", least=0), question.integer("cycles", 10_000, least=1)
    seed = question.integer("seed", 0, least=0)
    return lambda _: estimated(model.simulate(limit, cycles=cycles, seed=seed))
