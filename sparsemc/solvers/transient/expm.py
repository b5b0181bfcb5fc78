"""The action of a matrix exponential, for any square matrix or linear operator.

A matrix without negative entries off its diagonal, whose rows or columns sum to at most 0, is a
chain's sub-generator, and gets the Krylov method of chains. Any other gets Arnoldi's process, with
steps as long as the usual estimate of the error allows.

References
----------
Sidje (1998), Expokit: a software package for computing matrix exponentials, ACM Trans. Math.
Softw. 24(1).
"""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import validation
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError, ModelError, warn
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.transient import plan
from sparsemc.solvers.transient.expm_input import dense_columns, double, square_matrix, time_points
from sparsemc.solvers.transient.methods import krylov
from sparsemc.solvers.transient.methods.arnoldi import Arnoldi
from sparsemc.solvers.transient.problem import Reward, TransientProblem

#: Up to this order, a few dense exponentials are faster than any iteration.
_DENSE_ORDER, _DENSE_TIMES = 64, 16
#: With a column for every few rows, so they are up to this order.
_DENSE_ORDER_OF_BLOCKS, _ROWS_PER_COLUMN = 2000, 16
#: The sizes of an Arnoldi space at which it is asked whether it reaches the end already.
_DIMENSIONS = 8, 16, 24, 36
#: An attempt ends where it would take more restarts than this.
_MOST_RESTARTS = 1e6
#: Beyond this rate times time, Arnoldi's process is tried: it sees a chain settle.
_MOST_JUMPS = 1e7
#: From this tolerance on, the rounding of an everyday horizon leaves room for a proof.
_PROVABLE = 1e-9
#: A column below this share of its terms has lost digits to cancellation.
_CANCELLED = 1e-2
#: An invariant space of fewer dimensions than this is found at little cost.
_FEW_MODES = 5
#: What the rounding of a product and its orthogonalisation can leave of an entry.
_NOISE = 256 * UNIT_ROUNDOFF
#: Up to this norm, a Pade approximant loses under a digit to cancellation.
_PADE_NORM = 2.0
#: A vector that has shrunk by this factor in one go may have lost its digits to underflow.
_FADED = 1e-250
#: A vector of norm 1 times 2 to this power overflows, and over it underflows.
_OUT_OF_RANGE = 1200
#: Rounding that may reach this share of a result, and ``rtol``, deserves a warning.
_NOTICEABLE = 1e-6


def expm_multiply(
    A: Any,
    B: Any,
    start: float | None = None,
    stop: float | None = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: Any = None,
    *,
    t: Any = None,
    rtol: float | None = None,
) -> Any:
    """``expm(A) @ B``, or ``expm(t * A) @ B`` at many times, without forming the exponential.

    This takes the arguments of ``scipy.sparse.linalg.expm_multiply``. It returns a dense array in
    double precision, whatever ``B`` is, and no bound; ``transient`` proves one for a chain.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator
        A square matrix, real or complex. An operator needs only ``matvec``, and the result is as
        precise as its products.
    B : array_like or sparse matrix
        A vector or a matrix, with a row for each column of ``A``.
    start, stop : float, optional
        The first and the last time, as for ``numpy.linspace``.
    num : int, optional
        The number of times from ``start`` to ``stop``; 50 by default.
    endpoint : bool, optional
        Whether ``stop`` is one of the times, as it is by default.
    traceA : float, optional
        Accepted for SciPy's sake, and not needed.
    t : float or sequence of float, optional
        In place of ``start`` and ``stop``: one time, or many in any order.
    rtol : float, optional
        The error to aim at, relative to the norm of each column. By default, double precision.

    Returns
    -------
    ndarray
        An array of the shape of ``B``. For a sequence of times, it has a first axis over them.

    Examples
    --------
    >>> rotation = np.array([[0.0, -1.0], [1.0, 0.0]])
    >>> expm_multiply(rotation, [1.0, 0.0], t=[np.pi / 3, -np.pi / 6]).round(4)
    array([[ 0.5  ,  0.866],
           [ 0.866, -0.5  ]])
    """
    A = square_matrix(A)
    n = A.shape[0]
    B = dense_columns(B, n)
    if not (rtol is None or (isinstance(rtol, numbers.Real) and 0 <= rtol < 1)):
        raise ModelError(f"rtol is {rtol!r}. Give a number from 0 to below 1, or None.")
    times = time_points(start, stop, num, endpoint, t)
    distinct, order = np.unique(times, return_inverse=True)
    columns = B.reshape(n, math.prod(B.shape[1:])).T.astype(double(A.dtype, B.dtype))
    values, norm = _apply(A, columns, distinct, max(rtol or 0.0, UNIT_ROUNDOFF))
    if UNIT_ROUNDOFF * norm > max(rtol or 0.0, _NOTICEABLE):
        warn(
            f"t * A has a norm of {norm:.0e} or more, so rounding may have left the result only "
            f"{-math.log10(min(UNIT_ROUNDOFF * norm, 1.0)):z.0f} correct digits. "
            "Use a shorter time, remove the fastest rates, or for a chain use transient(), "
            "which proves its error."
        )
    if not np.array_equal(distinct, times.ravel()):
        values = values[order.ravel()]
    return values.transpose(0, 2, 1).reshape(times.shape + B.shape)


def _apply(A: Any, columns: Any, times: Vector, rtol: float) -> tuple[Any, float]:
    """The values by time, column and row, for increasing ``times``.

    With them comes the norm of ``t * A`` where the method's rounding grows with it, and else 0.
    """
    from scipy.linalg import bandwidth

    count, n = columns.shape
    values = np.empty((times.size, count, n), columns.dtype)
    if values.size == 0:
        return values, 0.0
    blocks = n <= min(_DENSE_ORDER_OF_BLOCKS, _ROWS_PER_COLUMN * count) and count > 1
    if (blocks or n <= _DENSE_ORDER) and times.size <= _DENSE_TIMES * count:
        dense = A.toarray() if sp.issparse(A) else A @ np.eye(n)
        for value, time in zip(values, times, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                flow = _exponential(time * dense, n).T
                value[:] = columns @ flow
                if _signed(columns).any():
                    terms = np.abs(columns) @ np.abs(flow)
                    _mend(A, columns, terms, np.array([time]), value[np.newaxis])
            _rescue(dense, columns, np.array([time]), rtol, value[np.newaxis])
        norm = float(np.abs(dense).max()) * float(np.abs(times).max())
        return values, 0.0 if 0 in bandwidth(dense) and not np.isnan(values).any() else norm
    before, after = np.searchsorted(times, 0.0), np.searchsorted(times, 0.0, side="right")
    values[before:after], norm = columns, 0.0
    if before:
        past, out = times[:before][::-1], values[:before][::-1]
        norm = _march(lambda x: -(A @ x), columns, -past, rtol, out)
        _mend(A, columns, columns, past, out)
    if after < times.size:
        if not _as_chain(A, columns, times[after:], rtol, values[after:]):
            norm = max(norm, _march(lambda x: A @ x, columns, times[after:], rtol, values[after:]))
        _mend(A, columns, columns, times[after:], values[after:])
    return values, norm


def _rescue(A: Any, columns: Any, times: Vector, rtol: float, out: Any) -> None:
    """Work a column out again if the exponential left the range of doubles, and it may not.

    ``times`` have one sign. A large column survives a factor that underflows, and a small one a
    factor that overflows.
    """
    given, found = np.abs(columns).max(axis=1), np.abs(out[-1]).max(axis=1)
    faded = (given > 1) & (found < UNDERFLOW * given)
    sign = np.sign(times[0])
    for j in np.flatnonzero(faded | ~np.isfinite(found)):
        again = np.empty_like(out[:, [j]])
        with contextlib.suppress(ConvergenceError):
            _march(lambda x: sign * (A @ x), columns[[j]], np.abs(times), rtol, again)
            np.copyto(out[:, j], again[:, 0], where=faded[j] | ~np.isfinite(out[:, j]))


def _exponent(vector: Any) -> int:
    """The power of 2 that is just above the greatest real or imaginary part."""
    return math.frexp(np.abs(np.ascontiguousarray(vector).view(np.float64)).max())[1]


@np.errstate(over="ignore")
def _ldexp(values: Any, exponent: int) -> Any:
    """``values * 2**exponent``, real or complex."""
    return np.ldexp(np.ascontiguousarray(values).view(np.float64), exponent).view(values.dtype)


def _sub_generator(A: Any) -> tuple[SparseRates, bool] | None:
    """Rates whose matrix is ``A``, or (``True``) its transpose, if there are such."""
    if not sp.issparse(A) or A.dtype.kind == "c":
        return None
    for forward in (A.format == "csc", A.format != "csc"):
        try:
            parts = validation.split(A.T if forward else A, "A", exact=True)
        except ModelError:
            return None
        rates, leak = parts.rates, -parts.diagonal - parts.rates.exit
        if (leak >= -parts.tolerance(0) * rates.exit).all():
            # The diagonal stays as it was given, so its rounding may show as a negative leak.
            return SparseRates(rates.rows, -parts.diagonal, leak), forward
    return None


def _evolved(problem: TransientProblem, rtol: float) -> Any:
    """A law at a tolerance that can be proved gets the shortcuts of ``transient`` too."""
    if rtol >= _PROVABLE and problem.start is not None and problem.start.min() >= 0:
        request = Request(rtol, UNDERFLOW)
        found = plan.solve(problem, request, None)
        if problem.excess(found, request) <= 1:
            return found.value
    return krylov.unbounded(problem, rtol)


def _as_chain(A: Any, columns: Any, times: Vector, rtol: float, out: Any) -> bool:
    """Fill ``out`` by the Krylov method of chains, if that applies."""
    if (chain := _sub_generator(A)) is None:
        return False
    rates, forward = chain
    if not 0 < float(rates.exit.max()) * float(times[-1]) < _MOST_JUMPS:
        return False
    cache: dict[Any, Any] = {}
    for j, column in enumerate(columns):
        for part in (np.real, np.imag)[: 1 + np.iscomplexobj(column)]:
            exponent = _exponent(part(column))
            vector = _ldexp(part(column), -exponent)
            start, rewards = (vector, ()) if forward else (None, (Reward(vector),))
            problem = TransientProblem(rates, None, start, times, rewards, cache=cache)
            part(out)[:, j] = _ldexp(_evolved(problem, rtol), exponent) if vector.any() else 0.0
    _rescue(A, columns, times, rtol, out)
    return True


def _signed(columns: Any) -> Any:
    """Whether each column has entries that can cancel each other."""
    parts = (np.real, np.imag)[: 1 + np.iscomplexobj(columns)]
    return np.any([(p(columns).min(axis=1) < 0) & (p(columns).max(axis=1) > 0) for p in parts], 0)


def _mend(A: Any, columns: Any, terms: Any, times: Vector, out: Any) -> None:
    """Work a column that cancelled out again, if it lies in a small invariant space.

    Alternating signs on a ring are such a column. Rounding at the size of ``terms`` feeds slower
    modes, which soon hide it. Within its own space, there are none to feed.
    """
    for j in np.flatnonzero(_signed(columns)):
        if not np.abs(out[-1, j]).max() < _CANCELLED * np.abs(terms[j]).max():
            continue
        arnoldi = Arnoldi(columns.shape[1], _FEW_MODES, columns.dtype)
        exponent = _exponent(columns[j])
        if length := arnoldi.restart(_ldexp(columns[j], -exponent)):
            arnoldi.grow(lambda x: A @ x, _FEW_MODES)
        if not (0 < arnoldi.size < min(_FEW_MODES, columns.shape[1]) and _invariant(arnoldi)):
            continue
        H = arnoldi.hessenberg[:-1]
        for value, time in zip(out[:, j], times, strict=True):
            # What of the decay would underflow goes into the power of 2.
            slowest = (time * np.linalg.eigvals(H)).real.max()
            faded = int(np.clip((slowest - math.log(_FADED)) / math.log(2), -2 * _OUT_OF_RANGE, 0))
            flow = _exponential(time * H - faded * math.log(2) * np.eye(len(H)), len(H))
            value[:] = _ldexp(length * flow[:, 0] @ arnoldi.basis[:-1], exponent + faded)


def _invariant(arnoldi: Arnoldi) -> bool:
    """Whether all that leaves the space is rounding, even beside its smallest entries."""
    H, basis = np.abs(arnoldi.hessenberg), np.abs(arnoldi.basis)
    return bool((H[-1, -1] * basis[-1] <= _NOISE * H.max() * basis[:-1].sum(axis=0)).all())


def _march(
    apply: Callable[[Any], Any], columns: Any, times: Vector, rtol: float, out: Any
) -> float:
    """Fill ``out`` by restarted Arnoldi steps, for positive and increasing ``times``.

    The vector's power of 2 is held apart, so that only the results can overflow or underflow.
    Returns the norm of ``t * A`` on the spaces that a column went through.
    """
    greatest = 0.0
    arnoldi, end = Arnoldi(columns.shape[1], _DIMENSIONS[-1], columns.dtype), float(times[-1])
    for j, vector in enumerate(columns):
        now, step, done, restarts, exponent, norm = 0.0, end, 0, 0, 0, 0.0
        while done < times.size:
            own = _exponent(vector)
            vector, exponent = _ldexp(vector, -own), exponent + own
            length = arnoldi.restart(vector)
            if not (0 < length < math.inf and abs(exponent) < _OUT_OF_RANGE):
                out[done:, j] = _ldexp(vector, exponent)
                break
            step, final = _step(arnoldi, apply, min(step, end - now), end - now, rtol, end)
            until = end if step >= end - now else now + step
            reached = int(np.searchsorted(times, until, side="right"))
            for row in range(done, reached):
                inner = final if times[row] == until else _flow(arnoldi, times[row] - now)
                out[row, j] = _ldexp(length * inner @ arnoldi.basis, exponent)
            restarts += 1
            norm += step * float(np.abs(arnoldi.hessenberg).max())
            if until == now or (restarts > 100 and step * _MOST_RESTARTS < end - now):
                raise ConvergenceError(
                    f"expm_multiply would need over {_MOST_RESTARTS:,.0f} steps of {step:.3g} to "
                    f"reach t = {end:.3g}. Use a shorter time, or transient() for a chain.",
                    Result(_ldexp(vector, exponent), math.inf, False, "krylov"),
                )
            with np.errstate(over="ignore", invalid="ignore"):
                vector, now, done = length * final @ arnoldi.basis, until, reached
            step *= 1.3
        greatest = max(greatest, norm)
    return greatest


def _flow(arnoldi: Arnoldi, time: float) -> Any:
    """The solution's coordinates after ``time``. The last one estimates the error."""
    square = np.zeros((arnoldi.size + 1,) * 2, arnoldi.basis.dtype)
    with np.errstate(all="ignore"):
        square[:, :-1] = time * arnoldi.hessenberg
        return _exponential(square, arnoldi.size)[:, 0]


def _exponential(matrix: Any, order: int) -> Any:
    """SciPy's, with a decay that the leading block shares taken out, as it would cost digits."""
    from scipy.linalg import expm

    block = matrix[:order, :order]
    diagonal = block.diagonal()
    decay = min((np.abs(block).sum(axis=0) - np.abs(diagonal) + diagonal.real).max(), 0.0)
    matrix = matrix - decay * np.eye(len(matrix))
    halvings = _halvings(matrix)
    return np.linalg.matrix_power(expm(matrix / 2**halvings), 2**halvings) * math.exp(decay)


def _halvings(matrix: Any) -> int:
    """How often to halve and square. SciPy stops at a norm of 5, where it loses three digits."""
    from scipy.linalg import bandwidth

    if 0 in bandwidth(matrix):  # SciPy squares a triangle with its exact diagonal.
        return 0
    with np.errstate(all="ignore"):  # The norm of a power ignores a large nilpotent part.
        norm = np.abs(np.linalg.matrix_power(matrix, 8)).sum(axis=0).max() ** (1 / 8)
    return math.ceil(math.log2(norm / _PADE_NORM)) if _PADE_NORM < norm < math.inf else 0


def _step(
    arnoldi: Arnoldi,
    apply: Callable[[Any], Any],
    step: float,
    rest: float,
    rtol: float,
    end: float,
) -> tuple[float, Any]:
    """Build the space, and return a step near the longest that it allows, and where that leads."""

    def attempt(step: float) -> tuple[Any, float]:
        inner = _flow(arnoldi, step)
        with np.errstate(all="ignore"):
            size = np.abs(inner[:-1]).max()
            excess = abs(inner[-1]) / (max(rtol * step / end / 4, UNIT_ROUNDOFF) * size)
        return inner, float(excess) if _FADED < size < 1 / _FADED and excess >= 0 else math.inf

    for size in _DIMENSIONS if step >= rest else _DIMENSIONS[-1:]:
        arnoldi.grow(apply, size)
        inner, excess = attempt(step)
        if excess <= 1 or arnoldi.complete:
            break
    while step < rest and excess < UNIT_ROUNDOFF:  # Far too careful, as in an invariant space.
        longer = attempt(min(4 * step, rest))
        if longer[1] > 1:
            break
        (inner, excess), step = longer, min(4 * step, rest)
    while excess > 1 and step > 0:
        step *= min(max(excess ** (-1.5 / arnoldi.size), 0.1), 0.8)
        inner, excess = attempt(step)
    return step, inner
