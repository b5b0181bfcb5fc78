"""What each axis of a product space does by itself.

That settles reachability without a search, and gives a preconditioner. The generators ``Q_k`` of
the axes commute in their Kronecker sum, so for a shift ``s > 0``

    inv(s - Q_1 ⊕ ... ⊕ Q_k) = ∫ exp(-s t) exp(Q_1 t) ⊗ ... ⊗ exp(Q_k t) dt.

The trapezoidal rule in ``log t`` makes that a short sum of Kronecker products. Unlike a
diagonalisation, it is real, nonnegative and at home with defective factors such as Erlang phases.
"""

from __future__ import annotations

from sparsemc.core.operators.nodes import Node


class Components:
    def __init__(self, source: Node) -> None:
        self.irreducible = False
        self.inverse: Node | None = None
