"""State and transition rewards, and the rate at which a state earns both."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import selection
from sparsemc.core.parts import ChainParts
from sparsemc.core.rows import entry_rows
from sparsemc.core.validation import as_csr, real_array, require_finite
from sparsemc.errors import ModelError, suggest
from sparsemc.kernels import csr
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: The relative error of ``reward_rates``, and of a DTMC's row sums, which bounds must allow for.
INPUT_ROUNDING = 8 * UNIT_ROUNDOFF


def per_state(chain: ChainParts, given: Any, what: str) -> Vector:
    """A copy of a vector with a finite number for each state."""
    values = real_array(selection.in_order(chain, given, what), what).astype(np.float64)
    if values.shape != (chain.n_states,):
        raise ModelError(
            f"{what} has shape {values.shape}. Give {chain.n_states} entries, one per state."
        )
    if not np.isfinite(values).all():
        i = int(np.argmax(~np.isfinite(values)))
        raise ModelError(
            f"{what} is {values[i]:g} at index {selection.state_name(chain, i)}. "
            "Give a finite number."
        )
    return values


def per_jump(chain: ChainParts, given: Any, what: str) -> sp.csr_array | Vector:
    """A copy of a matrix of rewards, or of a vector of what any jump out of a state pays."""
    given = selection.in_order(chain, given, what)
    if not sp.issparse(given) and real_array(given, what).ndim == 1:
        return per_state(chain, given, what)
    matrix = as_csr(given, what)[0].copy()
    n = chain.n_states
    if matrix.shape != (n, n):
        raise ModelError(f"{what} has shape {matrix.shape}. Give a {n} by {n} matrix.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    require_finite(matrix, what)
    return matrix


def _matrix(chain: Any, name: str) -> sp.csr_array:
    """Released pickles name this, where one chain took the transition rewards of another."""
    return chain.transition_rewards[name]


def reward_rates(chain: ChainParts, reward: Any, *, with_jumps: bool = True) -> Vector:
    """What each state earns per unit time or step, for a name, a label, an expression or a vector.

    The result may be the chain's own array, so it must not be changed.
    """
    if not isinstance(reward, str):
        return per_state(chain, reward, "reward")
    if reward in chain.rewards or reward in chain.jump_rewards:
        earned = chain.rewards.raw(reward) if reward in chain.rewards else np.zeros(chain.n_states)
        if with_jumps and reward in chain.jump_rewards:
            earned = _add_jumps(chain, earned, reward)
            return per_state(chain, earned, f"The rate of the reward {reward!r}")
        return earned
    if reward in chain.labels:
        return chain.labels.raw(reward).astype(np.float64)
    values = selection.evaluate(chain, reward)
    if values is None:
        known = [*chain.rewards, *chain.jump_rewards, *chain.labels, *chain.variables]
        raise ModelError(f"The chain has no reward or label {reward!r}. {suggest(reward, known)}")
    return per_state(chain, values, f"The reward {reward!r}")


def _add_jumps(chain: ChainParts, earned: Vector, name: str) -> Vector:
    """``earned`` plus what the jumps pay per unit time, within ``INPUT_ROUNDING`` of the sum."""
    paid = chain.jump_rewards.raw(name)
    if isinstance(paid, np.ndarray):
        cancels = (np.sign(earned) * np.sign(paid) < 0).any()
        if chain.rates.exit_rounding <= INPUT_ROUNDING / 2 and not cancels:
            return earned + _products(chain.rates.exit + chain.loops, paid, name)
        paid = chain.paid(name)
    total = earned.copy()
    if paid.nnz:
        rows = entry_rows(paid)
        rates = chain.rates.assembled().matrix[rows, paid.indices]
        rates = np.where(rows == paid.indices, chain.loops[rows], rates)
        _products(rates, paid.data, name)
        csr.weighted_row_sums(paid.indptr.astype(np.uint32), rates, paid.data, total)
    return total


def _products(rates: Vector, paid: Vector, name: str) -> Vector:
    try:
        with np.errstate(over="raise", under="raise"):
            return rates * paid
    except FloatingPointError:
        raise ModelError(
            f"A rate times the transition reward {name!r} lies outside the range of doubles. "
            "Measure the reward in another unit."
        ) from None
