"""The methods of ``RepairableSystem.optimize``. Each finds a policy, and what is known of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.names import Names
from sparsemc.reliability.repairable.optimization import (
    admissibility,
    branching,
    certificate,
    enumeration,
    heuristics,
)
from sparsemc.reliability.repairable.optimization.groups import Group
from sparsemc.reliability.repairable.process import Process
from sparsemc.reliability.repairable.sampling import Histories
from sparsemc.simulation import estimates

#: What to do where there are too many policies, in the long run and over a horizon.
_USE_ITERATION = 'Use method="policy-iteration", which is exact and takes any number.'
_USE_SEARCH = 'Use method="local-search", or leave t out for method="policy-iteration".'


@dataclass(frozen=True)
class Found:
    """A policy, and a gain that none exceeds: as a theorem, and as far as the method can tell."""

    policy: Indices
    proved_bound: float = math.inf
    bound: float = -math.inf
    stats: dict[str, Any] = field(default_factory=dict)
    #: The policy's gain as the method found it, and a gain that it is proved to reach.
    value: float = math.nan
    floor: float = -math.inf


@dataclass(frozen=True)
class Optimizer:
    process: Process
    groups: list[Group]
    states: Names
    request: Request

    def policies(self, t: float | None) -> Indices:
        fix = _USE_ITERATION if t is None else _USE_SEARCH
        return enumeration.all_policies(self.process, self.groups, fix)

    def by_iteration(self) -> Found:
        start = admissibility.laziest(self.process.menus, self.states)
        found = branching.search(self.process, start, self.groups, self.request)
        stats: dict[str, Any] = {"iterations": found.rounds}
        if self.groups:
            stats["full_information"] = found.unconstrained
        best, floor = found.best, certificate.lower_bound(self.process, found.best)
        return Found(best.policy, found.proved_bound, found.bound, stats, best.value, floor)

    def by_enumeration(self, t: float | None) -> Found:
        """Of policies that tie within their errors, the one with the lowest number is taken."""
        policies = self.policies(t)
        gains = enumeration.gains(self.process, policies, t, self.request)
        reach = gains.value + gains.error
        best = int(np.argmax(reach >= np.max(gains.value - gains.error)))
        proved = math.nextafter(np.max(reach + gains.input_error), math.inf)
        proved = proved if gains.proved else math.inf
        return Found(policies[best], proved, float(reach.max()), {"policies": len(policies)})

    def by_local_search(self, t: float) -> Found:
        start = replace(self, request=replace(self.request, progress=None)).by_iteration().policy
        policy, tried = enumeration.local_search(self.process, start, self.groups, t, self.request)
        return Found(policy, stats={"policies": tried})

    def by_simulation(self, t: float, paths: int, seed: Any) -> Found:
        """Every policy gets the same random numbers, which sharpens their comparison."""
        policies, common = self.policies(t), int(estimates.generator(seed).integers(2**63))
        gains = []
        for policy in policies:
            compiled = Compiled(self.process, policy)
            gains.append(Histories(compiled, t, paths, common, estimates.CONFIDENCE).gain)
            self.request.report(len(gains) / len(policies))
        best = int(np.argmax([gain.value for gain in gains]))
        return Found(policies[best], stats={"policies": len(policies), "estimate": gains[best]})

    def by_heuristic(self, lifetime: SparseRates | None, repeats: int) -> Found:
        if self.groups:
            raise ModelError('The heuristic cannot keep to groups. Use method="policy-iteration".')
        course = heuristics.run(self.process, lifetime, repeats, self.request)
        policy, fix = course.changes[-1][1], f"The heuristic can end so. {_USE_ITERATION}"
        admissibility.require_admissible(self.process.menus, policy, self.states, fix)
        return Found(policy, stats={"steps": course.steps, "changes": course.changes})
