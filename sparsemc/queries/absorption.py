"""Whether a chain reaches a set, when, and what it earns on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemc.core.request import ATOL, RTOL, Progress
from sparsemc.core.result import Result, revised
from sparsemc.queries import inherited
from sparsemc.queries.evaluator import AnyChain, evaluate
from sparsemc.queries.finite import absorption as finite
from sparsemc.queries.finite.transient import checked_times
from sparsemc.queries.question import Argument, Question, Solved, Truncated
from sparsemc.queries.transient import TRANSIENT, reward_on_levels
from sparsemc.solvers.linear.plan import METHODS

if TYPE_CHECKING:
    from sparsemc.queries.level_questions import LevelQuestion

_ALL_STATES = Argument("all_states", "switch", "--all-states", "--hit or --time-to from each state")
#: A leak that changes by less than this share when the levels double is there to stay.
_STEADY = 1e-6


def hitting_probability(
    chain: AnyChain,
    target: Any,
    *,
    within: Any = None,
    avoid: Any = None,
    all_states: bool = False,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the probability of reaching ``target`` without first meeting ``avoid``.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    target : set of states
        A label, an expression, a state, a mask or a list of states. For a ``LevelChain``, an
        expression or a function of the level.
    within : float or sequence of float, optional
        A deadline, or several, which give one row each. A DTMC's times count steps.
    avoid : set of states, optional
        Paths that enter this set first do not count. A state in both sets is a target.
    all_states : bool
        Answer for a start in each state, instead of from the chain's start.
    rtol, atol : float
        The error must be at most ``atol + rtol * abs(value)``, or a ``ConvergenceError`` is raised.
    method : str
        "auto", or else a method of ``transient`` where times are given, and of ``stationary``
        where they are not.
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The probability, or one for each deadline and each state.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC.from_rates([[0, 1, 3], [0, 0, 0], [0, 0, 0]])
    >>> float(smc.hitting_probability(chain, [1]))
    0.25
    """
    return evaluate(HITTING_PROBABILITY, **locals())


def _hitting_on_levels(asked: LevelQuestion) -> Truncated:
    target, avoid = asked.target(), asked.mask("avoid")
    result = asked.solve(asked.cut.with_sink, target=target, avoid=avoid)
    escape = asked.escape(target | avoid, asked.request.allowed(result.value))
    drifts = asked.last and asked.horizon is None and bool(target.any())
    return Truncated(result, result.value, escape, _only_if(drifts))


def _only_if(drifts: bool) -> Callable[[], float] | None:
    """Take what still leaks never to return. It might from higher up, so ``max_levels`` decides."""
    return (lambda: 0.0) if drifts else None


HITTING_PROBABILITY = Question(
    hitting_probability,
    "--hit",
    "the probability of reaching SET",
    [
        Argument("target", "set"),
        Argument("within", "times", "--within", "the deadlines of --hit"),
        Argument("avoid", "set", "--avoid", "count for --hit only the paths that avoid SET"),
        _ALL_STATES,
    ],
    on_chain=finite.hitting_probability,
    methods=METHODS,
    timed_methods=TRANSIENT.methods,
    inherited=inherited.of_probability,
    on_levels=_hitting_on_levels,
    stops_at="target",
    across_ranks=True,
)


def absorption_time(
    chain: AnyChain,
    target: Any = None,
    *,
    moment: int = 1,
    all_states: bool = False,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the mean time to reach ``target``, or a higher moment of that time.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    target : set of states, optional
        As for ``hitting_probability``. By default, all closed classes.
    moment : int
        The power of the time whose mean is wanted.
    all_states : bool
        Answer for a start in each state, instead of from the chain's start.
    rtol, atol : float
        The error must be at most ``atol + rtol * abs(value)``, or a ``ConvergenceError`` is raised.
    method : str
        "auto", "gth", "lu", "cholesky", "bicgstab" or "multilevel".
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The raw moment, or one for each state. It is ``inf`` where the target can be missed.

    Examples
    --------
    >>> import sparsemc as smc
    >>> float(smc.absorption_time(smc.CTMC.from_rates([[0, 4], [0, 0]])))
    0.25
    """
    return evaluate(ABSORPTION_TIME, **locals())


def _until_on_levels(asked: LevelQuestion) -> Truncated:
    """A time or a total until the target. The leak ends it too."""
    cut, target = asked.cut, asked.target()
    if "reward" in asked.arguments:
        reward = np.append(cut.reward(asked.arguments["reward"]), 0.0)
        result, scale = asked.earned(cut.with_sink, reward, target=target | cut.sink)
    else:
        result = asked.solve(cut.with_sink, target=target | cut.sink)
        scale = result.value
    if math.isinf(result.value):  # The target can be missed within these levels.
        return Truncated(result, scale, 0.0)
    allowed = asked.request.allowed(scale) / max(scale, 1.0)
    escape = float(asked.escape(target, _STEADY * allowed, rtol=_STEADY / 4))
    steady = escape > allowed and abs(escape - asked.last_escape) <= _STEADY * escape
    asked.last_escape = escape
    if asked.last and steady and target.any():
        return Truncated(revised(result, value=math.inf, error=0.0, proved=False), math.inf, 0.0)
    return Truncated(result, scale, math.inf if escape else 0.0, lambda: escape * max(scale, 1.0))


ABSORPTION_TIME = Question(
    absorption_time,
    "--time-to",
    "the mean time to SET, or to any closed class",
    [
        Argument("target", "set"),
        Argument("moment", "order", "--moment", "the raw moment of --time-to"),
        _ALL_STATES,
    ],
    on_chain=finite.absorption_time,
    methods=METHODS,
    inherited=lambda solved: inherited.of_total(solved, finite.absorption_time),
    on_levels=_until_on_levels,
    stops_at="target",
    across_ranks=True,
)


def accumulated_reward(
    chain: AnyChain,
    reward: Any,
    t: Any = None,
    *,
    target: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the mean total of a reward up to ``t``, until ``target``, or whichever is first.

    With neither, it is the total until a closed class. Transition rewards of the reward's name
    count too.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    reward : str, array_like or callable
        A reward's name, a label, an expression or a vector. For a ``LevelChain``, an expression
        or a function of the level.
    t : float or sequence of float, optional
        A horizon, or several, which give one row each. A DTMC's total covers steps 0 to ``t - 1``.
    target : set of states, optional
        Where earning stops, given as for ``hitting_probability``.
    rtol, atol : float
        The error must be at most ``atol + rtol * abs(value)``, or a ``ConvergenceError`` is raised.
    method : str
        "auto", or else a method of ``transient`` where times are given, and of ``stationary``
        where they are not.
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The total, or one for each horizon. Without ``t``, it is ``inf`` where the target can be
        missed.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC.from_rates([[0, 4], [0, 0]])
    >>> float(smc.accumulated_reward(chain, [10, 0], target=[1]))
    2.5
    """
    return evaluate(ACCUMULATED_REWARD, **locals())


def _total_on_levels(asked: LevelQuestion) -> Truncated:
    return _until_on_levels(asked) if asked.horizon is None else reward_on_levels(asked, total=True)


def _inherited_by_total(solved: Solved) -> Any:
    if (t := solved.arguments["t"]) is None:
        return inherited.of_total(solved, finite.accumulated_reward)
    return inherited.of_reward_up_to(solved, checked_times(solved.chain, t).astype(float))


ACCUMULATED_REWARD = Question(
    accumulated_reward,
    "--accumulated",
    "the total --up-to T, --until SET, or both",
    [
        Argument("reward", "reward"),
        Argument("t", "times", "--up-to", "the horizons of --accumulated"),
        Argument("target", "set", "--until", "stop --accumulated on reaching SET"),
    ],
    on_chain=finite.accumulated_reward,
    methods=METHODS,
    timed_methods=TRANSIENT.methods,
    inherited=_inherited_by_total,
    on_levels=_total_on_levels,
    stops_at="target",
    across_ranks=True,
)


def absorption_probabilities(
    chain: AnyChain,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the probability of ending in each closed class.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    rtol, atol : float
        The error must be at most ``atol + rtol`` in the 1-norm, or a ``ConvergenceError`` is
        raised.
    method : str
        "auto", "gth", "lu", "cholesky", "bicgstab" or "multilevel".
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The probabilities, in the order of ``classify(chain).closed``, with a bound on the 1-norm
        of their error.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC.from_rates([[0, 1, 3], [0, 0, 0], [0, 0, 0]])
    >>> smc.absorption_probabilities(chain).value
    array([0.25, 0.75])
    """
    return evaluate(ABSORPTION_PROBABILITIES, **locals())


def _classes_on_levels(asked: LevelQuestion) -> Truncated:
    result, leak = asked.law_and_leak()
    return Truncated(result, 1.0, leak, _only_if(asked.last))


ABSORPTION_PROBABILITIES = Question(
    absorption_probabilities,
    "--absorption-probabilities",
    "the probability of ending in each closed class",
    on_chain=finite.absorption_probabilities,
    methods=METHODS,
    answer="classes",
    inherited=inherited.of_law,
    on_levels=_classes_on_levels,
    across_ranks=True,
)
