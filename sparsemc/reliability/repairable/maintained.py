"""A system under one policy: its chain, its gains and its counts."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.arguments import NONNEGATIVE, POSITIVE, whole
from sparsemc.core.chain import CTMC, DTMC, parts_of
from sparsemc.core.operators import kron
from sparsemc.core.parts import read_only
from sparsemc.core.request import ATOL, RTOL, Request
from sparsemc.core.result import Result
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import DiscretePhaseType, PhaseType
from sparsemc.phase_type.phases import Phases, require_room
from sparsemc.reliability import checks
from sparsemc.reliability.figures import drift, rates_of
from sparsemc.reliability.repairable import totals
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.failures import FailureModel
from sparsemc.reliability.repairable.sampling import Histories
from sparsemc.reliability.repairable.timed import Block
from sparsemc.reliability.repairable.variance import variance
from sparsemc.simulation.estimates import CONFIDENCE
from sparsemc.solvers.transient.evolve import evolve

_HORIZON, _LONG_RUN = "transient", "long run"


class MaintainedSystem:
    """What ``RepairableSystem.under(repair, preventive)`` returns.

    A time ``t`` is a number or a sequence, which gives a row each. ``types`` is a failure type or
    a list of them, and by default all.
    """

    def __init__(self, failures: FailureModel, compiled: Compiled) -> None:
        self._failures, self._compiled, self._process = failures, compiled, compiled.process

    @cached_property
    def chain(self) -> CTMC:
        """The maintenance-augmented chain on the working states (Theorem 5.1).

        Its rewards are rates: "gain", "income", "failures" and "actions". Nothing leads to the
        states labelled "critical". The start is the one after any actions at time 0, whose cost
        the chain does not hold.
        """
        compiled = self._compiled
        rewards = {
            "gain": compiled.gain,
            "income": self._process.income,
            "failures": self._process.failing.sum(axis=1),
            "actions": compiled.rate_of(compiled.entry_tolls[1]),
        }
        return CTMC.from_rates(
            compiled.factored(compiled.node_jumps),
            initial=self._failures._as_start(compiled.start),
            labels={"critical": compiled.critical},
            rewards=rewards,
            states=self._failures._states.given,
        )

    @property
    def critical(self) -> Mask:
        """The working states in which the policy acts."""
        return read_only(self._compiled.critical)

    @property
    def repair_kind(self) -> str:
        """The repairs are "minimal", "replacement", "determined" or (with a law) "imperfect"."""
        process, targets = self._process, self._compiled.targets[self._process.m :]
        before, kind = process.failing.tocoo().coords
        if np.array_equal(targets[kind], before):
            return "minimal"
        if (targets >= process.m).any():
            return "imperfect"
        return "determined" if np.ptp(targets) else "replacement"

    def long_run_gain(self, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """Income less costs per unit time, from the start, in the long run."""
        request = checks.tolerances(rtol, atol)
        gain, size = totals.long_run_gain(self._compiled, request)
        return self._failures._finish(gain, request, _LONG_RUN, scale=size)

    def expected_gain(self, t: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """Income less costs up to ``t``, those of any actions at time 0 included."""
        request, times = checks.tolerances(rtol, atol), checks.times(t, "t")
        gain, size = totals.gain_up_to(self._compiled, times.ravel(), request)
        return self._failures._finish(gain, request, _HORIZON, scale=size, times=times)

    def gain_variance(self, t: float) -> float:
        """The variance of the gain up to ``t``. It comes without a bound."""
        t = NONNEGATIVE.one(t, "t")
        mean = totals.gain_up_to(self._compiled, np.array([t]), Request())[0]
        return variance(self._compiled, t, float(mean.value[0]))

    def expected_failures(self, t: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The expected failures of each type up to ``t`` (Corollary 4.1)."""
        return self._counts(self._process.failing, t, self._failures._types.given, rtol, atol)

    def failure_rates(self, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The failures of each type per unit time, in the long run."""
        request = checks.tolerances(rtol, atol)
        rates, size = totals.per_unit_time(self._compiled, self._process.failing, request)
        return self._failures._finish(
            rates, request, _LONG_RUN, scale=size, states=self._failures._types.given
        )

    def critical_entries(self, t: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The expected jumps of the running system into each critical state (Lemma 5.4)."""
        entering = self._process.moves @ sp.diags_array(self._compiled.critical.astype(float))
        return self._counts(entering, t, self._failures._states.given, rtol, atol)

    def _counts(self, rates: Any, t: Any, names: Any, rtol: float, atol: float) -> Result:
        request, times = checks.tolerances(rtol, atol), checks.times(t, "t")
        counts = totals.up_to(self._compiled, rates, times.ravel(), request)
        return self._failures._finish(counts, request, _HORIZON, states=names, times=times)

    def preventive_actions(self, t: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The expected preventive actions up to ``t``, with those at time 0 and after repairs."""
        request, times = checks.tolerances(rtol, atol), checks.times(t, "t")
        compiled, per_entry = self._compiled, self._compiled.entry_tolls[1]
        later = totals.up_to(compiled, compiled.rate_of(per_entry)[:, None], times.ravel(), request)
        first = Bounded(per_entry, input_error=compiled.rounding * per_entry)
        total = later[:, 0] + first.weighted(self._process.start)
        return self._failures._finish(total, request, _HORIZON, times=times)

    def actions_per_entry(self, state: Any) -> DiscretePhaseType:
        """The law of the number of actions that an entry to a critical state sets off."""
        states, critical = self._failures._states, self._compiled.critical
        i = states.index(state, "state")
        if not critical[i]:
            raise ModelError(
                f"The policy does nothing in {states.phrase(i)}. Name a critical state."
            )
        steps = self._process.menus.matrix(self._compiled.policy[: states.size][critical])
        start, leaving = (np.flatnonzero(critical) == i) * 1.0, steps[:, ~critical].sum(axis=1)
        return DiscretePhaseType._of(Phases.of(start, 0.0, steps[:, critical], leaving, True))

    def failure_count(
        self, t: Any, most: int, *, types: Any = None, rtol: float = RTOL, atol: float = ATOL
    ) -> Result:
        """The probabilities of 0, 1, ..., ``most`` failures up to ``t`` (Theorem 4.2).

        ``error`` bounds the 1-norm. The chain has a level for each count, so nothing cancels, as
        it does in the thesis's power series. With ``atol=0``, tiny probabilities are accurate too
        while the levels have at most 2,000 states together.
        """
        request, times = checks.tolerances(rtol, atol), checks.times(t, "t")
        compiled, m, levels = self._compiled, self._process.m, whole(most, "most", 0) + 2
        memory.require(8 * (8 + times.size) * m * levels, "A level for each count", "Lower most.")
        quiet, counted = (compiled.factored(part) for part in self._split(types)[:2])
        staying = sp.diags_array((np.arange(levels) < levels - 1) * 1.0)
        chain = CTMC.from_rates(kron(staying, quiet) + kron(sp.eye_array(levels, k=1), counted))
        start = np.pad(compiled.start, (0, m * (levels - 1)))
        inner = request.within(rtol / 2, atol / 2)
        found = evolve(parts_of(chain).rates, start, times.ravel(), inner)
        law = found.value.reshape(-1, levels, m).sum(axis=2)[:, :-1]
        error = found.error + (m.bit_length() + 16) * UNIT_ROUNDOFF
        moved = drift(compiled.rounding, self._process.fastest, times.ravel())
        figure, scale = Bounded(law, error, moved, found.proved), np.ones(times.size)
        return self._failures._finish(
            figure, request, found.method, scale=scale, times=times, law=True
        )

    def failure_time(self, k: int, *, types: Any = None) -> PhaseType:
        """The law of the time of failure number ``k``, from 1 (Corollary 4.2)."""
        compiled, k = self._compiled, whole(k, "k", 1)
        quiet, counted, ending = self._split(types)
        quiet, counted = compiled.assembled(quiet), compiled.assembled(counted)
        require_room(k * (quiet.nnz + counted.nnz + ending.size), f"The time of failure {k:,}")
        moves = sp.kron(sp.eye_array(k), quiet) + sp.kron(sp.eye_array(k, k=1), counted)
        before = (k - 1) * ending.size
        phases = Phases.of(
            np.pad(compiled.start, (0, before)), 0.0, moves, np.pad(ending, (before, 0)), False
        )
        part = totals.mortal_part(phases.rates, phases.start > 0, self._failures._states)
        return PhaseType._of(replace(phases, start=part.take(phases.start), rates=part.rates))

    @cached_property
    def _until_failure(self) -> FailureModel:
        """The life from the start to the first failure, with the policy's preventive actions."""
        compiled, moves = self._compiled, self._process.moves
        model = self._failures._started(compiled.start)
        leak, acted_on = model._rates.leak, compiled.assembled(moves @ compiled.entering)
        part = totals.mortal_part(rates_of(acted_on, leak), compiled.start > 0, model._states)
        # States that the start does not lead to keep their own rates, so that all can fail.
        met, others = (sp.diags_array(mask * 1.0) for mask in (part.keep, ~part.keep))
        model._rates = rates_of(sp.csr_array(met @ acted_on + others @ moves), leak)
        model._rounding += compiled.rounding
        return model

    def _split(self, types: Any) -> tuple[Any, Any, Vector]:
        """The rates to the nodes without and with a counted failure, and the rate of those."""
        compiled, counted = self._compiled, self._failures._types.mask(types, "types") * 1.0
        failing = self._process.failing
        others, own = (
            failing @ sp.diags_array(x) @ compiled.repairing for x in (1 - counted, counted)
        )
        return self._process.moves @ compiled.entering + others, own, failing @ counted

    def failure_sequence(self) -> DTMC:
        """The chain of the types of successive failures (Remark 4.2). It has dense rows."""
        compiled, (m, f) = self._compiled, self._process.failing.shape
        memory.require(8 * f * (2 * f + m), "The chain of failure types", "Merge some types.")
        moves, failing = compiled.assembled(self._split(None)[0]), self._process.failing
        life = Phases.of(compiled.start, 0.0, moves, failing.sum(axis=1), False).rates
        starts = sp.vstack([compiled.assembled(compiled.repairing), compiled.start[None, :]], "csr")
        rows = totals.first_failures(life, failing, starts, self._failures._states)
        first = self._failures._as_start(rows[-1])
        return DTMC(rows[:-1], initial=first, states=self._failures._types.given)

    def simulate(
        self, t: float, *, paths: int = 1000, seed: Any = None, confidence: float = CONFIDENCE
    ) -> Histories:
        """Simulated histories up to ``t``, with estimates of the gain and the counts."""
        return Histories(self._compiled, POSITIVE.one(t, "t"), paths, seed, confidence)

    def block_replacement(self, cost: float) -> Block:
        """Reset to the start every period at this ``cost``, and follow the policy between."""
        return Block(self._failures._given(cost), self._compiled, cost)

    def __repr__(self) -> str:
        return f"<MaintainedSystem with {np.count_nonzero(self.critical):,} critical states>"
