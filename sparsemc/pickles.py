"""Keep pickles readable when modules move.

``pickle`` names each class by its module. A new pickle names only ``restore``, which looks the
class up in ``_HOMES``; so this module and that function must keep their names. The pickles of
release 0.1.0 name private modules, and each of those that has moved is served as an alias.
"""

import importlib
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

#: Raise this when a stored state changes, and let ``__setstate__`` still take the older ones.
VERSION = 1
#: The classes that new pickles hold. Move a name with its class, and never drop or reuse one.
_HOMES = {
    "errors": ["ConvergenceError"],
    "core.result": ["Result"],
    "core.answers.axes": ["Axes"],
    "building.declarations": ["Transition"],
    "building.levels": ["LevelChain"],
    "building.products": ["Component", "ComponentProduct", "Event"],
    "building.rules": ["Rules"],
    "building.search.packing": ["StateEncoding", "Variable"],
    "language.expression": ["Expression"],
    "language.syntax": ["Node"],
    "core.chain": ["CTMC", "DTMC"],
    "core.parts": ["Catalog", "ChainParts", "Deferred"],
    "core.rates": ["MaskedRates", "SparseRates"],
    "core.rows": ["Rows"],
    "core.operators.foreign_rates": ["ForeignRates"],
    "core.operators.structured_rates": ["StructuredRates"],
    "formats.umb.umb_valuations": ["Field", "RecordFormat"],
    "phase_type.continuous": ["PhaseType"],
    "phase_type.discrete": ["DiscretePhaseType"],
    "phase_type.extremes": ["Extreme"],
    "phase_type.phases": ["Phases"],
    "phase_type.source": ["Direct"],
    "core.operators.operator": ["Operator"],
    "core.operators.nodes": ["Identity", "Kron", "Matrix", "Product", "Sum", "Term"],
    "core.operators.foreign": ["Foreign"],
    "core.operators.splitting": ["Moves", "Stage"],
}
_HOME_OF = {name: f"{__package__}.{home}" for home, names in _HOMES.items() for name in names}

#: The modules that a released pickle may name, and where their contents are now.
_MOVED = {
    "analysis": "queries",
    "analysis.estimates": "simulation.estimates",
    "analysis.simulation": "simulation.paths",
    "analysis.structure": "queries.structure",
    "building.packing": "building.search.packing",
    "building.product_model": "building.products",
    "core.bounded": "numerics.bounded",
    "core.catalog": "core.parts",
    "core.errors": "errors",
    "core.expressions": "language",
    "core.expressions.expression": "language.expression",
    "core.expressions.syntax": "language.syntax",
    "core.sparse_rates": "core.rates",
    "io": "formats",
    "io.umb_valuations": "formats.umb.umb_valuations",
    "reliability.figures": "numerics.bounded",
    "reliability.opportunity.laws": "reliability.opportunity.laws",
    "reliability.opportunity.piecewise": "numerics.piecewise",
    "reliability.repairable.groups": "reliability.repairable.optimization.groups",
    "reliability.shocks.age_replacement": "reliability.shocks.birth_shocks.age_replacement",
    "reliability.shocks.birth": "reliability.shocks.birth_shocks.model",
    "reliability.shocks.cycle": "reliability.shocks.birth_shocks.cycle",
    "reliability.shocks.fatal_law": "reliability.shocks.birth_shocks.fatal_law",
    "reliability.shocks.lifetime": "reliability.shocks.birth_shocks.lifetime",
    "reliability.shocks.never": "reliability.shocks.birth_shocks.run_to_failure",
    "reliability.shocks.runs": "reliability.shocks.run_shocks.model",
    "reliability.shocks.sub_cycles": "reliability.shocks.run_shocks.sub_cycles",
    "reliability.shocks.wear": "reliability.shocks.run_shocks.wear",
    "reliability.shocks.working_time": "reliability.shocks.run_shocks.working_time",
    "solvers.lifetimes.antiderivative": "numerics.piecewise",
    "solvers.lifetimes.inversion": "reliability.shocks.run_shocks.inversion",
    "solvers.lifetimes.ladder": "reliability.shocks.ladder",
    "solvers.lifetimes.level_readings": "reliability.shocks.birth_shocks.level_readings",
    "solvers.lifetimes.random_sum": "reliability.shocks.run_shocks.random_sum",
    "solvers.lifetimes.renewals": "reliability.shocks.run_shocks.renewals",
    "solvers.lifetimes.stiff_readings": "solvers.lifetimes.prepared",
    "solvers.sampling": "simulation.sampling",
}
_RENAMED = {
    "Figure": "Bounded",
    "Law": "GeneralLaw",
    "StiffReadings": "PreparedTransient",
    "Layout": "StateEncoding",
    "ProductModel": "ComponentProduct",
}


class Stored:
    """A base for the classes of ``_HOMES``. What is pickled is ``__getstate__()``, as usual."""

    def __reduce__(self) -> tuple[Any, ...]:
        return *by_arguments(self), self.__getstate__()


def by_arguments(thing: object, *arguments: Any) -> tuple[Any, ...]:
    """The ``__reduce__`` of an object that its constructor makes again from ``arguments``."""
    kind = type(thing)
    listed = _HOME_OF.get(kind.__name__) == kind.__module__  # A user's subclass is not.
    return restore, (kind.__name__ if listed else kind, VERSION, *arguments)


def restore(kind: Any, version: int, *arguments: Any) -> Any:
    """An object made from ``arguments``, or without any an empty one that awaits its state."""
    if version > VERSION or (isinstance(kind, str) and kind not in _HOME_OF):
        raise ValueError(f"This {kind} was pickled by a later sparsemc. Upgrade to read it.")
    if isinstance(kind, str):
        kind = getattr(importlib.import_module(_HOME_OF[kind]), kind)
    return kind(*arguments) if arguments else kind.__new__(kind)


def former_names(module: str) -> Any:
    """The ``__getattr__`` by which a module of ``_MOVED`` still serves its released classes."""
    home = f"{__package__}.{_MOVED[module.partition('.')[2]]}"

    def find(name: str) -> Any:
        contents, new = vars(importlib.import_module(home)), _RENAMED.get(name, name)
        if name.startswith("__") or new not in contents:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return contents[new]

    return find


class _Aliases:
    """A finder and loader for ``sys.meta_path``."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != __package__ or old not in _MOVED:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, alias: ModuleType) -> None:
        vars(alias)["__getattr__"] = former_names(alias.__name__)


def install() -> None:
    sys.meta_path.append(_Aliases())
