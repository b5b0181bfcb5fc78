"""Another tool's ``LinearOperator`` as a leaf of a tree."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.operators.nodes import Node
from sparsemc.core.validation import as_csr, epsilon_of, real_array
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Without ``tocsr``, up to so many columns are read by a product each, which takes seconds.
READ_COLUMNS = 20_000
#: The entries of the dense columns that are held at a time.
_HELD = 2**20
#: A number that overflows in single precision, with room to spare in double.
_BEYOND_SINGLE = 2.0**130


class Foreign(Node):
    """``weight`` times an operator, or times its transpose, known only by its products.

    ``precision`` is the floating-point type in which it multiplies.
    """

    precision: np.dtype[Any] = np.dtype(np.float64)

    def __init__(self, operator: Any, what: str, weight: float = 1.0, flip: bool = False) -> None:
        self._operator, self.what, self._weight, self._flip = operator, what, weight, flip
        rows, columns = map(int, operator.shape)
        self.shape = (columns, rows) if flip else (rows, columns)
        # Its entries cannot be counted unseen, and ``assemble`` is the other tool's to refuse.
        self.count = max(rows, columns) if weight else 0

    @classmethod
    def probed(cls, operator: Any, what: str) -> Foreign:
        """The leaf, with the coarsest precision that the operator declares, returns or shows."""
        leaf = cls(operator, what)
        memory.require(32 * max(leaf.shape), what, "Check its shape.")
        ones = np.ones(leaf.shape[1])
        with np.errstate(all="ignore"):
            product = leaf._product(ones.copy())
            types = [leaf.precision, np.dtype(getattr(operator, "dtype", None)), product.dtype]
            modest = np.abs(product).max() < _BEYOND_SINGLE
            if modest and not np.isfinite(leaf._product(ones * _BEYOND_SINGLE)).all():
                types.append(np.dtype(np.float32))
        leaf.precision = max(types, key=epsilon_of)
        return leaf

    def _with(self, weight: float, flip: bool) -> Foreign:
        leaf = Foreign(self._operator, self.what, weight, flip)
        leaf.precision = self.precision
        return leaf

    def transposed(self) -> Node:
        return self._with(self._weight, not self._flip)

    def scaled(self, factor: float) -> Node:
        return self._with(self._weight * factor, self._flip)

    def multiply(self, columns: Vector) -> Vector:
        """The product with each column.

        The other tool gets copies, which it may change or keep, and may refill what it returns.
        """
        out = np.empty((self.shape[0], columns.shape[1]))
        narrow = epsilon_of(self.precision) > 2 * UNIT_ROUNDOFF
        for k, column in enumerate(columns.T):
            out[:, k] = self._narrow_product(column) if narrow else self._product(column.copy())
        out *= self._weight
        return out

    def _product(self, x: Vector) -> Any:
        name = "rmatvec" if self._flip else "matvec"
        product = self._call(name, "the product that this needs", x)
        return self._checked(product, name, self.shape[0])

    def _narrow_product(self, x: Vector) -> Vector:
        """The product in a type whose range is narrower than that of ``x``.

        The operator gets entries of like size together, scaled by a power of 2 to 1 or more. So
        no term underflows unless the operator's own entry does, and each entry of the product
        keeps the error bound that is relative to its terms.
        """
        if not np.isfinite(x).all():
            return np.full(self.shape[0], np.nan)
        total = np.zeros(self.shape[0])
        for band, exponent in _bands(x, np.finfo(self.precision).maxexp // 2):
            with np.errstate(over="ignore", invalid="ignore"):
                product = self._product(band).astype(np.float64)
                total += np.ldexp(product, exponent)
            if not np.isfinite(product).all():
                raise ModelError(
                    f"Entry {np.argmin(np.isfinite(product))} of a product with {self.what} is not "
                    f"finite in {self.precision}. Check the operator's entries, and let it "
                    "multiply in float64 or use a shorter unit of time."
                )
        return total

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        if not np.array_equal(rows, columns):
            return self.assemble()[rows, columns]
        values = self._call("diagonal", "its diagonal as a vector (zeros if it has no self-loops)")
        return self._weight * self._checked(values, "diagonal", min(self.shape))[rows].astype(float)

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
            return self._with(self._weight, False)._read().T.tocsr()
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

    def _checked(self, values: Any, name: str, size: int) -> Any:
        array = real_array(values, f"The {name}() of {self.what}").reshape(-1)
        if array.size != size:
            raise ModelError(
                f"The {name}() of {self.what} has {array.size} entries. Return {size}."
            )
        return array


def _bands(x: Vector, width: int) -> Iterator[tuple[Vector, int]]:
    """``x`` as a sum of ``band * 2**exponent``, with entries that are 0 or in ``[1, 2**width)``."""
    exponents, left = np.frexp(x)[1], x != 0
    while left.any():
        taken = left & (exponents > exponents[left].max() - width)
        exponent = int(exponents[taken].min()) - 1
        yield np.ldexp(np.where(taken, x, 0.0), -exponent), exponent
        left &= ~taken


def has_foreign_leaf(node: Node) -> bool:
    return any(isinstance(leaf, Foreign) for leaf in node.leaves())
