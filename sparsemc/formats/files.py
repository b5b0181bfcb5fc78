"""The table of file formats, and the reading and writing of a chain in any of them."""

from __future__ import annotations

import importlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsemc.core.chain import Chain, require_chain
from sparsemc.errors import ModelError, in_file, suggest, warn
from sparsemc.formats.contents import Options
from sparsemc.formats.export import Export
from sparsemc.formats.interpret import to_chain
from sparsemc.formats.io.archives import split_compression
from sparsemc.formats.io.atomic import atomic_batch

if TYPE_CHECKING:  # The reading of a chain file does not wait for the builders.
    from sparsemc.building.model import Model


@dataclass(frozen=True)
class Format:
    """Where a format's code is, as ``module:function`` in this package. It loads on first use.

    A reader is ``(path, options) -> Contents``, and a writer ``(export, path, batch) -> None``.
    """

    suffixes: tuple[str, ...]
    reader: str | None
    writer: str | None = None
    has_constants: bool = False
    has_sheets: bool = False


MODEL_FILE = "toml"
_TABLE = "tables.files:read"
FORMATS = {
    "umb": Format((".umb",), "umb.umb:read", "umb.umb:write"),
    "prism-explicit": Format(
        (".tra",), "explicit.prism_explicit:read", "explicit.prism_explicit:write"
    ),
    "prism-pexp": Format(
        (".pexp",),
        "explicit.prism_explicit:read_joined",
        "explicit.prism_explicit:write_joined",
    ),
    # The first line of a .tra file tells the dialects apart, so one reader takes both.
    "storm-explicit": Format((), "explicit.prism_explicit:read", "explicit.storm_explicit:write"),
    "drn": Format((".drn",), "storm.drn:read", "storm.drn:write"),
    "mtx": Format((".mtx", ".mm"), "matrix_market:read", "matrix_market:write"),
    "npz": Format((".npz",), "npz:read", "npz:write"),
    "csv": Format(
        (".csv", ".tsv", ".txt"), _TABLE, "tables.csv_writer:write_edges", has_sheets=True
    ),
    "csv-edges": Format((), _TABLE, "tables.csv_writer:write_edges", has_sheets=True),
    "csv-matrix": Format((), _TABLE, "tables.csv_writer:write_matrix", has_sheets=True),
    "xlsx": Format((".xlsx", ".xlsm"), _TABLE, has_sheets=True),
    "json": Format((".json",), _TABLE),
    "npy": Format((".npy",), "npz:read_npy"),
    "mat": Format((".mat",), "matlab:read", has_sheets=True),
    "prism-language": Format(
        (".prism", ".pm", ".sm", ".nm"), "storm.storm_models:read", has_constants=True
    ),
    "jani": Format((".jani",), "storm.storm_models:read", has_constants=True),
    MODEL_FILE: Format((".toml",), None, has_constants=True),  # Read by model_files.
}


def read(path: Path, options: Options) -> Chain:
    """The chain in a file of the format ``options.format``, which must have a reader."""
    with in_file(path):
        return to_chain(_load(FORMATS[str(options.format)].reader)(path, options), options)


def write(chain: Chain | Model, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a chain, and warn of whatever the format cannot hold.

    The file and its companions are replaced together or not at all, and companions left from an
    earlier chain of that name are deleted.

    Parameters
    ----------
    chain : CTMC, DTMC or Model
        The chain to write. A model is built.
    path : str or path
        The file. Its suffix gives the format, and a further ``.gz``, ``.xz`` or ``.bz2``
        compresses.
    format : str, optional
        The format's name, where the suffix does not give it.

    Examples
    --------
    >>> import tempfile
    >>> from sparsemc import DTMC, read
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(DTMC([[0.9, 0.1], [0.5, 0.5]], labels={"wet": [1]}), f"{folder}/weather.umb")
    ...     read(f"{folder}/weather.umb")
    <DTMC with 2 states, labels ['wet', 'init']>
    """
    path = as_path(path)
    name = format_of(path, format)
    writer = FORMATS[name].writer
    if writer is None:
        others = ", ".join(other for other, entry in FORMATS.items() if entry.writer)
        raise ModelError(f"{path}: the format {name} is only read. Write one of {others}.")
    built: Any = chain.build() if hasattr(chain, "build") else chain
    require_chain(built)
    export = Export(built)
    with atomic_batch() as batch:
        try:
            _load(writer)(export, path, batch)
        except UnicodeEncodeError as error:
            character = error.object[error.start]
            raise ModelError(f"{path}: a name holds {character!r}, no text. Rename it.") from None
        if export.losses:  # Before the files take their places, in case warnings are errors.
            warn(
                f"{path}: the format {name} cannot hold {'; '.join(export.losses)}."
                + " An .npz file holds them." * (name != "npz")
            )


def format_of(path: Path, format: str | None = None) -> str:
    """The name of the format that was asked for, or else that of the file's suffix."""
    if format is not None:
        if str(format).lower() not in FORMATS:
            raise ModelError(
                f"There is no format {format!r}. {suggest(format, FORMATS)} "
                f"The formats are {', '.join(FORMATS)}."
            )
        return format.lower()
    suffix = Path(split_compression(path.name)[0]).suffix.lower()
    for name, entry in FORMATS.items():
        if suffix in entry.suffixes:
            return name
    if suffix in (".lab", ".sta", ".srew", ".trew", ".rew"):
        raise ModelError(f"{path} is a companion file. Name the .tra file, and it is found.")
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise ModelError(f"{path} is a workbook of a kind that is not read. Use .xlsx or CSV.")
    raise ModelError(
        f"{path} has no suffix of a known format. Rename it, or pass format= (--format, or --to) "
        f"with one of {', '.join(FORMATS)}."
    )


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"path is {path!r}. Give the name of a file.")
    return Path(path)


def _load(place: Any) -> Any:
    module, _, function = place.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)
