"""The best long-run policy under groups, by branch and bound over policy iteration.

Letting each failure type choose for itself bounds the gain from above. Where the types of a group
then disagree, each of its common targets is a branch. Types that rank the targets alike agree by
themselves, so they cost nothing, and a single other group costs one run for each target.
"""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.optimization import certificate, groups
from sparsemc.reliability.repairable.optimization.groups import Group
from sparsemc.reliability.repairable.optimization.iteration import Fixed, iterate
from sparsemc.reliability.repairable.process import Process

#: Runs of policy iteration, and their rates and actions together, after which branching stops.
_MOST_RUNS, _MOST_WORK = 500, 2e7
#: Rounds of the search for a first applicable policy, and steps of its estimate of failure rates.
_ROUNDINGS, _WEIGHT_STEPS = 5, 200
#: A branch whose bound is within this share of the tolerance of the best policy is closed.
_CLOSED_SHARE = 0.3


@dataclass(frozen=True)
class Outcome:
    """The best applicable policy found, and what no such policy exceeds."""

    best: Fixed
    #: A theorem, which may be infinite, and the same as far as policy iteration can tell.
    proved_bound: float
    bound: float
    #: The optimum where each failure type is seen.
    unconstrained: float
    rounds: int


class _Search:
    def __init__(self, process: Process, bound_groups: list[Group], request: Request) -> None:
        self.process, self.groups = process, bound_groups
        self.request = replace(request, progress=None) if bound_groups else request
        self.runs = self.rounds = 0

    def run(self, policy: Indices, permitted: Mask) -> Fixed:
        policy = np.where(permitted[policy], policy, self.process.menus.first(permitted))
        fixed = iterate(self.process, policy, permitted, self.request)
        self.runs, self.rounds = self.runs + 1, self.rounds + fixed.rounds
        return fixed

    def split(self, fixed: Fixed) -> Group | None:
        """A group that disagrees, if any."""
        menus = self.process.menus
        return next((group for group in self.groups if not group.agrees(menus, fixed.policy)), None)

    def rounded(self, fixed: Fixed, permitted: Mask) -> Fixed:
        """A local optimum: each group takes the target that is best for its mix of types."""
        menus, best = self.process.menus, None
        for _ in range(_ROUNDINGS):
            weights = self._failure_mix(fixed.policy)
            score, mask = menus.at_targets(fixed.bias) - menus.costs, permitted.copy()
            for group in self.groups:
                mix = weights[group.owners - self.process.m]
                option = group.options[np.argmax(score[group.options] @ mix)]
                groups.confine(mask, menus, group, option)
            fixed = self.run(fixed.policy, mask)
            if best is not None and fixed.value <= best.value:
                break
            best = fixed
        assert best is not None
        return best

    def _failure_mix(self, policy: Indices) -> Vector:
        """Roughly how often each type occurs: a few lazy steps of the jump chain from the start."""
        process, compiled = self.process, Compiled(self.process, policy)
        m, exit = process.m, process.running.exit[: process.m]
        visits = total = process.start @ compiled.entering
        for _ in range(_WEIGHT_STEPS):
            moved = (visits[:m] / exit) @ compiled.node_jumps + visits[m:] @ compiled.law_jumps
            visits = (visits + moved) / 2
            total = total + visits
        return (total[:m] / exit) @ process.failing + np.finfo(float).tiny


def search(
    process: Process, policy: Indices, bound_groups: list[Group], request: Request
) -> Outcome:
    """Start from an admissible ``policy``. Without groups, this is one run and its certificate."""
    menus, tree = process.menus, _Search(process, bound_groups, request)
    permitted = groups.permitted(bound_groups, menus)
    best = root = free = tree.run(policy, np.ones_like(permitted))
    if bound_groups:
        best = root = tree.run(free.policy, permitted)
    if tree.split(root) is not None:
        best = tree.rounded(root, permitted)
    budget = min(_MOST_RUNS, _MOST_WORK / (process.running.work + menus.costs.size))
    budget += max((len(group.options) for group in bound_groups), default=0)
    tickets, proved, bound = itertools.count(), -math.inf, -math.inf
    heap = [(-root.value, next(tickets), root, permitted)]
    while heap:
        *_, node, mask = heapq.heappop(heap)
        group = tree.split(node)
        if group is None and node.value > best.value:
            best = node
        hopeless = node.value <= best.value + _CLOSED_SHARE * best.allowed
        if group is None or hopeless or tree.runs >= budget:
            proved = max(proved, certificate.upper_bound(process, node, mask))
            bound = max(bound, node.value)
            continue
        for option in group.options:
            narrower = mask.copy()
            groups.confine(narrower, menus, group, option)
            child = tree.run(node.policy, narrower)
            heapq.heappush(heap, (-child.value, next(tickets), child, narrower))
        request.report(tree.runs / budget)
    return Outcome(best, proved, bound, free.value, tree.rounds)
