"""Open a model file: its common keys, its kind's keys, and its questions."""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sparsemc.errors import ModelError, suggest
from sparsemc.language import resolve_constants
from sparsemc.model_files.document import read_document
from sparsemc.model_files.kinds import MODULES
from sparsemc.model_files.model import Model
from sparsemc.model_files.questions import Question, read_questions
from sparsemc.model_files.table import Table

FORMAT = 1


@dataclass(frozen=True)
class ModelFile:
    """A file that has passed every check that needs no chain."""

    kind: str
    title: str
    description: str
    constants: Mapping[str, Any]
    #: Its ``chain`` is built on the first call and then kept.
    model: Model
    questions: Sequence[Question]


def open_model(
    path: str | os.PathLike[str],
    constants: Mapping[str, Any] | None = None,
    adjust: Callable[[Any], Any] = lambda chain: chain,
) -> ModelFile:
    """Read and check a model file. ``constants`` override its own; ``adjust`` maps its chain."""
    if not isinstance(constants, Mapping | None):
        raise ModelError(f"constants is {constants!r}. Give a dict, such as {{'N': 64}}.")
    plain = Table(read_document(path), os.fspath(path), {})
    _check_format(plain)
    kind = plain.text("kind", choices=MODULES)
    title, description = plain.text("title", ""), plain.text("description", "")
    table = plain.with_constants(_constants(plain.table("constants", {}), constants or {}))
    asked = table.tables("questions", [])
    with table.blame():
        model = importlib.import_module(f"{__package__}.kinds.{MODULES[kind]}").read(table)
    build = table.blame()(model.chain)
    model = replace(model, chain=functools.cache(lambda: adjust(build())))
    questions = read_questions(asked, model)
    table.finish()
    return ModelFile(kind, title, description, table.constants, model, questions)


def read_chain(path: str | os.PathLike[str], constants: Mapping[str, Any] | None = None) -> Any:
    """The chain of a model file."""
    return open_model(path, constants).model.chain()


def _constants(table: Table, overrides: Mapping[str, Any]) -> dict[str, Any]:
    written = {name: table.raw(name) for name in table}
    for name in overrides:
        if name not in written:
            raise table.error(None, f"There is no {name!r} to set. {suggest(name, written)}")

    def where(name: str) -> str:
        return table.locate(name) + (", as it was set," if name in overrides else "")

    with table.blame():
        return resolve_constants(written | dict(overrides), where)


def _check_format(table: Table) -> None:
    if "format" not in table:
        raise table.error(
            None, f"A model file says `format = {FORMAT}` above its first table. Add that line."
        )
    if table.integer("format") != FORMAT:
        raise table.error(
            "format", f"This sparsemc reads format {FORMAT}. Upgrade it, or correct the number."
        )
