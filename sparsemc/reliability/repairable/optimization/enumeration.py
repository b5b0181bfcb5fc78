"""The gains of many policies, on copies of the process side by side (approaches 1 and 2)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability.figures import bounded, drift
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.optimization.admissibility import endless
from sparsemc.reliability.repairable.optimization.evaluation import Evaluation
from sparsemc.reliability.repairable.optimization.groups import Group
from sparsemc.reliability.repairable.process import Process
from sparsemc.solvers.transient.evolve import evolve

#: Enumeration is refused beyond this many policies, or this many of their rates together.
MOST_POLICIES, _MOST_RATES = 100_000, 2e8
#: Rates in one batch of copies.
_BATCH_RATES = 2**19
#: The share of the tolerance for each gain; comparing two takes twice their errors.
_SHARE = 0.01


def decisions(process: Process, groups: list[Group]) -> list[Group]:
    """What can be chosen: the groups, and each other owner of more than one action."""
    menus, free = process.menus, process.menus.sizes > 1
    for group in groups:
        free[group.owners] = False
    alone = [
        Group(np.array([k]), np.arange(menus.offsets[k], menus.offsets[k + 1])[:, None])
        for k in np.flatnonzero(free)
    ]
    return sorted(alone + groups, key=lambda group: group.owners.min())


def _require_few(process: Process, digits: float, fix: str) -> None:
    """Refuse ``10 ** digits`` policies, if they are too many."""
    most = min(MOST_POLICIES, _MOST_RATES // process.running.work)
    if digits > math.log10(most + 0.5):
        count = f"{round(10**digits):,}" if digits < 9 else f"about 1e{digits:.0f}"
        raise ModelError(
            f"This would compare {count} policies, and the limit for this model is {most:,.0f}. "
            + fix
        )


def all_policies(process: Process, groups: list[Group], fix: str) -> Indices:
    """Every admissible and applicable policy, as rows."""
    digits = np.log10(process.menus.sizes)
    for group in groups:
        digits[group.owners] = math.log10(len(group.options)) / group.owners.size
    _require_few(process, digits.sum(), fix)
    policies = process.menus.offsets[None, :-1].copy()
    for choice in decisions(process, groups):
        options = np.tile(choice.options, (len(policies), 1))
        policies = np.repeat(policies, len(choice.options), axis=0)
        policies[:, choice.owners] = options
    return _admissible(process, policies)


def _batches(process: Process, policies: Indices) -> list[Indices]:
    size = process.running.work + process.menus.laws.nnz
    return np.array_split(policies, min(-(-len(policies) * size // _BATCH_RATES), len(policies)))


def _admissible(process: Process, policies: Indices) -> Indices:
    kept = []
    for batch in _batches(process, policies):
        copies, policy = process.side_by_side(batch)
        kept.append(batch[~endless(copies.menus, policy).reshape(len(batch), -1).any(axis=1)])
    return np.concatenate(kept)


def gains(process: Process, policies: Indices, t: float | None, request: Request) -> Bounded:
    """The gain of each policy up to ``t``, or per unit time in the long run."""
    inner = replace(request.within(_SHARE * request.rtol, _SHARE * request.atol), progress=None)
    parts, batches = [], _batches(process, policies)
    for k, batch in enumerate(batches):
        compiled = Compiled(*process.side_by_side(batch))
        starts = sp.kron(sp.eye_array(len(batch)), process.start[None, :], format="csr")
        if t is None:
            part = Evaluation(compiled, inner).gains.weighted(starts)
            nodes = process.m + min(process.m + process.f, process.menus.laws.shape[0])
            share = 8.1 * nodes * compiled.node_rounding  # By the Markov chain tree theorem.
            parts.append(replace(part, input_error=share * process.turnover(part.value)))
        else:
            parts.append(_up_to(compiled, t, inner).weighted(starts))
        request.report((k + 1) / len(batches))
    return Bounded.joined(parts)


def _up_to(compiled: Compiled, t: float, request: Request) -> Bounded:
    """The gain from an entry to each working state. The engine takes each sign by itself."""
    rates, total = compiled.rates, Bounded(0.0)
    for sign in (1.0, -1.0):
        found = evolve(rates, None, [t], request, totals=[(sign * compiled.gain).clip(min=0)])
        total += bounded(found)[0] * sign
    tolls = compiled.entry_tolls[0]
    total = total.weighted(compiled.assembled(compiled.entering))
    total -= Bounded(tolls, UNIT_ROUNDOFF * tolls)
    height = compiled.process.turnover(compiled.gain).max()
    moved = drift(compiled.rounding, compiled.process.fastest, t) + compiled.rounding
    return replace(total, input_error=moved * height * t + compiled.rounding * tolls)


def local_search(
    process: Process, policy: Indices, groups: list[Group], t: float, request: Request
) -> tuple[Indices, int]:
    """Make the best single change to ``policy`` until none helps. Also count the policies tried."""
    fix = "Optimise the long run instead, which long horizons approach."
    _require_few(process, math.log10(process.menus.costs.size - process.m - process.f + 1), fix)
    choices, tried = decisions(process, groups), 0
    while True:
        near = [policy]
        for choice in choices:
            near.append(np.tile(policy, (len(choice.options), 1)))
            near[-1][:, choice.owners] = choice.options
        policies = _admissible(process, np.vstack(near))
        found = gains(process, policies, t, replace(request, progress=None))
        best, tried = int(np.argmax(found.value)), tried + len(policies)
        if found.value[best] - found.error[best] <= found.value[0] + found.error[0]:
            return policy, tried
        policy = policies[best]
