"""The engine's questions, asked of a distributed chain. The drivers and bounds are the engine's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

from sparsemc.core import rewards, selection
from sparsemc.core.result import Result
from sparsemc.distributed import faults
from sparsemc.distributed.chain import Chain, require_shared
from sparsemc.distributed.world import world
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.queries import absorption, long_run
from sparsemc.queries import transient as horizons

#: The methods that take the entries of the whole matrix, in one process.
_ON_ONE_MACHINE = ("gth", "lu", "cholesky", "multilevel", "shift-invert", "squaring")

NO_QUASI_STATIONARY = (
    "quasi_stationary compares all the communicating classes, and finding those needs the whole "
    "graph in one process. Solve it on one machine."
)

_ACROSS_RANKS = """

    Here ``chain`` is a ``sparsemc.distributed.Chain``, and all ranks make the same call. A number
    is returned to each. A vector is returned in parts: ``value`` covers the states ``chain.owned``.
    """


def check_method(method: object) -> None:
    if isinstance(method, str) and method in _ON_ONE_MACHINE:
        raise ModelError(
            f'method="{method}" needs the whole matrix in one process. Use method="auto"; across '
            "ranks, PETSC_OPTIONS chooses the linear solver, as in -pc_type lu."
        )


def local_arguments(chain: Chain, given: dict[str, Any], *, jumps: bool = True) -> dict[str, Any]:
    """The arguments of a question as this rank's part of the chain takes them, all checked.

    ``jumps`` says whether transition rewards count.
    """
    arguments = dict(given)
    with faults.alone():
        for key in ("target", "avoid"):
            if given.get(key) is not None:
                arguments[key] = selection.state_set(chain._local, chain._set(given[key], key), key)
        if "reward" in given:
            reward = chain._vector(given["reward"])
            name = reward if isinstance(reward, str) else None
            if jumps and name in chain._earnings:
                what = f"The rate of the reward {name!r}"
                arguments["reward"] = rewards.per_state(chain._local, chain._earnings[name], what)
            else:
                arguments["reward"] = rewards.reward_rates(chain._local, reward, with_jumps=False)
    return arguments


def _across_ranks(question: Callable[..., Result], *, law: bool = False) -> Callable[..., Result]:
    """``question`` for a distributed chain. ``law`` says that its answer runs over the states."""
    signature = inspect.signature(question)

    @functools.wraps(question, assigned=("__name__", "__qualname__"))
    def ask(*args: Any, **keywords: Any) -> Result:
        with faults.together():
            given = signature.bind(*args, **keywords).arguments
            chain = given.pop("chain")
            require_shared(chain)
            check_method(given.get("method"))
            missed = ""
            try:
                jumps = question is not horizons.expected_reward
                result = question(chain._local, **local_arguments(chain, given, jumps=jumps))
            except ConvergenceError as error:
                result, missed = error.result, str(error)
            if law or given.get("all_states"):
                result = replace(result, states=chain.owned)
            result, missed = _agreed(result, missed)
            result._over(variables=chain._local._variables if result.states is not None else None)
            world().PETSc.garbage_cleanup()  # Python frees at its own times; PETSc must in step.
        if missed:
            raise faults.shared(ConvergenceError(missed, result))
        return result

    ask.__doc__ = (question.__doc__ or "").partition("Examples\n")[0].rstrip() + _ACROSS_RANKS
    return ask


def _agreed(result: Result, missed: str) -> tuple[Result, str]:
    """An answer for each state was judged by each rank on its own states alone."""
    ranks = world()
    proved = not ranks.largest(not result.proved)
    return replace(result, proved=proved), ranks.largest(missed)


transient = _across_ranks(horizons.transient, law=True)
expected_reward = _across_ranks(horizons.expected_reward)
accumulated_reward = _across_ranks(absorption.accumulated_reward)
stationary = _across_ranks(long_run.stationary, law=True)
long_run_reward = _across_ranks(long_run.long_run_reward)
hitting_probability = _across_ranks(absorption.hitting_probability)
absorption_time = _across_ranks(absorption.absorption_time)
absorption_probabilities = _across_ranks(absorption.absorption_probabilities)


def quasi_stationary(chain: Chain, **keywords: Any) -> NoReturn:
    """Refused with a ``ModelError``, as it cannot be answered across ranks."""
    raise ModelError(NO_QUASI_STATIONARY)
