"""Shock and maintenance models, which compile into chains and phase-type laws."""

from sparsemc.reliability.optimum import Optimum

__all__ = ["Optimum"]
