"""What the shock models' pictures share."""

from __future__ import annotations

import numpy as np

from sparsemc.core.display.curves import Curves
from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type import PhaseType

_POINTS = 240
#: A life is drawn until this share of systems is left.
LEFT = 1e-3
#: The accuracy of a drawn curve.
RTOL = 1e-5


def up_to(end: float) -> Vector:
    return np.linspace(0, end, _POINTS + 1)


def life_curves(life: PhaseType, which: str = "") -> list[Curves]:
    """``which`` ends the titles, where a model has several lives."""
    t = up_to(life.isf(LEFT))
    return [
        Curves(f"Survival{which}", "time", "probability", t, {"survival": life.sf(t)}),
        Curves(f"Hazard{which}", "time", "failures per unit time", t, {"hazard": life.hazard(t)}),
    ]
