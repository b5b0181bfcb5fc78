"""Sample paths of a chain, and estimates from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsemc.building.levels import LevelChain
from sparsemc.building.truncation import Truncation
from sparsemc.core import memory, rewards, selection
from sparsemc.core.arguments import whole
from sparsemc.core.chain import Chain, chain_of, parts_of
from sparsemc.core.parts import ChainParts, read_only
from sparsemc.core.request import ATOL, RTOL, Progress, Request
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.queries.evaluator import AnyChain, built
from sparsemc.queries.finite.transient import checked_times
from sparsemc.simulation import estimates, sampling
from sparsemc.simulation.estimates import CONFIDENCE, Estimate

#: The levels of a level chain that are tried first.
_FIRST_LEVELS = 64


class Path(NamedTuple):
    """One path: it is in the state numbered ``states[k]`` from ``times[k]`` on."""

    times: Any
    states: Indices


class _Paths(Sequence[Path]):
    """Views of the paths, made when they are asked for."""

    def __init__(self, walks: sampling.Walks) -> None:
        self._walks = walks

    def __len__(self) -> int:
        return self._walks.offsets.size - 1

    def __getitem__(self, index: Any) -> Any:
        k = range(len(self))[index]
        if isinstance(k, range):
            return [self[each] for each in k]
        offsets, states, times = self._walks
        part = slice(offsets[k], offsets[k + 1])
        entered = np.arange(part.stop - part.start) if times is None else times[part]
        return Path(read_only(entered), read_only(states[part].view(np.int32)))

    def __repr__(self) -> str:
        return f"<{len(self):,} paths>"


class Simulation:
    """Independent paths over ``[0, t]``, and an estimate for each finite-horizon question.

    The methods take the arguments of the questions with their names. A time is by default the
    horizon, and cannot exceed it. Each returns an ``Estimate`` with an ``interval`` of the given
    ``confidence``.
    """

    def __init__(
        self, chain: Chain, t: float, walks: sampling.Walks, levels: Truncation | None = None
    ) -> None:
        self._chain, self._t, self._walks, self._levels = chain, t, walks, levels
        self._firsts = walks.offsets[:-1]

    @property
    def t(self) -> float:
        """The horizon."""
        return self._t

    @property
    def paths(self) -> Sequence[Path]:
        """``(times, states)`` of each path. A self-loop is a jump, so a DTMC's has every step."""
        return _Paths(self._walks)

    @property
    def n_jumps(self) -> int:
        """The jumps of all paths together."""
        return self._walks.states.size - self._firsts.size

    def states_at(self, t: float | None = None) -> Indices:
        """The number of the state that each path is in at ``t``."""
        t = self._time(t, "t")
        _, states, times = self._walks
        entered: Any = int(t) + 1 if times is None else np.add.reduceat(times <= t, self._firsts)
        return states[self._firsts + entered - 1].view(np.int32)

    def transient(self, t: float | None = None, *, confidence: float = CONFIDENCE) -> Estimate:
        """The law at ``t``, with an interval for each state."""
        hits = np.bincount(self.states_at(t), minlength=self._chain.n_states)
        return estimates.proportion(hits, self._firsts.size, confidence)

    def expected_reward(
        self, reward: Any, t: float | None = None, *, confidence: float = CONFIDENCE
    ) -> Estimate:
        """The reward rate at ``t``."""
        earned = self._earned(reward)
        return estimates.mean(earned[self.states_at(t)], confidence)

    def accumulated_reward(
        self,
        reward: Any,
        t: float | None = None,
        *,
        target: Any = None,
        confidence: float = CONFIDENCE,
    ) -> Estimate:
        """The reward up to ``t``, or until ``target`` if that comes first."""
        return estimates.mean(self.totals(reward, t, target=target), confidence)

    def totals(self, reward: Any, t: float | None = None, *, target: Any = None) -> Vector:
        """What each path earns up to ``t`` or until ``target``, transition rewards included."""
        self._require_room(48)
        chain, states, times = parts_of(self._chain), self._walks.states, self._times()
        earned = self._earned(reward)
        ends = np.full(self._firsts.size, self._time(t, "t"))
        if target is not None:
            ends = np.minimum(ends, self._first_entries(target, "target"))
        ends = np.repeat(ends, np.diff(self._walks.offsets))
        left = np.append(times[1:], 0.0)
        left[self._walks.offsets[1:] - 1] = math.inf
        gains = earned[states] * (np.minimum(left, ends) - times).clip(min=0)
        if isinstance(reward, str) and reward in chain.jump_rewards:
            paid, made = chain.jump_rewards.raw(reward), np.flatnonzero(left <= ends)
            if made.size:
                gains[made] += paid[(states[made], states[made + 1])[: paid.ndim]]
        return np.add.reduceat(gains, self._firsts)

    def hitting_probability(
        self,
        target: Any,
        *,
        within: float | None = None,
        avoid: Any = None,
        confidence: float = CONFIDENCE,
    ) -> Estimate:
        """The probability of reaching ``target`` in time, and before ``avoid``."""
        deadline: Any = self._time(within, "within")
        if avoid is not None:
            deadline = np.minimum(deadline, self._first_entries(avoid, "avoid"))
        hits = np.count_nonzero(self._first_entries(target, "target") <= deadline)
        return estimates.proportion(hits, self._firsts.size, confidence)

    def _require_room(self, bytes_per_jump: int) -> None:
        size = bytes_per_jump * self._walks.states.size
        memory.require(size, f"Reading {self.n_jumps:,} jumps", "Simulate fewer paths at a time.")

    def _times(self) -> Vector:
        if self._walks.times is None:
            return np.tile(np.arange(self._t + 1.0), self._firsts.size)
        return self._walks.times

    def _earned(self, reward: Any) -> Vector:
        reward = reward if self._levels is None else self._levels.reward(reward)
        return rewards.reward_rates(parts_of(self._chain), reward, with_jumps=False)

    def _first_entries(self, given: Any, what: str) -> Vector:
        self._require_room(17)
        given = given if self._levels is None else self._levels.mask(given, what)
        inside = selection.state_set(parts_of(self._chain), given, what)[self._walks.states]
        return np.minimum.reduceat(np.where(inside, self._times(), math.inf), self._firsts)

    def _time(self, given: float | None, what: str) -> float:
        t = self._t if given is None else _one_time(parts_of(self._chain), given, what)
        if t > self._t:
            raise ModelError(f"{what} is {given}, and the paths end at {self._t}. Simulate longer.")
        return t

    def __repr__(self) -> str:
        return f"<Simulation of {self._firsts.size:,} paths to {self._t}, {self.n_jumps:,} jumps>"


def simulate(
    chain: AnyChain, t: float, *, paths: int = 1, seed: Any = None, progress: Progress | None = None
) -> Simulation:
    """Draw independent paths from the chain's start up to time or step ``t``.

    A jump costs O(1) by the alias method. The paths depend on ``seed`` but not on the number of
    threads, and more paths or a longer time extend those of a smaller run. They are kept, at 12
    bytes a jump, or 4 for a DTMC.

    Parameters
    ----------
    chain : CTMC, DTMC, LevelChain or Model
        What to simulate. A model is built whole.
    t : float or int
        The horizon: a time, or for a DTMC a number of steps.
    paths : int, default 1
        How many paths to draw.
    seed : int or numpy.random.Generator, optional
        The source of randomness.
    progress : callable, optional
        Called with the share of the work that is done, as in the questions.

    Returns
    -------
    Simulation
        The ``paths``, with methods such as ``transient`` and ``accumulated_reward`` that estimate
        the questions of those names. Their intervals allow for sampling alone.

    Examples
    --------
    >>> from sparsemc import CTMC
    >>> pump = CTMC([[-1, 1], [4, -4]], labels={"down": [1]})
    >>> low, high = simulate(pump, 10, paths=200, seed=1).accumulated_reward("down").interval
    >>> low < 1.96 < high
    True
    """
    paths, rng = whole(paths, "paths", 1), estimates.generator(seed)
    request = Request.checked(RTOL, ATOL, "auto", progress, ())
    subject = built(chain)
    if isinstance(subject, LevelChain):
        run = _on_levels(subject, t, paths, rng, request)
    else:
        run = _on_states(subject, t, paths, rng, request)
    request.report(1.0)
    return run


def _on_states(
    chain: ChainParts, t: Any, paths: int, rng: Any, request: Request, cut: Truncation | None = None
) -> Simulation:
    t, start = _one_time(chain, t, "t"), selection.initial_law(chain)
    rates, timed = chain.rates.assembled(), chain.kind == "ctmc"
    walks = sampling.sample(rates, chain.loops, start, t, paths, rng, request, timed=timed)
    return Simulation(chain_of(chain), t, walks, cut)


def _on_levels(chain: LevelChain, t: Any, paths: int, rng: Any, request: Request) -> Simulation:
    """Repeat the same draws on ever more levels, until no path meets a state that lost a jump."""
    seed, levels = rng.integers(2**63), 0
    while levels < chain._max_levels:
        levels = min(max(4 * levels, _FIRST_LEVELS), chain._max_levels)
        cut, parts = chain._cut(levels), parts_of(chain.truncated(levels))
        run = _on_states(parts, t, paths, np.random.default_rng(seed), request, cut)
        if not cut.leak[run._walks.states].any():
            return run
    raise ModelError(
        f"A path reaches max_levels = {levels:,} by time {t}: the chain may explode. "
        "Raise max_levels, or simulate a shorter time."
    )


def _one_time(chain: ChainParts, t: Any, what: str) -> float:
    times = checked_times(chain, t, what)
    if times.ndim:
        raise ModelError(f"{what} is a sequence. Give one time; the paths serve all earlier ones.")
    return times.item()
