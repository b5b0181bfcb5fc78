"""Shocks that arrive by a non-homogeneous pure birth process with phase-type gaps.

References
----------
Liu (2019), A System Subject to Non-Homogeneous Pure Birth Shocks with Phase-Type Distributions,
master's thesis, National Chengchi University.
Pérez-Ocón, Montoro-Cazorla and Segovia, Shock models under policy N.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sparsemc.core.answers.axes import Axes
from sparsemc.core.arguments import NONNEGATIVE, together, whole
from sparsemc.core.chain import CTMC
from sparsemc.core.display.curves import Curves
from sparsemc.core.request import ATOL, RTOL, Request
from sparsemc.core.result import Result, revised
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import DiscretePhaseType, PhaseType
from sparsemc.phase_type.phases import Phases
from sparsemc.queries.transient import transient
from sparsemc.reliability.shocks import pictures
from sparsemc.reliability.shocks.birth_shocks import fatal_law
from sparsemc.reliability.shocks.birth_shocks.lifetime import Deepening, turns
from sparsemc.reliability.shocks.by_level import ByLevel
from sparsemc.reliability.shocks.ladder import Ladder
from sparsemc.reliability.shocks.levels import MOST_LEVELS, Levels, moves_of, phases_of
from sparsemc.solvers.lifetimes.series import FLOOR
from sparsemc.solvers.lifetimes.tails import Tails
from sparsemc.solvers.linear.goal import Goal
from sparsemc.solvers.linear.system import System

#: The levels of the chain of a system that may never fail, if they do not come to repeat.
_SHOWN_LEVELS = 1024
#: The shock counts whose intensities are drawn, and the shocks drawn of a life without end.
_DRAWN_COUNTS, _DRAWN_SHOCKS = (0, 1, 2, 5, 10), 20


class BirthShocks:
    """A system whose shocks are minor, and repaired at once, until one is fatal.

    What depends on the number of shocks ``k`` is a constant, a list whose last entry repeats, or
    a function of ``k``.

    Parameters
    ----------
    gaps : PhaseType, list or callable
        ``gaps[k]`` is the law of the time from shock ``k`` to the next.
    survive : float, list or callable
        ``survive[k]`` is the probability that shock ``k + 1`` is minor.
    max_shocks : int, optional
        Policy N: shock ``max_shocks + 1`` is always fatal.

    Examples
    --------
    >>> shocks = BirthShocks(PhaseType.erlang(3, 2.4), survive=0.8)
    >>> print(f"{shocks.lifetime.mean():.2f} {shocks.intensity(2, 5.0):.4f}")
    6.25 1.1676
    """

    def __init__(self, gaps: Any, survive: Any, max_shocks: int | None = None) -> None:
        unlimited = max_shocks is None or (isinstance(max_shocks, float) and max_shocks == math.inf)
        most = math.inf if unlimited else whole(max_shocks, "max_shocks", 0)
        if most == 0 and isinstance(survive, list | tuple | np.ndarray) and not np.size(survive):
            survive = 0.0
        self._levels = Levels(gaps, survive, most)

    @classmethod
    def from_fatal_law(cls, gaps: Any, p: Any, max_shocks: int | None = None) -> Self:
        """The system whose fatal shock has a given law.

        Parameters
        ----------
        gaps : PhaseType, list or callable
            ``gaps[k]`` is the law of the time from shock ``k`` to the next.
        p : DiscretePhaseType or array_like
            The law of the fatal shock's number, such as ``fatal_shock``. In a list, ``p[k]`` is the
            probability of shock ``k + 1``.
        max_shocks : int, optional
            Policy N, if it may end a life before that shock.

        Returns
        -------
        BirthShocks
            The system, with ``survive`` taken from the hazard of ``p``.

        Examples
        --------
        >>> third_hit = DiscretePhaseType.negative_binomial(3, 0.5)
        >>> device = BirthShocks.from_fatal_law(PhaseType.exponential(2), third_hit)
        >>> round(device.lifetime.mean(), 9)
        3.0
        """
        survive, most = fatal_law.survival_of(p)
        return cls(gaps, survive, most if max_shocks is None else max_shocks)  # type: ignore[arg-type]

    def _limited(self, max_shocks: int) -> BirthShocks:
        """The same shocks under another policy N."""
        other = object.__new__(BirthShocks)
        other._levels = self._levels.limited(max_shocks)
        return other

    def _depth(self, what: str) -> int:
        """The levels that hold all but a trace of a life, which must have a finite mean."""
        self._levels.require_failure(what)
        if self._levels.enough(FLOOR) == self._levels.exact() < math.inf:
            return int(self._levels.exact())
        count, mean, _ = self._levels.settled()
        if mean.value == math.inf:
            raise ModelError(
                f"There is no {what}: the mean life is still growing after {count:,} shocks. "
                "Shorten the later gaps, lower survive, or set max_shocks."
            )
        return count

    @cached_property
    def lifetime(self) -> PhaseType:
        """The time of the fatal shock."""
        return PhaseType._of(Deepening(self._levels, self._depth("lifetime")))

    @cached_property
    def fatal_shock(self) -> DiscretePhaseType:
        """The number of the fatal shock, from 1 on (Liu's 2.1 and 2.2)."""
        levels = self._levels
        levels.require_failure("fatal shock")
        survive = levels.cut_survival(int(min(levels.enough(FLOOR), MOST_LEVELS)))
        k = np.arange(survive.size)
        S = sp.csr_array((survive, (k, np.minimum(k + 1, k[-1]))), shape=(k.size, k.size))
        return DiscretePhaseType._of(Phases.of((k == 0) * 1.0, 0.0, S, 1 - survive, True))

    def hazard(self, t: Any) -> Any:
        """The failure rate at age ``t``, also of a system that may never fail.

        Parameters
        ----------
        t : array_like
            The ages.

        Returns
        -------
        float or ndarray
            The rate at each age.
        """
        levels = self._levels
        if not levels.may_last():
            return self.lifetime.hazard(t)
        return PhaseType._of(Deepening(levels, int(min(levels.exact(), 16)))).hazard(t)

    def hazard_extrema(self) -> dict[str, list[tuple[float, float]]]:
        """Find the ages at which the failure rate turns.

        Returns
        -------
        dict
            Lists of ``(age, hazard)``, for the local ``"minima"`` and ``"maxima"``.
        """
        return {
            name: [(age, float(self.hazard(age))) for age in turns(self.lifetime, sign)]
            for name, sign in (("minima", 1), ("maxima", -1))
        }

    def _harmless(self, count: int) -> Ladder:
        """The first ``count`` levels, if no shock before the last did any harm."""
        return self._levels.ladder(np.append(np.ones(count - 1), 0.0))

    def shock_time(self, k: int) -> PhaseType:
        """The time of a shock, if none before it were fatal (Liu's 2.3).

        Parameters
        ----------
        k : int
            The number of the shock, from 1 on.

        Returns
        -------
        PhaseType
            The sum of the first ``k`` gaps.
        """
        return PhaseType._of(phases_of(self._harmless(whole(k, "k", 1))))

    def count_probability(self, k: Any, t: Any) -> Any:
        """The probability of exactly ``k`` shocks by time ``t``, if none were fatal (Liu's 4.1).

        Parameters
        ----------
        k, t : array_like
            Numbers of shocks and times, which are broadcast together.

        Returns
        -------
        float or ndarray
            The probability for each pair.
        """
        return self._per_count(k, t, lambda tails, times: np.exp(tails.log_mass(times)))

    def count_law(self, t: Any, most: int, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The law of the number of shocks by time ``t``, if none were fatal.

        Parameters
        ----------
        t : array_like
            One time, or a sequence of them.
        most : int
            The count from which all greater ones are taken together.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            The probabilities of 0 to ``most - 1`` shocks and then of more, with a row for each
            time.
        """
        ladder = self._harmless(whole(most, "most", 1))
        law = transient(PhaseType._of(phases_of(ladder)).chain, t, rtol=rtol, atol=atol)
        rounding = UNIT_ROUNDOFF * np.diff(ladder.offsets).max()
        by_count = np.add.reduceat(law.value, ladder.offsets, axis=-1)
        return revised(law, value=by_count, error=law.error + rounding)

    def intensity(self, k: Any, t: Any) -> Any:
        """The rate of the next shock at time ``t``, given ``k`` so far (Liu's 4.2).

        It is level ``k``'s outflow over its mass. The thesis divides by a difference of two
        distribution functions, which cancels. At ``t = 0`` it is the limit from above.

        Parameters
        ----------
        k, t : array_like
            Numbers of shocks and times, which are broadcast together.

        Returns
        -------
        float or ndarray
            The rate for each pair.
        """
        # Times are floored, since only level 0 has mass at time 0.
        return self._per_count(k, t, lambda tails, times: tails.hazard(np.maximum(times, 1e-200)))

    def _per_count(self, k: Any, t: Any, read: Callable[[Tails, Vector], Vector]) -> Any:
        counts, times = together(k=NONNEGATIVE.each(k, "k"), t=NONNEGATIVE.each(t, "t"))
        values = np.empty(times.shape)
        for count in np.unique(counts):
            ladder = self._harmless(whole(count, "k", 0) + 1)
            phases = phases_of(ladder)
            tails = Tails(phases.rates, phases.start, watched=int(ladder.offsets[-2]))
            values[counts == count] = read(tails, times[counts == count])
        return values[()]

    def _unfolded(self, *others: ByLevel[Any]) -> Ladder:
        """A ladder that tells apart all levels within reach. Its last level repeats."""
        levels = self._levels
        depth = levels.depth(math.log(FLOOR))
        if depth == math.inf:
            depth = min(levels.count, _SHOWN_LEVELS)
        if not levels.may_last():
            depth = max(depth, levels.settled(None, *others)[0])
        listed = levels.exact(*others) if levels.count == math.inf else 0
        return levels.ladder(levels.survival(int(max(depth, listed if listed < math.inf else 0))))

    @cached_property
    def _ladder(self) -> Ladder:
        return self._unfolded()

    @cached_property
    def chain(self) -> CTMC:
        """The system in service for ever, and renewed at each fatal shock (Liu's 3.1).

        Its variables are ``shocks`` and ``phase``, and its rewards are the rates of ``failures``
        and ``repairs``. The last level stands for all later ones, which are out of reach.
        """
        return renewed_chain(self._ladder, {})

    def stationary(self, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The long-run law on the states of ``chain`` (Liu's 3.5 to 3.8).

        It exists if the system surely fails, and its mean life is finite. Liu's Theorem 1 leaves
        the first condition out.

        Parameters
        ----------
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            The law. ``stats`` has the ``levels``, which is the law of the number of shocks, and the
            ``replacement_rate``.
        """
        request = Request.checked(rtol, atol, "auto", None, ())
        self._depth("stationary law")
        levels, ladder = self._levels, self._ladder
        system = System(ladder.within, request.within(rtol / 8, 0.0), forward=True)
        found = system.solve(ladder.entry, Goal(rtol / 8, 0.0))
        visits = levels.visits(ladder.levels)[ladder.level_of]
        times, errors = visits.value * found.x, visits.value * found.error + visits.error * found.x
        _, mean, exact = levels.settled()
        error = 2 * (errors.sum() + (0.0 if exact else mean.error)) / times.sum()
        law = times / times.sum()
        request.stats["levels"] = np.add.reduceat(law, ladder.offsets[:-1])
        request.stats["replacement_rate"] = 1 / float(mean.value)
        error += 2 * UNIT_ROUNDOFF * (law.size + 8)
        method, axes = "level by level", Axes(law=True)
        return request.finish(law, error, proved=exact, method=method, scale=1.0, axes=axes)

    def _drawn_span(self) -> float:
        if self._levels.may_last():
            return float(self._levels.means(_DRAWN_SHOCKS)[0].value.sum())
        return float(self.lifetime.isf(pictures.LEFT))

    def _curves(self, which: str = "") -> list[Curves]:
        life = [] if self._levels.may_last() else pictures.life_curves(self.lifetime, which)
        counts = [k for k in _DRAWN_COUNTS if k < self._levels.count]
        end = 4 * self.shock_time(counts[-1] + 1).isf(pictures.LEFT)
        t = pictures.up_to(min(self._drawn_span(), end))
        lines = {f"after {k} shock{'s' * (k != 1)}": self.intensity(k, t) for k in counts}
        return [*life, Curves("Intensity", "time", "shocks per unit time", t, lines)]


def renewed_chain(ladder: Ladder, rewards: dict[str, Vector]) -> CTMC:
    """The chain of a ladder that starts afresh at each fatal shock."""
    repairs = ladder.within.leak * ladder.survive[ladder.level_of]
    failures = ladder.within.leak * (1 - ladder.survive)[ladder.level_of]
    renewal = sp.csr_array(failures[:, None]), sp.csr_array(ladder.start[None, :])
    phase = np.arange(failures.size) - ladder.offsets[ladder.level_of]
    return CTMC.from_rates(
        moves_of(ladder, renewal),
        initial=ladder.start,
        rewards={"failures": failures, "repairs": repairs, **rewards},
        variables={"shocks": ladder.level_of, "phase": phase},
    )
