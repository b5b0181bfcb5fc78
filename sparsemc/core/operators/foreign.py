"""Another tool's ``LinearOperator`` as a leaf of a tree."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.errors import ModelError
from sparsemc.core.operators.nodes import Node
from sparsemc.core.validation import as_csr, real_array
from sparsemc.kernels.arrays import Indices, Vector

#: Without ``tocsr``, up to so many columns are read by a product each, which takes seconds.
READ_COLUMNS = 20_000
#: The entries of the dense columns that are held at a time.
_HELD = 2**20


class Foreign(Node):
    """``weight`` times an operator, or times its transpose, known only by its products."""

    def __init__(self, operator: Any, what: str, weight: float = 1.0, flip: bool = False) -> None:
        self._operator, self.what, self._weight, self._flip = operator, what, weight, flip
        rows, columns = map(int, operator.shape)
        self.shape = (columns, rows) if flip else (rows, columns)
        # Its entries cannot be counted unseen, and ``assemble`` is the other tool's to refuse.
        self.count = max(rows, columns) if weight else 0

    def transposed(self) -> Node:
        return Foreign(self._operator, self.what, self._weight, not self._flip)

    def scaled(self, factor: float) -> Node:
        return Foreign(self._operator, self.what, self._weight * factor, self._flip)

    def multiply(self, columns: Vector) -> Vector:
        """The product with each column. The other tool gets copies, which it may change."""
        out = np.empty((self.shape[0], columns.shape[1]))
        name = "rmatvec" if self._flip else "matvec"
        for k in range(columns.shape[1]):
            product = self._call(name, "the product that this needs", columns[:, k].copy())
            out[:, k] = self._checked(product, name, self.shape[0])
        out *= self._weight
        return out

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        if not np.array_equal(rows, columns):
            return self.assemble()[rows, columns]
        values = self._call("diagonal", "its diagonal as a vector (zeros if it has no self-loops)")
        return self._weight * self._checked(values, "diagonal", min(self.shape))[rows]

    def assemble(self) -> sp.csr_array:
        if not hasattr(self._operator, "tocsr") and max(self.shape) <= READ_COLUMNS:
            return self._read()
        given = self._call("tocsr", "its entries, which this needs, as a sparse matrix")
        matrix = as_csr(given, f"The tocsr() of {self.what}")[0] * self._weight
        matrix = matrix.T.tocsr() if self._flip else matrix
        if matrix.shape != self.shape:
            raise ModelError(
                f"The tocsr() of {self.what} has shape {matrix.shape}. Return {self.shape}."
            )
        return matrix

    def _read(self) -> sp.csr_array:
        """The entries, from the product with each unit vector."""
        if self._flip:
            return Foreign(self._operator, self.what, self._weight)._read().T.tocsr()
        n, step = self.shape[1], 1 + _HELD // max(self.shape)
        units = (np.eye(min(step, n - first), n, first).T for first in range(0, n, step))
        return sp.hstack([sp.csc_array(self.multiply(unit)) for unit in units], format="csr")

    def _call(self, name: str, returning: str, *args: Any) -> Any:
        lack = ModelError(
            f"{self.what} is an operator that lacks {name}(). Give it that method, returning "
            f"{returning}, or pass a sparse matrix."
        )
        if not callable(getattr(self._operator, name, None)):
            raise lack
        try:
            return getattr(self._operator, name)(*args)
        except NotImplementedError:
            raise lack from None

    def _checked(self, values: Any, name: str, size: int) -> Vector:
        array = real_array(values, f"The {name}() of {self.what}").reshape(-1)
        if array.size != size:
            raise ModelError(
                f"The {name}() of {self.what} has {array.size} entries. Return {size}."
            )
        return array.astype(np.float64, copy=False)


def has_foreign_leaf(node: Node) -> bool:
    return any(isinstance(leaf, Foreign) for leaf in node.leaves())
