"""Let the questions take a chain with infinitely many levels."""

from sparsemc.analysis.question import question as takes_level_chains

__all__ = ["takes_level_chains"]
