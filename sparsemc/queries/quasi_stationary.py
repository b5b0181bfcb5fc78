"""The law of a chain that has survived for a long time."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sparsemc.core.request import ATOL, RTOL, Progress
from sparsemc.core.result import Result
from sparsemc.queries import inherited
from sparsemc.queries.evaluator import AnyChain, evaluate
from sparsemc.queries.finite import quasi_stationary as finite
from sparsemc.queries.question import Question, Truncated
from sparsemc.solvers.linear.plan import METHODS

if TYPE_CHECKING:
    from sparsemc.queries.level_questions import LevelQuestion


def quasi_stationary(
    chain: AnyChain,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    method: str = "auto",
    progress: Progress | None = None,
) -> Result:
    """Find the long-run share of time in each state, given no entry to a closed class.

    The law sits on the class that decays slowest and on what that leads to. It jumps where two
    classes decay alike, so such a tie is decided to 11 digits and the result is then an estimate.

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
        The law, which is 0 on closed classes. ``stats["decay_rate"]`` is the rate at which
        survival decays: ``-log(rho)`` for a DTMC.

    Examples
    --------
    >>> import sparsemc as smc
    >>> chain = smc.CTMC.from_rates([[0, 1, 0], [0, 0, 3], [0, 0, 0]])
    >>> smc.quasi_stationary(chain).value.round(4)
    array([0.6667, 0.3333, 0.    ])
    """
    return evaluate(QUASI_STATIONARY, **locals())


def _on_levels(asked: LevelQuestion) -> Truncated:
    result, _ = asked.law_and_leak()
    return Truncated(result, 1.0, tail_weight=lambda: result.value[asked.cut.far].sum())


QUASI_STATIONARY = Question(
    quasi_stationary,
    "--quasi-stationary",
    "the long-run distribution, given no absorption",
    on_chain=finite.quasi_stationary,
    methods=METHODS,
    answer="law",
    inherited=inherited.of_quasi_stationary,
    on_levels=_on_levels,
    unsettled="a quasi-stationary law may not exist.",
)
