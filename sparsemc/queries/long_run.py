"""Where a chain is in the long run, and what it earns there."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemc.core.request import ATOL, RTOL, Progress
from sparsemc.core.result import Result
from sparsemc.queries import inherited
from sparsemc.queries.evaluator import AnyChain, evaluate
from sparsemc.queries.finite import long_run as finite
from sparsemc.queries.question import Argument, Question, Truncated
from sparsemc.solvers.linear.plan import METHODS

if TYPE_CHECKING:
    from sparsemc.queries.level_questions import LevelQuestion

_NO_LAW = "a stationary law may not exist."


def stationary(
    chain: AnyChain,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the long-run share of time in each state.

    The chain may be periodic. It may also be reducible, and the answer then depends on the start.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    rtol, atol : float
        The error must be at most ``atol + rtol`` in the 1-norm, or a ``ConvergenceError`` is
        raised. With ``atol=0`` on up to 2,000 states, each entry is within ``rtol`` as well.
    method : str
        "auto", "gth", "lu", "cholesky", "bicgstab" or "multilevel".
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The law, with a bound on the 1-norm of its error.

    Examples
    --------
    >>> import sparsemc as smc
    >>> smc.stationary(smc.CTMC([[-1, 1], [3, -3]])).value
    array([0.75, 0.25])
    """
    return evaluate(STATIONARY, **locals())


def _law_on_levels(asked: LevelQuestion) -> Truncated:
    law = asked.solve(asked.cut.with_returns)
    return Truncated(law, 1.0, tail_weight=lambda: law.value[asked.cut.far].sum() + asked.lost())


STATIONARY = Question(
    stationary,
    "--stationary",
    "the long-run distribution",
    on_chain=finite.stationary,
    methods=METHODS,
    answer="law",
    inherited=inherited.of_long_run_law,
    on_levels=_law_on_levels,
    unsettled=_NO_LAW,
    across_ranks=True,
)


def long_run_reward(
    chain: AnyChain,
    reward: Any,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the long-run average of a reward per unit time or per step.

    A label gives its long-run probability. Transition rewards of the reward's name count too.

    Parameters
    ----------
    chain : CTMC, DTMC, Model or LevelChain
        The chain, with its start, or a model of it.
    reward : str, array_like or callable
        A reward's name, a label, an expression or a vector. For a ``LevelChain``, an expression
        or a function of the level.
    rtol, atol : float
        The error must be at most ``atol + rtol * abs(value)``, or a ``ConvergenceError`` is raised.
    method : str
        "auto", "gth", "lu", "cholesky", "bicgstab" or "multilevel".
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    Result
        The average.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC([[-1, 1], [3, -3]], labels={"down": [1]})
    >>> float(smc.long_run_reward(chain, "down"))
    0.25
    """
    return evaluate(LONG_RUN_REWARD, **locals())


def _reward_on_levels(asked: LevelQuestion) -> Truncated:
    cut = asked.cut
    reward = cut.reward(asked.arguments["reward"]).astype(float)
    result, scale = asked.earned(cut.with_returns, reward)

    def tail_weight() -> float:
        weight = np.maximum(np.abs(reward), 1.0)
        tail = asked.roughly(cut.with_returns, scale, reward=weight * cut.far)
        return tail + weight.max() * asked.lost()

    return Truncated(result, scale, tail_weight=tail_weight)


LONG_RUN_REWARD = Question(
    long_run_reward,
    "--long-run",
    "the long-run reward rate",
    [Argument("reward", "reward")],
    on_chain=finite.long_run_reward,
    methods=METHODS,
    inherited=inherited.of_long_run_reward,
    on_levels=_reward_on_levels,
    unsettled=_NO_LAW,
    across_ranks=True,
)
