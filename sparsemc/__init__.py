"""Large sparse Markov chains, solved fast and with proved error bounds.

The names in ``__all__`` are public, and so are those of ``sparsemc.reliability``,
``sparsemc.distributed`` and ``sparsemc.plot``. Every other module is private. Each name is
imported on first use, so that a program pays only for what it needs.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The same names, for editors and type checkers.
    from sparsemc import distributed as distributed
    from sparsemc import plot as plot
    from sparsemc import reliability as reliability
    from sparsemc.analysis.absorption import absorption_probabilities as absorption_probabilities
    from sparsemc.analysis.absorption import absorption_time as absorption_time
    from sparsemc.analysis.absorption import accumulated_reward as accumulated_reward
    from sparsemc.analysis.absorption import hitting_probability as hitting_probability
    from sparsemc.analysis.long_run import long_run_reward as long_run_reward
    from sparsemc.analysis.long_run import stationary as stationary
    from sparsemc.analysis.marginals import marginal as marginal
    from sparsemc.analysis.quasi_stationary import quasi_stationary as quasi_stationary
    from sparsemc.analysis.simulation import simulate as simulate
    from sparsemc.analysis.structure import classify as classify
    from sparsemc.analysis.transient import expected_reward as expected_reward
    from sparsemc.analysis.transient import transient as transient
    from sparsemc.building import LevelChain as LevelChain
    from sparsemc.building import Rules as Rules
    from sparsemc.building import explore as explore
    from sparsemc.core.chain import CTMC as CTMC
    from sparsemc.core.chain import DTMC as DTMC
    from sparsemc.core.errors import ConvergenceError as ConvergenceError
    from sparsemc.core.errors import ModelError as ModelError
    from sparsemc.core.operators import blocks as blocks
    from sparsemc.core.operators import kron as kron
    from sparsemc.core.operators import kronsum as kronsum
    from sparsemc.core.operators import low_rank as low_rank
    from sparsemc.core.result import Result as Result
    from sparsemc.io import from_networkx as from_networkx
    from sparsemc.io import from_pandas as from_pandas
    from sparsemc.io import from_stormpy as from_stormpy
    from sparsemc.io import read as read
    from sparsemc.io import to_networkx as to_networkx
    from sparsemc.io import write as write
    from sparsemc.phase_type import DiscretePhaseType as DiscretePhaseType
    from sparsemc.phase_type import PhaseType as PhaseType
    from sparsemc.solvers.transient.expm import expm_multiply as expm_multiply

__version__ = "0.1.0"

_HOMES = {
    "core.chain": ["CTMC", "DTMC"],
    "core.errors": ["ConvergenceError", "ModelError"],
    "core.result": ["Result"],
    "core.operators": ["blocks", "kron", "kronsum", "low_rank"],
    "building": ["LevelChain", "Rules", "explore"],
    "solvers.transient.expm": ["expm_multiply"],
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
