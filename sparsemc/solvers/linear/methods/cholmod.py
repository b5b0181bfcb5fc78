"""CHOLMOD, through either interface of scikit-sparse: that of version 0.4, or that of 0.5.

Any other version is passed over as if it were absent, since each has changed the meaning of calls.
"""

from __future__ import annotations

import importlib
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import extras
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Version 0.5 prints to standard output when a pivot is not positive. So that rounding causes none,
#: the diagonal is raised by this share, and refinement makes up for it.
_DIAGONAL_SHIFT = 8 * UNIT_ROUNDOFF


class _Version04:
    def __init__(self, module: Any) -> None:
        self._module = module

    def order(self, pattern: sp.csc_matrix) -> Indices:
        """A fill-reducing order for a symmetric matrix."""
        return self._module.analyze(pattern, mode="simplicial").P().astype(np.uint32)

    def factor(
        self, matrix: sp.csc_matrix, ordering: str, *, definite: bool = True
    ) -> Callable[[Vector], Vector] | None:
        """The map from ``b`` to the solution, or ``None`` if the factorisation breaks down."""
        module = self._module
        try:
            return thread_pool.interruptibly(
                lambda: module.cholesky(matrix, ordering_method=ordering)
            )
        except module.CholmodError:
            return None


class _Version05:
    def __init__(self, module: Any) -> None:
        self._module = module

    def order(self, pattern: sp.csc_matrix) -> Indices:
        """A fill-reducing order for a symmetric matrix."""
        analysis = self._module.CholeskyFactor(
            sp.csc_array(pattern), supernodal_mode="simplicial", order="default"
        )
        return analysis.perm.astype(np.uint32)

    def factor(
        self, matrix: sp.csc_matrix, ordering: str, *, definite: bool = True
    ) -> Callable[[Vector], Vector] | None:
        """The map from ``b`` to the solution, or ``None`` if the factorisation breaks down.

        A matrix that is not known to be ``definite`` gets the slower ``L D L'``, which takes
        negative pivots in silence.
        """
        module = self._module
        factorise = module.cho_factor if definite else module.ldl_factor
        shifted = sp.csc_array(matrix + sp.diags_array(_DIAGONAL_SHIFT * matrix.diagonal()))
        try:
            factor = thread_pool.interruptibly(lambda: factorise(shifted, order=ordering))
        except module.CholmodError:
            return None
        if not factor.rcond > 0:  # The ratio of the pivots underflows, and ``solve`` would raise.
            return None
        # Each solve warns of pivots that differ widely, as those of any stiff chain do. The filter
        # covers only calls from this module, so ``solve`` is wrapped.
        warnings.filterwarnings("ignore", category=module.CholmodWarning, module=__name__)
        return lambda b: factor.solve(b)


_INTERFACES: dict[str, type[_Version04 | _Version05]] = {"0.4": _Version04, "0.5": _Version05}


def load() -> _Version04 | _Version05 | None:
    """CHOLMOD, if a known version of scikit-sparse is installed and loads."""
    try:
        module = importlib.import_module("sksparse.cholmod")
    except (ImportError, ValueError):  # ValueError: it was built for another NumPy.
        return None
    interface = _INTERFACES.get(re.sub(r"^(\d+\.\d+).*", r"\1", _version()))
    return interface(module) if interface else None


def require(purpose: str) -> None:
    """Raise an error that says how to get CHOLMOD, unless ``load`` finds it."""
    extras.require("sksparse.cholmod", purpose)
    if load() is None:
        raise extras.MissingExtraError(
            f"{purpose} needs scikit-sparse {' or '.join(_INTERFACES)}, and the installed version "
            f'is {_version()}. In a clone of sparsemc, run: pip install ".[suitesparse]"'
        )


def _version() -> str:
    return str(getattr(importlib.import_module("sksparse"), "__version__", "unknown"))
