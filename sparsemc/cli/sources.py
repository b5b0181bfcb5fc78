"""Open the file that a command is about. A chain file is a model without questions."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sparsemc.cli import examples, process, streams
from sparsemc.cli.output.progress import activity
from sparsemc.errors import ModelError, suggest
from sparsemc.formats.files import MODEL_FILE, format_of
from sparsemc.formats.io.text import unreadable
from sparsemc.loading import open_file
from sparsemc.model_files import document
from sparsemc.model_files.chains import read_start, started
from sparsemc.model_files.model_file import ModelFile
from sparsemc.model_files.table import Table

#: A comma before the next ``NAME=``, as in PRISM's ``N=64,T=10``.
_NEXT_SETTING = re.compile(r",(?=\s*\w+(?:\[\d+\])*\s*=(?!=))")
#: The line that every model file has above its first table, and the bytes searched for it.
_FORMAT_LINE = re.compile(rb"(?:\A[\x80-\xff]*|[\r\n])[ \t]*format[ \t]*=", re.IGNORECASE)
_HEAD_BYTES = 2**16


def open_source(arguments: argparse.Namespace) -> ModelFile:
    """The checked file. Its chain is read or built on the first call of ``build``."""
    constants = _constants(arguments.set)
    if arguments.file != streams.DASH:
        return _open(_path(arguments.file), arguments.format, constants, arguments)
    with process.writing(), streams.input_as_file() as path:
        source = _open(path, arguments.format or _unnamed_format(path), constants, arguments)
        if not source.kind:  # The copy is about to go.
            with process.stdout_reserved(), activity("loading"):
                source.build()
    return source


def chain_file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of the flags that say how to read a chain file which were given."""
    given = {flag: getattr(arguments, flag) for flag in ("kind", "transpose", "normalize", "sheet")}
    return {flag: value for flag, value in given.items() if value not in (None, False)}


def _open(
    path: Path, format: str | None, constants: dict[str, Any], arguments: argparse.Namespace
) -> ModelFile:
    options, start = chain_file_options(arguments), starter(arguments.initial)
    if format_of(path, format) == MODEL_FILE:
        for flag in options:
            raise ModelError(f"--{flag} is for chain files, and {path} is a model file. Drop it.")
    return open_file(path, constants, format, start, **options)


def _unnamed_format(path: Path) -> str:
    """The format of standard input, where a model file alone says what it is."""
    with path.open("rb") as file:
        if _FORMAT_LINE.search(file.read(_HEAD_BYTES).replace(b"\0", b"")):  # Or UTF-16.
            return MODEL_FILE
    raise ModelError("Standard input has no name to tell a format. Add one, as in --format csv.")


def _path(file: str) -> Path:
    """The file, or the example of that name where there is no such file."""
    known = {} if os.path.isfile(file) else examples.paths()
    if file in known:
        return known[file]
    try:
        os.stat(file)
    except OSError as error:
        if (name := file.removesuffix(".toml")) in known:
            fix = f"Give the example's name alone, or copy it: sparsemc examples {name} > {file}"
        elif re.fullmatch(r"[\w-]*", file):
            fix = f"Nor is there such an example. {suggest(file, known)}"
        else:
            raise unreadable(file, error) from None
        raise ModelError(f"There is no file {file!r} here. {fix}") from None
    return Path(file)


def _constants(settings: Sequence[str]) -> dict[str, Any]:
    texts: dict[str, str] = {}
    for setting in (part for text in settings for part in _NEXT_SETTING.split(text)):
        name, _, text = map(str.strip, setting.partition("="))
        if not (name and text):
            raise ModelError(f"--set is {setting!r}. Give NAME=VALUE, as in --set N=64.")
        if texts.get(name, text) != text:
            process.warn(f"--set gives {name} twice. {text} is used, and {texts[name]} is not.")
        texts[name] = text
    return {name: _literal(text) for name, text in texts.items()}


def _literal(text: str) -> Any:
    """A TOML value, or else the text itself, which is then an expression."""
    try:
        return document._parse("--set", f"value = {text}")["value"]
    except ValueError:
        return text


def starter(initial: str | None, begin: Callable[[Any, Any], Any] = started) -> Any:
    """A function that starts a chain where ``--initial`` says."""
    if initial is None:
        return lambda chain: chain
    law = _literal(initial)
    table = Table({"--initial": law if isinstance(law, list) else initial}, "", {})
    start = read_start(table, "--initial")
    return table.blame("--initial")(lambda chain: begin(chain, start))
