"""Simulated histories under one policy (approach 3), by the engine's ``simulate``.

Failure types, critical states and restart laws become states of a chain, so that each failure and
action stands in the path. They take no time, and are given a rate so high that this shows in no
digit of an estimate.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.arguments import whole
from sparsemc.core.chain import CTMC
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.reliability.repairable.compiled import Compiled, pointing
from sparsemc.simulation import estimates
from sparsemc.simulation.estimates import Estimate
from sparsemc.simulation.paths import simulate

#: How much faster than any working state, and than the horizon, a step without time is.
_INSTANT = 1e20


def _event_chain(compiled: Compiled, t: float) -> CTMC:
    """The states are the working states, the failure types, and then the laws in use."""
    process, m = compiled.process, compiled.process.m
    owners = m + process.f
    n, jump_rate = owners + compiled.n - m, _INSTANT * max(process.fastest, 1 / t)
    acting = np.append(compiled.critical, np.ones(process.f)).astype(float)
    actions = pointing(np.where(compiled.targets < m, 0, process.f) + compiled.targets, n)
    running, laws = sp.diags_array(1 - acting) @ process.running.matrix, jump_rate * compiled.laws
    running.resize((owners, n))
    laws.resize((n - owners, n))
    rates = sp.vstack([running + sp.diags_array(jump_rate * acting) @ actions, laws])

    def padded(values: Vector) -> Vector:
        return np.pad(values, (0, n - values.size))

    return CTMC.from_rates(
        rates,
        initial=padded(process.start),
        rewards={"gain": padded(process.income * ~compiled.critical)},
        transition_rewards={"gain": padded(-compiled.costs), "actions": padded(acting[:m])},
    )


class Histories:
    """Simulated histories of a maintained system, and estimates with confidence intervals."""

    def __init__(
        self, compiled: Compiled, t: float, paths: int, seed: Any, confidence: float
    ) -> None:
        self._compiled, self._confidence = compiled, confidence
        self._run = simulate(_event_chain(compiled, t), t, paths=paths, seed=seed)
        self._gain = estimates.mean(self.gains, confidence)

    @property
    def gains(self) -> Vector:
        """The gain of each history."""
        return self._run.totals("gain")

    @property
    def gain(self) -> Estimate:
        """The expected gain."""
        return self._gain

    @property
    def preventive_actions(self) -> Estimate:
        """The expected number of preventive actions."""
        return self._run.accumulated_reward("actions", confidence=self._confidence)

    @cached_property
    def _counts(self) -> sp.csr_array:
        process, (offsets, states, _) = self._compiled.process, self._run._walks
        at = np.flatnonzero((states >= process.m) & (states < process.m + process.f))
        pairs = np.searchsorted(offsets, at, side="right") - 1, states[at] - process.m
        return sp.csr_array((np.ones(at.size), pairs), shape=(offsets.size - 1, process.f))

    @property
    def failures(self) -> Estimate:
        """The expected number of failures of each type."""
        size, mean = self._counts.shape[0], self._counts.mean(axis=0)
        squares = (self._counts.power(2).mean(axis=0) - mean**2).clip(min=0)
        spread = np.sqrt(squares / (size - 1)) if size > 1 else np.full_like(mean, np.inf)
        return estimates.around(mean, spread, size, self._confidence)

    @property
    def failure_covariance(self) -> Vector:
        """The sample covariance of the counts by type, over ``paths - 1`` degrees of freedom."""
        (size, f), mean = self._counts.shape, self._counts.mean(axis=0)
        if size < 2:
            raise ModelError("One history has no covariance. Simulate more paths.")
        memory.require(24 * f * f, "The covariance", "Merge some failure types.")
        products = (self._counts.T @ self._counts).toarray()
        return (products - size * np.outer(mean, mean)) / (size - 1)

    def observed(self, path: int = 0) -> tuple[Indices, Vector, list[int | None]]:
        """One history as ``estimate_rates`` takes it: states, durations and failures."""
        if whole(path, "path", 0) >= len(self._run.paths):
            raise ModelError(f"path is {path}. Use 0 to {len(self._run.paths) - 1}.")
        process, (times, nodes) = self._compiled.process, self._run.paths[int(path)]
        stays = np.flatnonzero(nodes < process.m)
        durations = np.diff(times, append=self._run.t)[stays]
        durations *= ~self._compiled.critical[nodes[stays]]
        types = np.append(nodes, 0)[stays + 1] - process.m
        return nodes[stays], durations, [j if 0 <= j < process.f else None for j in types.tolist()]

    def __repr__(self) -> str:
        return f"<{len(self._run.paths):,} histories to time {self._run.t:g}>"
