"""Phase-type laws: times to absorption of finite chains, in continuous and in discrete time."""

from sparsemc.phase_type.continuous import PhaseType
from sparsemc.phase_type.discrete import DiscretePhaseType

__all__ = ["DiscretePhaseType", "PhaseType"]
