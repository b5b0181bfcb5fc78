"""``read`` and ``write``, and the table of formats."""

from __future__ import annotations

import importlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sparsemc.core.chain import Chain, require_chain
from sparsemc.errors import ModelError, suggest, warn
from sparsemc.formats.contents import Options
from sparsemc.formats.export import Export
from sparsemc.formats.interpret import check_kind, check_stated, to_chain
from sparsemc.formats.io.archives import split_compression
from sparsemc.formats.io.atomic import atomic_batch
from sparsemc.formats.notices import NORMALIZE


@dataclass(frozen=True)
class Format:
    """Where a format's code is, as ``module:function`` in this package. It loads on first use.

    A reader is ``(path, options) -> Contents``, and a writer ``(export, path, batch) -> None``.
    """

    suffixes: tuple[str, ...]
    reader: str
    writer: str | None = None
    has_constants: bool = False
    has_sheets: bool = False


MODEL_FILE = "toml"
_TABLE = "formats.tables.files:read"
FORMATS = {
    "umb": Format((".umb",), "formats.umb.umb:read", "formats.umb.umb:write"),
    "prism-explicit": Format(
        (".tra",), "formats.explicit.prism_explicit:read", "formats.explicit.prism_explicit:write"
    ),
    "prism-pexp": Format(
        (".pexp",),
        "formats.explicit.prism_explicit:read_joined",
        "formats.explicit.prism_explicit:write_joined",
    ),
    # The first line of a .tra file tells the dialects apart, so one reader takes both.
    "storm-explicit": Format(
        (), "formats.explicit.prism_explicit:read", "formats.explicit.storm_explicit:write"
    ),
    "drn": Format((".drn",), "formats.storm.drn:read", "formats.storm.drn_writer:write"),
    "mtx": Format((".mtx", ".mm"), "formats.matrix_market:read", "formats.matrix_market:write"),
    "npz": Format((".npz",), "formats.npz:read", "formats.npz:write"),
    "csv": Format(
        (".csv", ".tsv", ".txt"), _TABLE, "formats.tables.csv_writer:write_edges", has_sheets=True
    ),
    "csv-edges": Format((), _TABLE, "formats.tables.csv_writer:write_edges", has_sheets=True),
    "csv-matrix": Format((), _TABLE, "formats.tables.csv_writer:write_matrix", has_sheets=True),
    "xlsx": Format((".xlsx", ".xlsm"), _TABLE, has_sheets=True),
    "json": Format((".json",), _TABLE),
    "npy": Format((".npy",), "formats.npz:read_npy"),
    "mat": Format((".mat",), "formats.arrays:read_mat", has_sheets=True),
    "prism-language": Format(
        (".prism", ".pm", ".sm", ".nm"), "formats.storm.storm_models:read", has_constants=True
    ),
    "jani": Format((".jani",), "formats.storm.storm_models:read", has_constants=True),
    MODEL_FILE: Format((".toml",), "model_files:read_chain", has_constants=True),
}


def read(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    format: str | None = None,
    constants: Mapping[str, Any] | None = None,
    initial: Any = None,
    transpose: bool = False,
    normalize: bool = False,
    sheet: str | None = None,
) -> Chain:
    """The chain in a file, with the labels, variables and rewards of its companion files.

    Parameters
    ----------
    path
        A file in any format of docs/formats.md or docs/tables.md. It may be compressed with gzip,
        xz or bzip2.
    kind
        "ctmc" or "dtmc", for a file that does not say.
    format
        The format's name, where the file's suffix does not give it.
    constants
        Values by name for the constants of a model file, or of a PRISM or JANI model.
    initial
        The start, in place of the file's: an index, a state name, a label or a law.
    transpose
        Take the columns of a matrix as the source states.
    normalize
        Divide each row of counts or rounded probabilities by its sum. In a generator, set the
        diagonal from the rates.
    sheet
        The name of a workbook's sheet, or of the variable in a MATLAB file.
    """
    path = as_path(path)
    name = format_of(path, format)
    options = Options(check_kind(kind), name, constants, initial, transpose, normalize, sheet)
    if sheet is not None and not isinstance(sheet, str):
        raise ModelError(f'sheet is {sheet!r}. Give its name, such as "Sheet1".')
    if sheet is not None and not FORMATS[name].has_sheets:
        raise ModelError(f"{path} is no workbook. Leave out sheet= (--sheet).")
    if constants is not None and not isinstance(constants, Mapping):
        raise ModelError(f'constants is {constants!r}. Give a dict, such as {{"N": 4}}.')
    if constants and not FORMATS[name].has_constants:
        raise ModelError(f"{path} is a finished chain. Leave out constants= (--set).")
    reader = _load(FORMATS[name].reader)
    if name == MODEL_FILE:
        return _adjusted(reader(path, constants=constants), path, options)
    return to_chain(reader(path, options), options)


def write(chain: Chain, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a chain, and warn of whatever the format cannot hold.

    The suffix of ``path`` gives the format, unless ``format`` does, and a further ``.gz``,
    ``.xz`` or ``.bz2`` compresses. The file and its companions are replaced together or not at
    all, and companions left from an earlier chain of that name are deleted.

    Examples
    --------
    >>> import tempfile
    >>> from sparsemc import DTMC
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(DTMC([[0.9, 0.1], [0.5, 0.5]], labels={"wet": [1]}), f"{folder}/weather.umb")
    ...     read(f"{folder}/weather.umb")
    <DTMC with 2 states, labels ['wet', 'init']>
    """
    require_chain(chain)
    path = as_path(path)
    name = format_of(path, format)
    writer = FORMATS[name].writer
    if writer is None:
        others = ", ".join(other for other, entry in FORMATS.items() if entry.writer)
        raise ModelError(f"{path}: the format {name} is only read. Write one of {others}.")
    export = Export(chain)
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


def _load(place: str) -> Any:
    module, _, function = place.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)


def _adjusted(chain: Chain, path: Path, options: Options) -> Chain:
    """A model file's chain under the caller's options."""
    try:
        check_stated(chain.kind, options, oriented=True)
        if options.normalize:
            raise ModelError(f"A model's rows need no mending. Leave out {NORMALIZE}.")
        return chain if options.initial is None else chain.with_initial(options.initial)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
