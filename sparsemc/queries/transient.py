"""The law and the mean reward at given times."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemc.core.request import ATOL, RTOL, Progress
from sparsemc.core.result import Result
from sparsemc.queries import inherited
from sparsemc.queries.evaluator import AnyChain, evaluate
from sparsemc.queries.finite import transient as finite
from sparsemc.queries.question import Argument, Question, Truncated
from sparsemc.solvers.transient.evolve import METHODS

if TYPE_CHECKING:
    from sparsemc.queries.level_questions import LevelQuestion


def transient(
    chain: AnyChain,
    t: Any,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the probability of each state at time ``t``.

    That is ``initial exp(Q t)``, or ``initial P**t``. One pass serves all the times.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    t : float or sequence of float
        A time, or times in any order, which give one row each. A DTMC's times count steps.
    rtol, atol : float
        The error must be at most ``atol + rtol`` in the 1-norm, or a ``ConvergenceError`` is
        raised. With ``atol=0`` on up to 2,000 states, each entry is within ``rtol`` as well.
    method : str
        "auto", "uniformization", "krylov", "shift-invert" or "squaring".
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The law, with a bound on the 1-norm of its error at each time.

    Examples
    --------
    >>> from sparsemc import CTMC
    >>> transient(CTMC([[-1, 1], [4, -4]]), [0, 0.2]).value.round(4)
    array([[1.    , 0.    ],
           [0.8736, 0.1264]])
    """
    return evaluate(TRANSIENT, **locals())


def _law_on_levels(asked: LevelQuestion) -> Truncated:
    """The true law is nowhere below the truncation's, and exceeds it by the leak in all."""
    result, leak = asked.law_and_leak()
    return Truncated(result, np.ones_like(result.error), leak)


TRANSIENT = Question(
    transient,
    "--transient",
    "the distribution at these times",
    [Argument("t", "times")],
    on_chain=finite.law_at,
    methods=METHODS,
    answer="law",
    inherited=inherited.of_law,
    on_levels=_law_on_levels,
    across_ranks=True,
)


def expected_reward(
    chain: AnyChain,
    reward: Any,
    t: Any,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the mean of a state reward at time ``t``. A label gives its probability.

    Transition rewards are paid at jumps and not at an instant, so they do not count. For a reward
    of both signs, ``rtol`` refers to the mean of its absolute value.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    reward : str, array_like or callable
        A reward's name, a label, an expression or a vector. For a ``LevelChain``, an expression
        or a function of the level.
    t : float or sequence of float
        A time, or times in any order, which give one row each. A DTMC's times count steps.
    rtol, atol : float
        The error must be at most ``atol + rtol * abs(value)``, or a ``ConvergenceError`` is raised.
    method : str
        "auto", "uniformization", "krylov", "shift-invert" or "squaring".
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The mean, or one for each time.

    Examples
    --------
    >>> from sparsemc import CTMC
    >>> machine = CTMC([[-1, 1], [4, -4]], labels={"up": [0]})
    >>> round(expected_reward(machine, "up", 0.2).value, 6)
    0.873576
    """
    return evaluate(EXPECTED_REWARD, **locals())


def reward_on_levels(asked: LevelQuestion, *, total: bool = False) -> Truncated:
    """A reward at the horizon, or its ``total`` up to then."""
    given, cut = asked.arguments, asked.cut
    reward, target = cut.reward(given["reward"]), asked.mask("target")
    keywords = {} if given.get("target") is None else {"target": target}
    result, scale = asked.earned(cut.with_sink, np.append(reward, 0.0), **keywords)
    # What a path that has leaked may yet earn, if the levels beyond are like those seen.
    stake = max(1.0, float(np.abs(reward).max())) * np.asarray(asked.horizon if total else 1, float)
    escape = asked.escape(target, asked.request.allowed(scale) / np.maximum(stake, 1.0))
    missing = stake * escape
    # An expression has one type on all levels. A function may return anything further up.
    if reward.dtype == bool and isinstance(given["reward"], str):
        return Truncated(result, scale, missing)
    return Truncated(
        result, scale, math.inf if np.any(escape * (stake > 0)) else 0.0, lambda: missing
    )


EXPECTED_REWARD = Question(
    expected_reward,
    "--expected",
    "the reward rate --at T",
    [Argument("reward", "state_reward"), Argument("t", "times", "--at", "the times of --expected")],
    on_chain=finite.reward_at,
    methods=METHODS,
    inherited=inherited.of_reward_at,
    on_levels=reward_on_levels,
    across_ranks=True,
)
