"""The rate operator that users hold, and the reading of what they pass as one."""

from __future__ import annotations

import math
import numbers
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsemc.core import memory, validation
from sparsemc.core.labelled import frames
from sparsemc.core.operators import splitting
from sparsemc.core.operators.foreign import Foreign
from sparsemc.core.operators.fusion import fused
from sparsemc.core.operators.nodes import Matrix, Node, Term, diagonal_matrix, sum_of
from sparsemc.core.operators.products import multiply
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.pickles import by_arguments

#: Another tool's operator of up to this size is read column by column, and then known exactly.
PROBED_STATES = 2000


class Operator(LinearOperator):
    """A matrix that is applied by its structure: a SciPy ``LinearOperator`` that never changes.

    Sums, differences, multiples and transposes are operators of this kind again.
    """

    def __init__(self, node: Node, epsilon: float) -> None:
        super().__init__(np.dtype(np.float64), node.shape)
        self._node = node
        #: The precision of the coarsest dtype that an entry came in.
        self._epsilon = epsilon

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, self._node, self._epsilon)

    def __repr__(self) -> str:
        return f"<rate operator of {self.shape[0]:,} by {self.shape[1]:,}>"

    def diagonal(self) -> Vector:
        """The diagonal, as a new vector."""
        n = min(self.shape)
        require_vectors(2, n, "The diagonal of an operator")
        if self._node.square:
            return multiply(splitting.diagonal(self._fused), np.ones(n))
        return self._node.entries(np.arange(n), np.arange(n))

    def tocsr(self) -> sp.csr_array:
        """The matrix, newly assembled. A ``ModelError`` gives its size if it cannot fit."""
        fix = "Use the operator itself, which needs no assembly."
        matrix = splitting.assembled(self._node, "The assembled operator", fix)
        return Matrix(matrix.copy() if isinstance(self._node, Matrix) else matrix).matrix

    @cached_property
    def _fused(self) -> Node:
        return fused(self._node)

    @cached_property
    def _flipped(self) -> Operator:
        return Operator(self._node.transposed(), self._epsilon)

    def _matmat(self, x: Any) -> Any:
        x = x.toarray() if sp.issparse(x) else np.asarray(x)
        if np.iscomplexobj(x):
            return self._matmat(x.real) + 1j * self._matmat(x.imag)
        return multiply(self._fused, x)

    def _rmatmat(self, x: Any) -> Any:
        return self._flipped._matmat(x)

    def _transpose(self) -> Operator:
        return self._flipped

    _matvec, _rmatvec, _adjoint = _matmat, _rmatmat, _transpose

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, numbers.Number):
            if other == 0:  # As sum() starts.
                return self
            raise ModelError(f"The number {other} is added to an operator. Add a matrix instead.")
        other = as_operator(other, "A term of the sum")
        if other.shape != self.shape:
            raise ModelError(
                f"The terms of a sum have the shapes {self.shape} and {other.shape}. Make them "
                "equal: a Kronecker product needs an identity for each component that stays."
            )
        node = sum_of(self._node.shape, [Term(self._node), Term(other._node)])
        return Operator(node, max(self._epsilon, other._epsilon))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Operator:
        return -(-self + other)

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    def __neg__(self) -> Operator:
        return self._scaled(-1.0)

    def __mul__(self, other: Any) -> Any:
        return self._scaled(other) if _is_scalar(other) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self._scaled(other) if _is_scalar(other) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Operator:
        if not _is_scalar(other) or other == 0:
            raise ModelError(f"An operator is divided by {other!r}. Use a number other than 0.")
        return self._scaled(1 / other)

    def _scaled(self, factor: Any) -> Operator:
        if np.iscomplexobj(factor) or not math.isfinite(factor):
            raise ModelError(f"An operator is scaled by {factor}. Use a finite real number.")
        return Operator(self._node.scaled(float(factor)), self._epsilon)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (isinstance(value, np.ndarray) and not value.ndim)


def require_vectors(count: int, n: int, what: str) -> None:
    """Refuse ``count`` vectors on ``n`` states unless they fit."""
    fix = "Use fewer components, or count alike ones instead of telling them apart."
    memory.require(min(8 * count * n, 10**300), f"{what} of {n:,} states", fix)


def as_operator(given: Any, what: str) -> Operator:
    """An operator from one of ours, another tool's, or a matrix, which is copied."""
    if isinstance(given, Operator):
        return given
    if not hasattr(given, "matvec"):
        return _stored(given, what)
    if (operator := _unwrapped(given, what)) is not None:
        return operator
    shape = getattr(given, "shape", None)
    if not isinstance(shape, tuple) or len(shape) != 2 or min(shape) < 1:
        raise ModelError(f"{what} is an operator of shape {shape}. Give it rows and columns.")
    node = Foreign.probed(given, what)
    epsilon = validation.epsilon_of(node.precision)
    if max(node.shape) <= PROBED_STATES:
        return Operator(_stored(node.multiply(np.eye(node.shape[1])), what)._node, epsilon)
    return Operator(node, epsilon)


def _unwrapped(given: Any, what: str) -> Operator | None:
    """SciPy's own matrices, sums and multiples, which have no diagonal though their parts do."""
    if hasattr(given, "diagonal") or not type(given).__module__.startswith("scipy."):
        return None
    match type(given).__name__, getattr(given, "args", ()):
        case "MatrixLinearOperator", (matrix,):
            return _stored(matrix, what)
        case "_SumLinearOperator", (first, second):
            return as_operator(first, what) + as_operator(second, what)
        case "_ScaledLinearOperator", (operator, factor):
            return as_operator(operator, what) * factor
    return None


def _stored(given: Any, what: str) -> Operator:
    matrix, epsilon = validation.as_csr(frames.aligned(given), what)
    node = Matrix(matrix.copy())
    validation.require_finite(matrix := node.matrix, what)
    if node.square and node.count == node.shape[0] and (values := matrix.diagonal()).all():
        return Operator(diagonal_matrix(values), epsilon)  # Which tells an identity.
    return Operator(node, epsilon)
