"""Chains from rules, from Python functions and from levels."""

from sparsemc.building.functions import explore
from sparsemc.building.levels import LevelChain
from sparsemc.building.rules import Rules

__all__ = ["LevelChain", "Rules", "explore"]
