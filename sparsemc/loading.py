"""``load``, ``loads`` and ``read``: pick a model file or a chain format, and check the keywords."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsemc.core.chain import Chain
from sparsemc.errors import ModelError, in_file, suggest
from sparsemc.formats import files
from sparsemc.formats.contents import NORMALIZE, Options
from sparsemc.formats.interpret import check_kind, check_stated
from sparsemc.formats.io.archives import read_bytes
from sparsemc.formats.io.text import decode, read_text

if TYPE_CHECKING:  # The reading of a chain file does not wait for these.
    from sparsemc.building.model import Model
    from sparsemc.model_files.model_file import Adjust, ModelFile

#: The formats of ``loads``, with their names in the table of formats.
_LANGUAGES = {"toml": files.MODEL_FILE, "prism": "prism-language", "jani": "jani"}


def load(
    path: str | os.PathLike[str],
    *,
    constants: Mapping[str, Any] | None = None,
    format: str | None = None,
) -> Model:
    """Read a model from a file, without building its chain.

    Parameters
    ----------
    path : str or path
        A model file in TOML, a PRISM or JANI model, or a chain file. Storm checks a PRISM or JANI
        model when it is built. A chain file gives a model without constants or questions.
    constants : mapping, optional
        Values by name, in place of the file's. ``"fail[0]"`` names one entry of a list.
    format : str, optional
        The format's name, where the file's suffix does not give it.

    Returns
    -------
    Model
        The model. It does not need the file any more.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rates.csv")
    ...     _ = path.write_text("from,to,rate\\nup,down,1\\ndown,up,4")
    ...     model = load(path)
    >>> model.build().states
    ('up', 'down')
    """
    path = files.as_path(path)
    model = open_file(path, constants, format)
    if files.FORMATS[files.format_of(path, format)].has_constants:
        return model
    return model.of_chain(model.build(), {})


def loads(text: str, *, format: str = "toml", constants: Mapping[str, Any] | None = None) -> Model:
    """Read a model from a string, without building its chain.

    Parameters
    ----------
    text : str
        What a file of the model would hold.
    format : {"toml", "prism", "jani"}
        The language of the text.
    constants : mapping, optional
        Values by name, in place of those in the text.

    Returns
    -------
    Model
        The model. Its errors give ``"<string>"`` as their file.

    Examples
    --------
    >>> model = loads('''
    ... format = 1
    ... kind = "explicit"
    ... constants = { room = 3 }
    ... matrix = { size = "room + 1", diagonals = { 1 = 3, -1 = 4 } }
    ... ''', constants={"room": 9})
    >>> model.build()
    <CTMC with 10 states>
    """
    if not isinstance(text, str):
        raise ModelError(f"text is a {type(text).__name__}. Give a string, or use load for a file.")
    if (name := _LANGUAGES.get(str(format).lower())) is None:
        raise ModelError(f"format is {format!r}. {suggest(format, _LANGUAGES)}")
    options = _checked("<string>", Options(format=name, constants=constants))
    with in_file("<string>"):
        text = decode(text.encode(errors="backslashreplace"), "<string>")
    return _of_text(text, "<string>", options, None)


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
    """Read the chain in a file, with the labels, variables and rewards of its companion files.

    Parameters
    ----------
    path : str or path
        A file in any format of docs/formats.md or docs/tables.md. It may be compressed with gzip,
        xz or bzip2.
    kind : {"ctmc", "dtmc"}, optional
        The kind of chain, for a file that does not say.
    format : str, optional
        The format's name, where the file's suffix does not give it.
    constants : mapping, optional
        Values by name for the constants of a model file, or of a PRISM or JANI model.
    initial : int, str or array_like, optional
        The start, in place of the file's: an index, a state name, a label or a law.
    transpose : bool
        Take the columns of a matrix as the source states.
    normalize : bool
        Divide each row of counts or rounded probabilities by its sum. In a generator, set the
        diagonal from the rates.
    sheet : str, optional
        The name of a workbook's sheet, or of the variable in a MATLAB file.

    Returns
    -------
    CTMC or DTMC
        The whole chain.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rates.csv")
    ...     _ = path.write_text("from,to,rate\\nup,down,1\\ndown,up,4")
    ...     read(path, initial="down").initial
    array([0., 1.])
    """
    path = files.as_path(path)
    name = files.format_of(path, format)
    options = Options(check_kind(kind), name, constants, initial, transpose, normalize, sheet)
    _checked(path, options)
    if name != files.MODEL_FILE:
        return files.read(path, options)
    chain = open_file(path, constants, name).build()
    try:
        check_stated(chain.kind, options, oriented=True)
        if normalize:
            raise ModelError(f"A model's rows need no mending. Leave out {NORMALIZE}.")
        return chain if initial is None else chain.with_initial(initial)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def open_file(
    path: Path,
    constants: Mapping[str, Any] | None,
    format: str | None,
    adjust: Adjust | None = None,
    **reading: Any,
) -> ModelFile:
    """``load``, but a chain file is read only by ``build``, and with these keywords of ``read``.

    ``adjust`` maps the chain once it is built.
    """
    from sparsemc.model_files.model_file import ModelFile

    name = files.format_of(path, format)
    options = _checked(path, Options(format=name, constants=constants, **reading))
    if not files.FORMATS[name].has_constants:
        return ModelFile.of_reader(lambda _: files.read(path, options), adjust, {})
    with in_file(path):
        text = read_text(path) if name == files.MODEL_FILE else decode(read_bytes(path), str(path))
    return _of_text(text, str(path), options, adjust)


def _of_text(text: str, file: str, options: Options, adjust: Adjust | None) -> ModelFile:
    from sparsemc.model_files.model_file import ModelFile

    settings = dict(options.constants or {})
    if options.format != files.MODEL_FILE:
        return ModelFile.of_reader(partial(_built_by_storm, text, file, options), adjust, settings)
    return ModelFile.of_toml(text, file, adjust, settings)


def _built_by_storm(text: str, file: str, options: Options, constants: Mapping[str, Any]) -> Chain:
    with in_file(file), tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "model")).write_bytes(text.encode())
        try:
            return files.read(copy, replace(options, constants=constants))
        except ModelError as error:
            raise ModelError(str(error).replace(str(copy), file)) from None


def _checked(file: object, options: Options) -> Options:
    """Refuse the keywords that the format has no use for."""
    entry, sheet, constants = files.FORMATS[str(options.format)], options.sheet, options.constants
    if sheet is not None and not isinstance(sheet, str):
        raise ModelError(f'sheet is {sheet!r}. Give its name, such as "Sheet1".')
    if sheet is not None and not entry.has_sheets:
        raise ModelError(f"{file} is no workbook. Leave out sheet= (--sheet).")
    if constants is not None and not isinstance(constants, Mapping):
        raise ModelError(f'constants is {constants!r}. Give a dict, such as {{"N": 4}}.')
    if constants and not entry.has_constants:
        raise ModelError(f"{file} is a finished chain. Leave out constants= (--set).")
    return options
