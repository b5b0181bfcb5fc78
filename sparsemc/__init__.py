"""Large sparse Markov chains, solved fast and with proved error bounds.

The names in ``__all__`` are public, and so are those of ``sparsemc.reliability``,
``sparsemc.distributed`` and ``sparsemc.plot``. Every other module is private. Each name is
imported on first use, so that a program pays only for what it needs.
"""

import importlib
import logging
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "core.chain": ["CTMC", "DTMC"],
    "core.errors": ["ConvergenceError", "ModelError"],
    "core.result": ["Result"],
    "core.operators": ["blocks", "kron", "kronsum", "low_rank"],
    "building": ["LevelChain", "Rules", "explore"],
    "solvers.expm": ["expm_multiply"],
    "analysis.transient": ["expected_reward", "transient"],
    "analysis.long_run": ["long_run_reward", "stationary"],
    "analysis.quasi_stationary": ["quasi_stationary"],
    "analysis.absorption": [
        "absorption_probabilities",
        "absorption_time",
        "accumulated_reward",
        "hitting_probability",
    ],
    "analysis.marginals": ["marginal"],
    "analysis.structure": ["classify"],
    "analysis.simulation": ["simulate"],
    "phase_type": ["DiscretePhaseType", "PhaseType"],
    "io": ["from_networkx", "from_pandas", "from_stormpy", "read", "to_networkx", "write"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in ("reliability", "distributed", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
