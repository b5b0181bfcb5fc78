"""Import an optional package, or say how to install it."""

import importlib
from typing import Any

from sparsemc.errors import ModelError

#: The extra of pyproject.toml that brings each optional package.
_EXTRAS = {
    "matplotlib": "plot",
    "mpi4py": "mpi",
    "openpyxl": "excel",
    "pandas": "pandas",
    "petsc4py": "mpi",
    "sksparse": "suitesparse",
    "stormpy": "storm",
}


class MissingExtraError(ModelError, ImportError):
    """An optional package is absent. Callers may catch it as either of its bases."""


def require(module: str, purpose: str) -> Any:
    """Import ``module``. ``purpose`` opens the error's sentence, as in "Plotting"."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and (error.name or "").startswith(package)
        state = "is not installed" if absent else f"does not load ({error})"
        raise MissingExtraError(
            f"{purpose} needs {package}, which {state}. "
            f'In a clone of sparsemc, run: pip install ".[{_EXTRAS[package]}]"'
        ) from None
