"""The engine's questions, asked of a distributed chain. The drivers and bounds are the engine's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from sparsemc.core import rewards, selection
from sparsemc.core.result import Result, inexact_in, revised
from sparsemc.distributed import faults
from sparsemc.distributed.chain import Chain, require_shared
from sparsemc.distributed.world import world
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.queries.question import Arguments, Question
from sparsemc.queries.table import QUESTIONS

#: The methods that take the entries of the whole matrix, in one process.
_ON_ONE_MACHINE = ("gth", "lu", "cholesky", "multilevel", "shift-invert", "squaring")

_ACROSS_RANKS = """Notes
-----
Here ``chain`` is a ``sparsemc.distributed.Chain``, and all ranks make the same call. A number is
returned to each. A vector is returned in parts: ``value`` covers the states ``chain.owned``. The
methods that need the whole matrix in one process are refused.
"""


def require_shareable(question: Question, method: object) -> None:
    """Refuse a question or a method that cannot run across ranks."""
    if not question.across_ranks:
        raise ModelError(
            f"{question.name} needs the whole graph in one process. Solve it on one machine."
        )
    if isinstance(method, str) and method in _ON_ONE_MACHINE:
        raise ModelError(
            f'method="{method}" needs the whole matrix in one process. Use method="auto"; across '
            "ranks, PETSC_OPTIONS chooses the linear solver, as in -pc_type lu."
        )


def local_arguments(chain: Chain, question: Question, given: Arguments) -> dict[str, Any]:
    """The arguments of a question as this rank's part of the chain takes them, all checked."""
    arguments, local = dict(given), chain._parts
    with faults.alone():
        for key, kind, *_ in (a for a in question.arguments if a.name in given):
            if kind == "set" and given[key] is not None:
                arguments[key] = selection.state_set(local, chain._set(given[key]), key)
            elif kind in ("reward", "state_reward"):
                reward = chain._vector(given[key])
                if kind == "reward" and isinstance(reward, str) and reward in chain._earnings:
                    what = f"The rate of the reward {reward!r}"
                    arguments[key] = rewards.per_state(local, chain._earnings[reward], what)
                else:
                    arguments[key] = rewards.reward_rates(local, reward, with_jumps=False)
    return arguments


def _across_ranks(question: Question) -> Callable[..., Result]:
    """The question's function, for a distributed chain."""
    signature = inspect.signature(question.function)

    @functools.wraps(question.function, assigned=("__name__", "__qualname__"))
    def ask(*args: Any, **keywords: Any) -> Result:
        with faults.together():
            given = signature.bind(*args, **keywords).arguments
            require_shareable(question, given.get("method"))
            require_shared(chain := given.pop("chain"))
            missed, ranks = "", world()
            try:
                result = question.function(chain._local, **local_arguments(chain, question, given))
            except ConvergenceError as error:
                result, missed = error.result, str(error)
            if question.answer == "law" or given.get("all_states"):
                result = revised(result, states=chain.owned)
            # An answer for each state was judged by each rank on its own states alone.
            # A reward reaches the question as bare values, without any error that it had.
            doubtful = not result.proved or bool(inexact_in(given.get("reward")))
            result = revised(result, proved=not ranks.largest(doubtful))
            missed = ranks.largest(missed)
            ranks.PETSc.garbage_cleanup()  # Python frees at its own times; PETSc must in step.
        if missed:
            raise faults.shared(ConvergenceError(missed, result))
        return result

    ask.__doc__ = (inspect.getdoc(question.function) or "").partition("Examples\n")[
        0
    ] + _ACROSS_RANKS
    return ask


def _refused(question: Question) -> Callable[..., Any]:
    def refuse(chain: Chain, **keywords: Any) -> None:
        """Raise a ``ModelError``, as this question needs the whole chain in one process.

        Parameters
        ----------
        chain : Chain
            A distributed chain.
        **keywords
            Ignored.
        """
        require_shareable(question, None)

    refuse.__name__ = refuse.__qualname__ = question.name
    return refuse


SHARED = {name: (_across_ranks if q.across_ranks else _refused)(q) for name, q in QUESTIONS.items()}
