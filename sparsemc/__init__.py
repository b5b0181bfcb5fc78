"""Large sparse Markov chains, solved fast and with proved error bounds.

The names in ``__all__`` are public, and so are those of ``sparsemc.reliability``,
``sparsemc.distributed`` and ``sparsemc.plot``. Every other module is private. Each name is
imported on first use, so that a program pays only for what it needs.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from sparsemc import pickles as _pickles
from sparsemc.version import __version__ as __version__

if TYPE_CHECKING:  # The same names, for editors and type checkers.
    from sparsemc import distributed as distributed
    from sparsemc import plot as plot
    from sparsemc import reliability as reliability
    from sparsemc.building import LevelChain as LevelChain
    from sparsemc.building import Rules as Rules
    from sparsemc.building import explore as explore
    from sparsemc.building.model import Model as Model
    from sparsemc.core.chain import CTMC as CTMC
    from sparsemc.core.chain import DTMC as DTMC
    from sparsemc.core.chain import Chain as Chain
    from sparsemc.core.operators import blocks as blocks
    from sparsemc.core.operators import kron as kron
    from sparsemc.core.operators import kronsum as kronsum
    from sparsemc.core.operators import low_rank as low_rank
    from sparsemc.core.result import Result as Result
    from sparsemc.errors import ConvergenceError as ConvergenceError
    from sparsemc.errors import ModelError as ModelError
    from sparsemc.formats.files import write as write
    from sparsemc.formats.graphs import from_networkx as from_networkx
    from sparsemc.formats.graphs import to_networkx as to_networkx
    from sparsemc.formats.storm.storm_models import from_stormpy as from_stormpy
    from sparsemc.formats.tables.dataframes import from_pandas as from_pandas
    from sparsemc.loading import load as load
    from sparsemc.loading import loads as loads
    from sparsemc.loading import read as read
    from sparsemc.phase_type import DiscretePhaseType as DiscretePhaseType
    from sparsemc.phase_type import PhaseType as PhaseType
    from sparsemc.queries.absorption import absorption_probabilities as absorption_probabilities
    from sparsemc.queries.absorption import absorption_time as absorption_time
    from sparsemc.queries.absorption import accumulated_reward as accumulated_reward
    from sparsemc.queries.absorption import hitting_probability as hitting_probability
    from sparsemc.queries.long_run import long_run_reward as long_run_reward
    from sparsemc.queries.long_run import stationary as stationary
    from sparsemc.queries.marginals import marginal as marginal
    from sparsemc.queries.quasi_stationary import quasi_stationary as quasi_stationary
    from sparsemc.queries.structure import classify as classify
    from sparsemc.queries.transient import expected_reward as expected_reward
    from sparsemc.queries.transient import transient as transient
    from sparsemc.simulation.paths import simulate as simulate
    from sparsemc.solvers.transient.expm import expm_multiply as expm_multiply

_HOMES = {
    "core.chain": ["CTMC", "DTMC", "Chain"],
    "building.model": ["Model"],
    "errors": ["ConvergenceError", "ModelError"],
    "core.result": ["Result"],
    "core.operators": ["blocks", "kron", "kronsum", "low_rank"],
    "building": ["LevelChain", "Rules", "explore"],
    "solvers.transient.expm": ["expm_multiply"],
    "queries.transient": ["expected_reward", "transient"],
    "queries.long_run": ["long_run_reward", "stationary"],
    "queries.quasi_stationary": ["quasi_stationary"],
    "queries.absorption": [
        "absorption_probabilities",
        "absorption_time",
        "accumulated_reward",
        "hitting_probability",
    ],
    "queries.marginals": ["marginal"],
    "queries.structure": ["classify"],
    "simulation.paths": ["simulate"],
    "phase_type": ["DiscretePhaseType", "PhaseType"],
    "loading": ["load", "loads", "read"],
    "formats.files": ["write"],
    "formats.graphs": ["from_networkx", "to_networkx"],
    "formats.tables.dataframes": ["from_pandas"],
    "formats.storm.storm_models": ["from_stormpy"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)

logging.getLogger(__name__).addHandler(logging.NullHandler())
_pickles.install()


def __getattr__(name: str) -> Any:
    if name in ("reliability", "distributed", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
