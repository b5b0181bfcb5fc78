"""The tolerance of a question whose answer is a distribution."""

from __future__ import annotations

import numpy as np

from sparsemc.core.chain import Chain
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError
from sparsemc.solvers.linear.goal import SAFE, Solution


def finish_law(chain: Chain, law: Solution, request: Request, *, proved: bool = True) -> Result:
    """The result for a law on the states, whose error is the 1-norm of those of its entries."""
    rates, worst = chain._rates, 0.0
    if entrywise := request.entrywise(rates.total(chain.n_states)):
        with np.errstate(all="ignore"):
            shares = np.where(law.error <= UNDERFLOW, 0.0, (law.error - UNDERFLOW) / law.x)
        request.stats["entrywise"] = worst = float(rates.largest(shares.max(initial=0.0)))
    error = SAFE * rates.total(law.error.sum())
    result = request.finish(
        law.x, error, proved=proved, method=law.method, scale=1.0, states=chain._states
    )
    if entrywise and not worst <= request.rtol:
        raise ConvergenceError(
            f"{law.method} left an entry with a relative error of {worst:.3g}, and atol=0 asks "
            f"for {request.rtol:.3g} in each. Raise rtol, or give an atol to bound only their sum.",
            result,
        )
    return result
