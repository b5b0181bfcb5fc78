"""Ask a question of a chain with infinitely many levels."""

from collections.abc import Callable
from typing import ParamSpec

from sparsemc.core.result import Result

P = ParamSpec("P")


def takes_level_chains(question: Callable[P, Result]) -> Callable[P, Result]:
    """Let a question take a ``LevelChain`` as its first argument."""
    return question
