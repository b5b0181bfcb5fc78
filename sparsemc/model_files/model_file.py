"""The model that ``load`` gives: a file's common keys, its kind's keys, and its questions."""

from __future__ import annotations

import copy
import functools
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from sparsemc.building.model import Model, checked_constants, computed, overridden
from sparsemc.core.result import Result
from sparsemc.errors import ModelError, in_file
from sparsemc.language import resolve_constants
from sparsemc.model_files.description import Description
from sparsemc.model_files.document import parse_document
from sparsemc.model_files.kinds import MODULES
from sparsemc.model_files.questions import Question, check_on_chain, read_questions
from sparsemc.model_files.table import Table

FORMAT = 1
#: Maps a chain once it is built, as ``--initial`` does.
Adjust: TypeAlias = Callable[[Any], Any]
Constants: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class ModelFile(Model):
    """A file that has passed every check that needs no chain. It builds its chain only once.

    ``kind``, ``title`` and ``description`` are the keys of a TOML file, and empty for any other.
    """

    _described: Description
    #: Opens the file again with other settings, and the settings that it was opened with.
    _reopen: Callable[[Constants], ModelFile]
    _settings: Constants
    _values: Constants
    _questions: Sequence[Question] = ()
    #: Builds the chain up to a set, if the kind can.
    _stopped: Callable[[Any], Any] | None = None
    kind: str = ""
    title: str = ""
    description: str = ""

    @classmethod
    def of_toml(cls, text: str, file: str, adjust: Adjust | None, settings: Constants) -> ModelFile:
        """Check a model file. ``settings`` override its constants."""
        settings = checked_constants(settings)
        with in_file(file):
            plain = Table(parse_document(text, file), file, {})
            _check_format(plain)
            kind = plain.text("kind", choices=MODULES)
            title, description = plain.text("title", ""), plain.text("description", "")
            table = plain.with_constants(_constants(plain.table("constants", {}), settings))
            asked = table.tables("questions", [])
            module = importlib.import_module(f"{__package__}.kinds.{MODULES[kind]}")
            with table.blame():
                described = module.read(table)
            described = replace(described, chain=_kept(table.blame()(described.chain), adjust))
            questions = read_questions(asked, described)
            table.finish()
        stopped = table.blame()(described.model._chain) if described.model and not adjust else None
        reopen = functools.partial(cls.of_toml, text, file, adjust)
        return cls(
            described,
            reopen,
            settings,
            table.constants,
            questions,
            stopped,
            kind,
            title,
            description,
        )

    @classmethod
    def of_reader(
        cls, read: Callable[[Constants], Any], adjust: Adjust | None, settings: Constants
    ) -> ModelFile:
        """The model, without questions, of the chain that ``read(settings)`` gives."""
        described = Description(_kept(functools.partial(read, settings), adjust))
        return cls(described, functools.partial(cls.of_reader, read, adjust), settings, settings)

    @classmethod
    def of_chain(cls, chain: Any, settings: Constants) -> ModelFile:
        if settings:
            raise ModelError("This model is a finished chain, and has no constants to set.")
        return cls(Description(lambda: chain), functools.partial(cls.of_chain, chain), {}, {})

    @computed
    def constants(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self._values))

    @computed
    def questions(self) -> tuple[str, ...]:
        return tuple(question.name for question in self._questions)

    def _with_settings(self, settings: Constants) -> ModelFile:
        return self._reopen(settings)

    def build(self) -> Any:
        return self._described.chain()

    def _answers(self, **given: Any) -> dict[str, Result]:
        asked = [(question, question.options(**given)) for question in self._questions]
        check_on_chain(self._questions)
        return {r.name: r.result for question, options in asked for r in question.answer(options)}

    def _chain(self, stop_at: Any = None) -> Any:
        return self.build() if stop_at is None or not self._stopped else self._stopped(stop_at)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reopen, (self._settings,)

    def __repr__(self) -> str:
        return f"<Model with constants {list(self._values)}, questions {list(self.questions)}>"


def _kept(build: Callable[[], Any], adjust: Adjust | None) -> Callable[[], Any]:
    return functools.cache(lambda: adjust(build()) if adjust else build())


def _constants(table: Table, settings: Constants) -> dict[str, Any]:
    changed = {str(name).partition("[")[0] for name in settings}

    def where(name: str) -> str:
        return table.locate(name) + (", as it was set," if name in changed else "")

    with table.blame():
        return resolve_constants(overridden({n: table.raw(n) for n in table}, settings), where)


def _check_format(table: Table) -> None:
    if "format" not in table:
        raise table.error(
            None, f"A model file says `format = {FORMAT}` above its first table. Add that line."
        )
    if table.integer("format") != FORMAT:
        raise table.error(
            "format", f"This sparsemc reads format {FORMAT}. Upgrade it, or correct the number."
        )
