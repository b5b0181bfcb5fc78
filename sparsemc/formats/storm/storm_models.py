"""Models in the PRISM language or in JANI, and stormpy's own objects, by way of UMB."""

from __future__ import annotations

import numbers
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sparsemc.core import extras
from sparsemc.core.chain import Chain
from sparsemc.errors import ModelError
from sparsemc.formats.contents import Contents, Options
from sparsemc.formats.interpret import to_chain
from sparsemc.formats.io.archives import read_bytes
from sparsemc.formats.io.text import as_utf8
from sparsemc.formats.storm import storm_build
from sparsemc.formats.umb import umb

#: Characters of Storm's complaint that are passed on.
_LONGEST_REPORT = 1000


def read(path: Path, options: Options) -> Contents:
    """Build a model in a process of its own.

    Storm logs to standard output and cannot be interrupted. This way it prints nothing, Ctrl-C
    stops it, and its memory is free again before the chain is read.
    """
    source = as_utf8(read_bytes(path), str(path))
    extras.require("stormpy", f"Reading {path}")
    constants = _definitions(options.constants or {})
    with tempfile.TemporaryDirectory() as folder:
        model, archive = Path(folder, "model"), Path(folder, "chain.umb")
        model.write_bytes(source)
        arguments = [str(options.format), str(model), constants, str(archive)]
        done = subprocess.run(
            [sys.executable, "-P", storm_build.__file__, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        if done.returncode:
            report = done.stderr.decode(errors="replace").replace(str(model), str(path)).strip()
            report = report or f"Storm stopped with status {done.returncode}. Try a smaller model."
            raise ModelError(f"{path}: {report[:_LONGEST_REPORT]}")
        return umb.load(archive, str(path))


def _definitions(constants: Mapping[str, Any]) -> str:
    """The constants as Storm takes them: ``N=2,fast=true``."""
    spelled = []
    for name, value in constants.items():
        text = str(value).lower() if isinstance(value, bool | np.bool_) else str(value)
        plain = isinstance(value, numbers.Real | np.bool_ | str) and not set(text) & set(",=\0")
        if not (plain and str(name).isidentifier()):
            raise ModelError(f"The constant {name!r} is {value!r}. Give a number or a Boolean.")
        spelled.append(f"{name}={text}")
    return ",".join(spelled)


def from_stormpy(model: Any, *, initial: Any = None) -> Chain:
    """The chain of a sparse stormpy DTMC or CTMC, with its labels, rewards and variables.

    Parameters
    ----------
    model : stormpy.SparseDtmc or stormpy.SparseCtmc
        A model from ``stormpy.build_model``. An exact one is rounded to doubles.
    initial : optional
        The start, in place of the model's own, as for ``read``.

    Returns
    -------
    CTMC or DTMC
        The chain.

    Examples
    --------
    This needs the extra ``storm``.

    >>> import stormpy, stormpy.examples.files as files  # doctest: +SKIP
    >>> die = stormpy.parse_prism_program(files.prism_dtmc_die)  # doctest: +SKIP
    >>> from_stormpy(stormpy.build_model(die)).n_states  # doctest: +SKIP
    13
    """
    extras.require("stormpy", "from_stormpy")
    kind = getattr(getattr(model, "model_type", None), "name", None)
    if kind not in ("DTMC", "CTMC") or not hasattr(model, "transition_matrix"):
        raise ModelError(
            f"model is a {type(model).__name__}. Give a DTMC or a CTMC from stormpy.build_model."
        )
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "chain.umb")
        try:
            storm_build.export(model, str(archive))
        except Exception as error:  # Storm's exceptions have no common base.
            raise ModelError(
                f"Storm cannot export this {type(model).__name__}: "
                f"{str(error)[:_LONGEST_REPORT]} Give a model without parameters or intervals."
            ) from None
        contents = umb.load(archive, "The stormpy model")
    return to_chain(contents, Options(initial=initial))
