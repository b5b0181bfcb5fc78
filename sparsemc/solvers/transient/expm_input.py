"""The arguments of ``expm_multiply``, checked and in double precision."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory, validation
from sparsemc.errors import ModelError


class Products:
    """An operator whose products are new arrays in double precision.

    Another tool's gets copies, which it may change or keep, and may refill what it returns.
    """

    def __init__(self, operator: Any) -> None:
        from sparsemc.core.operators import Operator

        self._operator, self._ours = operator, isinstance(operator, Operator)
        self.shape: tuple[int, ...] = tuple(map(int, operator.shape))
        self.dtype = np.dtype(double(np.dtype(getattr(operator, "dtype", None))))
        if not self._ours and self.dtype.kind != "c" and all(self.shape):
            # The declared type may be no more than a default.
            self.dtype = np.dtype(double(self._product(np.ones(self.shape[-1])).dtype))

    def __matmul__(self, x: Any) -> Any:
        if self._ours:
            return self._operator @ x
        if x.ndim == 2:
            return np.column_stack([self @ column for column in x.T])
        if np.iscomplexobj(x) and self.dtype.kind != "c":
            return self @ x.real + 1j * (self @ x.imag)
        return self._product(x.astype(self.dtype))

    def _product(self, x: Any) -> Any:
        product = np.array(self._operator.matvec(x)).reshape(-1)
        if product.size != self.shape[0]:
            raise ModelError(
                f"The matvec() of A has {product.size} entries. Return {self.shape[0]}."
            )
        return finite_doubles(product, "A product with A")


def double(*dtypes: Any) -> type:
    """The type in which input of these types is worked on."""
    return complex if np.result_type(*dtypes).kind == "c" else float


def finite_doubles(given: Any, what: str) -> Any:
    """``given`` as a real or complex array in double precision, which may share its memory."""
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ModelError(f"{what} is no array ({error}). Give rows of equal length.") from None
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Number) for x in array.flat):
        real = not any(isinstance(x, complex | np.complexfloating) for x in array.flat)
        array = validation.real_array(array, what) if real else array.astype(complex)
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{what} has entries of type {array.dtype}. Give numbers.")
    with np.errstate(over="ignore"):
        doubles: Any = array.astype(double(array.dtype), copy=False)
    if not np.isfinite(doubles).all():
        bad = array.flat[np.argmin(np.isfinite(doubles))]
        raise ModelError(f"{what} holds {bad!s}. Every entry must be finite in double precision.")
    return doubles


def _from_pydata(given: Any) -> Any:
    """An array of the package ``sparse`` as one of SciPy's, and anything else as it is."""
    if not hasattr(given, "to_scipy_sparse"):
        return given
    return given.to_scipy_sparse() if given.ndim == 2 else given.todense()


def square_matrix(A: Any) -> Any:
    """``A`` as ``Products``, or as a CSR, CSC or dense matrix."""
    A = _from_pydata(A)
    if not (sp.issparse(A) or hasattr(A, "matvec")):
        A = finite_doubles(A, "A")
    shape: Any = getattr(A, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ModelError(f"A has shape {shape}. Give a square matrix.")
    memory.require(16 * shape[0], "A", "Check its shape.")
    if sp.issparse(A):
        with np.errstate(over="ignore"):
            A = A.astype(double(A.dtype), copy=False)
        A = A if A.format in ("csr", "csc") else A.tocsr()
        finite_doubles(A.data, "A")
    return Products(A) if hasattr(A, "matvec") else A


def dense_columns(B: Any, n: int) -> Any:
    """``B`` as a dense vector or matrix of ``n`` rows."""
    B = _from_pydata(B)
    B = finite_doubles(B.toarray() if sp.issparse(B) else B, "B")
    if B.ndim not in (1, 2) or len(B) != n:
        raise ModelError(f"B has shape {B.shape}, and A has {(n, n)}. Give B {n} rows.")
    return B


def time_points(start: Any, stop: Any, num: Any, endpoint: Any, t: Any) -> Any:
    """The one time, or the sequence of times, that the arguments ask for."""
    if all(given is None for given in (start, stop, num, endpoint)):
        t = 1.0 if t is None else t
    elif t is not None or start is None or stop is None:
        raise ModelError("Give the times either by start and stop, or by t.")
    elif not (num is None or (isinstance(num, numbers.Integral) and int(num) >= 0)):
        raise ModelError(f"num is {num!r}. Give a whole number of times.")
    else:
        ends = finite_doubles(start, "start"), finite_doubles(stop, "stop")
        t = np.linspace(*ends, 50 if num is None else num, endpoint is None or endpoint)
    times = finite_doubles(validation.real_array(t, "t"), "t")
    if times.ndim > 1:
        raise ModelError(f"t has shape {times.shape}. Give a number or a flat sequence.")
    return times
