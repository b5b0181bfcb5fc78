"""The thesis's heuristics (sections 4.5.4 and 5.3), which maximise a ratio step by step.

Each owner takes the action with the best ratio of gain to time over ``s`` steps, given the gains
``G`` and times ``H`` of the ``s - 1`` that follow. Without preventive menus a step lasts until the
next failure, and with them until the next jump. Neither is exact.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.reliability.repairable.process import Process
from sparsemc.solvers.linear.goal import Goal
from sparsemc.solvers.linear.system import System

#: Ratios within this share of each other tie, and the first action wins, as in the thesis's tables.
_TIE = 1e-11
#: Steps allowed for each repeat that is asked for. The policies are finite in number, so one must
#: come up often enough in the end, but that may be very late.
_STEPS_PER_REPEAT = 1000


@dataclass(frozen=True)
class Course:
    """Each step at which the policy changed, from 1, with the new policy; and the last step."""

    changes: list[tuple[int, Indices]]
    steps: int


def run(process: Process, lifetime: SparseRates | None, repeats: int, request: Request) -> Course:
    """Step until a policy has come up ``repeats`` times. A ``lifetime`` makes steps whole lives."""
    m, menus, running = process.m, process.menus, process.running
    solver = None if lifetime is None else System(lifetime, request, forward=False)

    def step_from_states(rate: Vector, later: Vector) -> Vector:
        if solver is None:
            return (rate + running.flow(later, forward=False)[:m]) / running.exit[:m]
        return solver.solve(rate + process.failing @ later[m:], Goal(_TIE / 10, 0.0, (None,))).x

    gains, times = np.zeros((2, m + process.f))
    counts: Counter[int] = Counter()
    changes: list[tuple[int, Indices]] = []
    for step in range(1, _STEPS_PER_REPEAT * repeats + 1):
        earned = menus.at_targets(step_from_states(process.income, gains)) - menus.costs
        spent = menus.at_targets(step_from_states(np.ones(m), times))
        ratios = earned / spent
        policy = menus.best(ratios, _TIE * (np.abs(earned) + np.abs(menus.costs)) / spent)
        gains, times, key = earned[policy], spent[policy], hash(policy.tobytes())
        if not changes or not np.array_equal(changes[-1][1], policy):
            changes.append((step, policy))
        counts[key] += 1
        if counts[key] == repeats:
            return Course(changes, step)
    raise ModelError(f'The heuristic has not settled after {step:,} steps. Use method="auto".')
