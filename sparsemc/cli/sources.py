"""Open the file that a command is about. A chain file is a model without questions."""

from __future__ import annotations

import argparse
import functools
import os
import re
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import sparsemc
from sparsemc.cli import examples
from sparsemc.core.errors import ModelError, suggest
from sparsemc.io.files import MODEL_FILE, format_of
from sparsemc.io.model_files import ModelFile, open_model
from sparsemc.io.model_files.chains import read_start
from sparsemc.io.model_files.model import Model
from sparsemc.io.model_files.references import started
from sparsemc.io.model_files.table import Table
from sparsemc.io.text import unreadable

#: A comma before the next ``NAME=``, as in PRISM's ``N=64,T=10``.
_NEXT_SETTING = re.compile(r",(?=\s*\w+\s*=(?!=))")


def open_source(arguments: argparse.Namespace) -> ModelFile:
    """The checked file. Its chain is read or built on the first call of ``model.chain``."""
    path, constants = _path(arguments.file), _constants(arguments.set)
    if format_of(path, arguments.format) == MODEL_FILE:
        for flag in ("kind", "transpose", "normalize"):
            if getattr(arguments, flag):
                raise ModelError(
                    f"--{flag} is for chain files, and {path} is a model file. Drop it."
                )
        return open_model(path, constants, starter(arguments.initial))
    options = {
        name: getattr(arguments, name) for name in ("kind", "format", "transpose", "normalize")
    }
    start = starter(arguments.initial)
    chain = functools.cache(
        lambda: start(sparsemc.read(path, constants=constants or None, **options))
    )
    return ModelFile("", "", "", {}, Model(chain), ())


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
    constants = {}
    for setting in (part for text in settings for part in _NEXT_SETTING.split(text)):
        name, _, text = map(str.strip, setting.partition("="))
        if not (name and text):
            raise ModelError(f"--set is {setting!r}. Give NAME=VALUE, as in --set N=64.")
        constants[name] = _literal(text)
    return constants


def _literal(text: str) -> Any:
    """A TOML value, or else the text itself, which is then an expression."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def starter(initial: str | None, begin: Callable[[Any, Any], Any] = started) -> Any:
    """A function that starts a chain where ``--initial`` says."""
    if initial is None:
        return lambda chain: chain
    law = _literal(initial)
    table = Table({"--initial": law if isinstance(law, list) else initial}, "", {})
    start = read_start(table, "--initial")
    return table.blame("--initial")(lambda chain: begin(chain, start))
