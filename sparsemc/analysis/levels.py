"""Let the questions take a chain with infinitely many levels."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

from sparsemc.core.chain import Chain
from sparsemc.core.result import Result

P = ParamSpec("P")


def takes_level_chains(question: Callable[P, Result]) -> Callable[P, Result]:
    """Let a question take a ``LevelChain`` as its first argument."""

    @functools.wraps(question)
    def ask(*args: P.args, **kwargs: P.kwargs) -> Result:
        chain = args[0] if args else kwargs.get("chain")
        if not isinstance(chain, Chain):
            # Imported here, as it needs the questions, and a finite chain does not need it.
            from sparsemc.analysis import level_growth

            if isinstance(chain, level_growth.LevelChain):
                call = inspect.signature(question).bind(*args, **kwargs)
                call.apply_defaults()
                return level_growth.answer(question, **call.arguments)
        return question(*args, **kwargs)

    return ask
