"""Maximum-likelihood rates from one observed path (chapter 6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.arguments import NONNEGATIVE, whole
from sparsemc.core.errors import ModelError
from sparsemc.kernels.arrays import Indices, Vector
from sparsemc.reliability.repairable.names import Names, is_list, listed


@dataclass(frozen=True, eq=False)
class RateEstimates:
    """Each rate as its count over the time in its state, with the standard error ``√count / time``.

    Attributes
    ----------
    rates, failure_rates
        As ``FailureModel`` takes them. The row of a state never visited is NaN on the diagonal.
    rate_errors, failure_rate_errors
        Their standard errors, in sparse matrices of the same shapes.
    time_in_state
        The time observed in each state. A rate that was never seen is estimated as 0, and is
        below 3 over that time with 95% confidence.
    """

    rates: sp.csr_array
    failure_rates: sp.csr_array
    rate_errors: sp.csr_array
    failure_rate_errors: sp.csr_array
    time_in_state: Vector


def estimate_rates(
    visited: Any, durations: Any, failures: Any, *, states: Any, failure_types: Any
) -> RateEstimates:
    """Estimate a failure model from a path that stays ``durations[k]`` in ``visited[k]``.

    ``failures[k]`` is the type of the failure that ended that stay, or ``None`` if it ended in a
    jump to the next state, or with the observation. An entry to a critical state is a stay of
    length 0, whose action is no jump. ``states`` and ``failure_types`` are counts or names.

    Jumps are counted apart from failures. The thesis subtracts the repairs from the generator of
    the repaired chain, which can give negative rates.

    Examples
    --------
    >>> fit = estimate_rates([0, 1, 0], [1, 0.5, 3], [None, 0, None], states=2, failure_types=1)
    >>> fit.rates.toarray()
    array([[-0.25,  0.25],
           [ 0.  , -2.  ]])
    """
    working, types = _names(states, "state"), _names(failure_types, "failure type")
    path, ends = _indices(visited, working, "visited"), _indices(failures, types, "failures")
    durations = NONNEGATIVE.listed(durations, "durations")
    if not path.size == ends.size == durations.size:
        raise ModelError(
            f"There are {path.size} visited states, {durations.size} durations and {ends.size} "
            "failures. Give one of each per stay, with None where a stay ends without a failure."
        )
    if (path < 0).any():
        raise ModelError(f"visited[{np.argmin(path)}] is None. Give a state for each stay.")
    m, failed = working.size, ends >= 0
    jumped = np.flatnonzero(~failed[:-1] & (durations[:-1] > 0) & (path[:-1] != path[1:]))
    jumps = sp.csr_array((np.ones(jumped.size), (path[jumped], path[jumped + 1])), shape=(m, m))
    lost = sp.csr_array(
        (np.ones(failed.sum()), (path[failed], ends[failed])), shape=(m, types.size)
    )
    time, leaving = (
        np.bincount(path, durations, m).astype(float),
        jumps.sum(axis=1) + lost.sum(axis=1),
    )
    per_time = sp.diags_array(1 / np.where(time > 0, time, np.nan))
    exits = sp.diags_array(np.where(time > 0, leaving, np.nan))
    counts = [jumps - exits, lost, (jumps + exits).sqrt(), lost.sqrt()]
    rates, failure_rates, rate_errors, failure_errors = (sp.csr_array(per_time @ x) for x in counts)
    return RateEstimates(rates, failure_rates, rate_errors, failure_errors, time)


def _names(given: Any, kind: str) -> Names:
    if is_list(given):
        return Names(names := listed(given, kind), len(names), kind)
    return Names(None, whole(given, f"The number of {kind}s", 1), kind)


def _indices(given: Any, names: Names, what: str) -> Indices:
    """The index of each entry, or -1 for ``None``. Each distinct entry is looked up once."""
    entries = listed(given, what)
    try:
        known = {one: -1 if one is None else names.index(one, what) for one in set(entries)}
    except TypeError:
        raise ModelError(f"{what} holds a list. Give one {names.kind} per stay.") from None
    return np.array([known[one] for one in entries], np.int64)
