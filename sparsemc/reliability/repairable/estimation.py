"""Maximum-likelihood rates from a log of stays (chapter 6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.arguments import whole
from sparsemc.errors import ModelError, warn
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.reliability.repairable import log_columns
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
    visited: Any,
    durations: Any,
    failures: Any,
    *,
    states: Any,
    failure_types: Any,
    units: Any = None,
    critical: Any = None,
) -> RateEstimates:
    """Estimate a failure model from a log with a row for each stay, in the order of time.

    Jumps are counted apart from failures. The thesis subtracts the repairs from the generator of
    the repaired chain, which can give negative rates.

    Parameters
    ----------
    visited, durations : array_like
        The state and the length of each stay.
    failures : array_like
        The type of the failure that ended each stay. It is blank (``None``, NaN, ``pd.NA`` or
        empty text) if the stay ended in a jump to the next state, or with the observation.
    states, failure_types : int or sequence
        Counts or names. A column of integers holds indices if it can, with a warning where they
        could be names too. Other codes, such as ``2.0`` or ``"2"``, are names if they can be.
    units : array_like, optional
        The unit of each stay, if the log has several. Their rows may be interleaved. Without
        it the log is one unit's, with a warning where it shows signs of a join.
    critical : state, list or mask, optional
        The states that a preventive action leaves at once, which is no jump. By default they are
        those whose stays all have length 0, and a warning says so.

    Returns
    -------
    RateEstimates
        The ``rates`` and ``failure_rates``, their standard errors, and the ``time_in_state``.

    Examples
    --------
    >>> fit = estimate_rates([0, 1, 0], [1, 0.5, 3], [None, 0, None], states=2, failure_types=1)
    >>> fit.rates.toarray()
    array([[-0.25,  0.25],
           [ 0.  , -2.  ]])
    """
    working, types = _names(states, "state"), _names(failure_types, "failure type")
    path = log_columns.indices(visited, working, "visited")
    ends = log_columns.indices(failures, types, "failures")
    durations = log_columns.lengths(durations, "durations")
    if not path.size == ends.size == durations.size:
        raise ModelError(
            f"There are {path.size} visited states, {durations.size} durations and {ends.size} "
            "failures. Give one of each per stay, with None where a stay ends without a failure."
        )
    if (path < 0).any():
        raise ModelError(f"visited[{np.argmin(path)}] is blank. Give a state for each stay.")
    m, failed = working.size, ends >= 0
    time = np.bincount(path, durations, m).astype(float)
    if units is None:
        _doubt_one_unit(path, failed | (durations == 0), log_columns.restarts(visited))
    stays, following = _successions(units, path.size)
    moved = ~failed[stays] & (path[stays] != path[following])
    sources, targets = path[stays[moved]], path[following[moved]]
    instant = durations[stays[moved]] == 0
    jumped = ~(instant & _critical(critical, working, time, sources[instant])[sources])
    jumps = sp.csr_array((np.ones(jumped.sum()), (sources[jumped], targets[jumped])), shape=(m, m))
    lost = sp.csr_array(
        (np.ones(failed.sum()), (path[failed], ends[failed])), shape=(m, types.size)
    )
    leaving = jumps.sum(axis=1) + lost.sum(axis=1)
    per_time = sp.diags_array(1 / np.where(time > 0, time, np.nan))
    exits = sp.diags_array(np.where(time > 0, leaving, np.nan))
    counts = [jumps - exits, lost, (jumps + exits).sqrt(), lost.sqrt()]
    rates, failure_rates, rate_errors, failure_errors = (sp.csr_array(per_time @ x) for x in counts)
    return RateEstimates(rates, failure_rates, rate_errors, failure_errors, time)


def _doubt_one_unit(path: Indices, may_stay: Mask, restarts: Mask | bool) -> None:
    """Warn of the signs that the logs of several units were joined."""
    signs = {
        "its label in the index came before": restarts,
        "the stay before it is in the same state and has no failure": (
            (path[1:] == path[:-1]) & ~may_stay[:-1]
        ),
    }
    for sign, rows in signs.items():
        if np.any(rows):
            warn(
                f"visited[{np.argmax(rows) + 1}] may begin another unit's log, since {sign}. Each "
                "join can count as a false jump. Give each stay's unit in units, even if there is "
                "just one."
            )
            return


def _successions(units: Any, size: int) -> tuple[Indices, Indices]:
    """The stays that another of the same unit follows, and those others."""
    unit = np.zeros(size, np.int64) if units is None else log_columns.groups(units, "units")
    if unit.size != size:
        raise ModelError(f"There are {unit.size} units for {size} stays. Give one per stay.")
    order = np.argsort(unit, kind="stable")
    same = np.diff(unit[order]) == 0
    return order[:-1][same], order[1:][same]


def _critical(given: Any, states: Names, time: Vector, left_at_once: Indices) -> Mask:
    """The critical states. ``left_at_once`` has the state of each stay of length 0 that moves."""
    if given is not None:
        if getattr(given, "dtype", None) == np.bool_:
            return states.mask(np.asarray(given), "critical")
        chosen = log_columns.indices([given] if states.is_one(given) else given, states, "critical")
        return np.isin(np.arange(states.size), chosen)
    timed = time[left_at_once] > 0
    if timed.any():
        warn(
            f"{timed.sum():,} stay(s) of length 0 count as jumps, the first from the "
            f"{states.phrase(left_at_once[timed][0])}. If preventive actions ended them, list "
            "their states in critical; if not, give critical=[]."
        )
    if not timed.all():
        warn(
            f"All stays in the {states.phrase(left_at_once[~timed][0])} have length 0, so they are "
            "taken for preventive actions and no jumps, and its rates are unknown. To confirm "
            "that, list it in critical."
        )
    return time == 0


def _names(given: Any, kind: str) -> Names:
    if is_list(given):
        return Names(names := listed(given, kind), len(names), kind)
    return Names(None, whole(given, f"The number of {kind}s", 1), kind)
