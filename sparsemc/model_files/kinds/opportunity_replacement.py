"""``kind = "opportunity-replacement"``: block replacement at random opportunities."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn

from sparsemc.core.request import RTOL
from sparsemc.errors import ModelError
from sparsemc.model_files.kinds.repairable_questions import estimated
from sparsemc.model_files.kinds.shock_questions import points
from sparsemc.model_files.laws import read_law
from sparsemc.model_files.model import Answer, Choice, Model, Options, Qualified, Solve
from sparsemc.model_files.table import Table
from sparsemc.reliability import OpportunityReplacement
from sparsemc.reliability.opportunity.model import RENEWALS


def read(table: Table) -> Model:
    parts = table.tables("components") if "components" in table else [table]
    lives = [read_law(part, "lifetime", general=True) for part in parts]
    costs = [part.number("failure_cost", least=0) for part in parts]
    gaps = read_law(table, "opportunities", general=True) if "opportunities" in table else None
    preventive, renewal = (
        table.number("preventive_cost", least=0),
        table.text("renewal", "exact", choices=RENEWALS),
    )
    with table.blame():
        model = OpportunityReplacement(lives, gaps, preventive, costs, renewal)
    own = _optimize, _cost_rate, _marginal_cost, _look_ahead, _forward_recurrence, _simulate
    questions = {ask.__name__[1:]: partial(ask, model) for ask in own}
    for name in ("renewal_function", "renewal_density"):
        questions[name] = partial(_renewal, getattr(model, name), len(parts))
    return Model(_no_chain, questions, curves=model._curves)


def _no_chain() -> NoReturn:
    raise ModelError("This kind of model is no single chain. Ask its own questions with `solve`.")


def _demanded(options: Options) -> float | None:
    """A tolerance that the user has changed. The default is not asked of the quadrature."""
    return None if options.rtol == RTOL else options.rtol


def _method(options: Options) -> str:
    return "exact" if options.method == "auto" else options.method


def _optimize(model: OpportunityReplacement, question: Table) -> Solve:
    cycles, seed = question.integer("cycles", 10_000, least=1), question.integer("seed", 0, least=0)

    def solve(options: Options) -> Answer:
        best = model.optimize(_method(options), cycles=cycles, seed=seed)
        cost = model.cost_rate(best.policy, rtol=_demanded(options))
        policy = {"limit": best.policy, "saving over running to failure": best.saving}
        if "approximate_cost" in best.stats:
            policy["cost by the approximation"] = best.stats["approximate_cost"]
        return Choice(cost.value, cost.error, best.proved, best.stats["method"], policy)

    return solve


def _cost_rate(model: OpportunityReplacement, question: Table) -> Solve:
    limit = points(question, "limit", infinite=True)

    def solve(options: Options) -> Answer:
        method = _method(options)
        cost = model.cost_rate(limit, method=method, rtol=_demanded(options))
        return cost if method == "exact" else Qualified(cost, f"by the {method} approximation")

    return solve


def _marginal_cost(model: OpportunityReplacement, question: Table) -> Solve:
    t = points(question, "t", infinite=True)
    return lambda options: model.marginal_cost(t, rtol=_demanded(options))


def _renewal(curve: Callable[..., Answer], components: int, question: Table) -> Solve:
    t, k = points(question, "t"), question.integer("component", 0, least=0, most=components - 1)
    return lambda options: curve(t, k, rtol=_demanded(options))


def _look_ahead(model: OpportunityReplacement, question: Table) -> Solve:
    threshold = question.number("threshold")

    def solve(options: Options) -> Answer:
        cost = model.look_ahead_cost(threshold, rtol=_demanded(options))
        intervals = cost.stats["intervals"]
        policy = {"limit": intervals[0][0] if intervals else math.inf}
        if intervals and intervals[0][1] < math.inf:
            policy["replaces only"] = ", ".join(
                f"from {start:.6g} " + (f"to {end:.6g}" if end < math.inf else "on")
                for start, end in intervals
            )
        if intervals and cost.stats["may_never"]:
            policy["in the long run"] = "a cycle misses these times, and then runs to failure"
        return Choice(cost.value, cost.error, cost.proved, cost.method, policy)

    return solve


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
