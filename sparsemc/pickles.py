"""Open the pickles of earlier releases, which name classes by modules that have since moved.

``pickle`` imports a class's module by name. Each old module is therefore served as an alias.
"""

import importlib
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

#: The old modules that a pickle may name, and where their contents are now.
_MOVED = {
    "building.packing": "building.search.packing",
    "core.errors": "errors",
    "core.expressions": "language",
    "core.expressions.expression": "language.expression",
    "core.expressions.syntax": "language.syntax",
}
_RENAMED = {"Layout": "StateEncoding"}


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
        new = importlib.import_module(f"{__package__}.{_MOVED[alias.__name__.partition('.')[2]]}")
        vars(alias)["__getattr__"] = lambda name: getattr(new, _RENAMED.get(name) or name)


def install() -> None:
    sys.meta_path.append(_Aliases())
