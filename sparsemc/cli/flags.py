"""Questions as flags. Each flag stands for a key of a model file's ``[[questions]]``."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from sparsemc.errors import ModelError, suggest
from sparsemc.model_files.model_file import ModelFile
from sparsemc.model_files.questions import Question, read_questions
from sparsemc.model_files.table import Key, Table
from sparsemc.queries.table import QUESTIONS

#: A flag and what followed it.
Given = tuple[str, Any]
#: How each kind of argument is written.
_USAGES: dict[str, dict[str, Any]] = {
    "times": {"metavar": "T", "nargs": "+"},
    "reward": {"metavar": "REWARD"},
    "state_reward": {"metavar": "REWARD"},
    "set": {"metavar": "SET"},
    "order": {"metavar": "K"},
    "switch": {"nargs": 0},
}


class Flag(NamedTuple):
    #: The key that takes the flag's value, if it has one.
    key: str | None
    #: The keywords for ``add_argument``.
    usage: dict[str, Any]
    #: The question that the flag opens, or else those that it can refine.
    asks: list[str]


def _flags() -> tuple[dict[str, Flag], dict[str, Flag]]:
    """The flags that open a question, and take its first argument, and those of the others."""
    opening, details = {}, dict[str, Flag]()
    for ask, form in QUESTIONS.items():
        key, usage = None, _USAGES["switch"]
        for argument in form.arguments[:1]:
            key, usage = argument.name, _USAGES[argument.kind]
            usage = usage if key in form.required else usage | {"nargs": "?"}
        opening[form.flag] = Flag(key, usage | {"help": form.help}, [ask])
        for argument in form.arguments[1:]:
            flag = Flag(argument.name, _USAGES[argument.kind] | {"help": argument.help}, [])
            details.setdefault(argument.flag, flag).asks.append(ask)
    usage = {"metavar": "VAR", "nargs": "+", "help": "sum a distribution by these variables"}
    laws = [ask for ask, form in QUESTIONS.items() if form.answer == "law"]
    return opening, details | {"--marginal": Flag("marginal", usage, laws)}


OPENING, DETAILS = _flags()


class _FlagTable(Table):
    """A question from flags. Its errors name the flag and not the key."""

    def where(self, key: Key | None = None) -> str:
        ask = self._data.get("ask")
        return next((n for n, f in DETAILS.items() if f.key == key and ask in f.asks), self.place)

    def finish(self) -> None:
        """Refuse a flag that a model's own question of this name did not read."""
        for key in self._data.keys() - self._asked:
            raise ModelError(f"{self.where(key)} does not go with this model's {self.place}.")


def choose_questions(source: ModelFile, arguments: argparse.Namespace) -> Sequence[Question]:
    """Those of the flags, or else those of the model file."""
    if arguments.flags:
        if arguments.only:
            raise ModelError(
                "--only picks a file's question, and the flags replace those. Drop it."
            )
        tables = [_table(source, *pair) for pair in _grouped(arguments.flags)]
        questions = read_questions(tables, source._described)
        for table in tables:
            table.finish()
        return questions
    if not source.questions:
        raise ModelError(
            f"Nothing is asked about {arguments.file}. Add a flag such as --stationary or "
            "--hit LABEL; `sparsemc solve --help` lists them, and `sparsemc info` the labels."
        )
    named = {question.name: question for question in source._questions}
    for name in arguments.only or ():
        if name not in named:
            raise ModelError(f"{arguments.file} has no question {name!r}. {suggest(name, named)}")
    return [named[name] for name in dict.fromkeys(arguments.only or named)]


def _grouped(flags: Sequence[Given]) -> list[tuple[Given, dict[str, Any]]]:
    """Each question with its details. One goes to the last question before it that it fits."""
    groups: dict[int, dict[str, Any]] = {i: {} for i, f in enumerate(flags) if f[0] in OPENING}
    for at, (name, value) in enumerate(flags):
        if name in OPENING:
            continue
        owners = [owner for owner, flag in OPENING.items() if flag.asks[0] in DETAILS[name].asks]
        fitting = [i for i in groups if flags[i][0] in owners]
        if not fitting:
            raise ModelError(f"{name} goes with {' or '.join(owners)}. Add that, or drop it.")
        details = groups[max((i for i in fitting if i < at), default=fitting[0])]
        if name in details:
            raise ModelError(f"{name} is given twice for one question. Keep one.")
        details[name] = value
    return [(flags[i], details) for i, details in groups.items()]


def _table(source: ModelFile, question: Given, details: dict[str, Any]) -> Table:
    name, value = question
    flag = OPENING[name]
    data: dict[str, Any] = {"ask": flag.asks[0]}
    if flag.key and value is not None:
        data[flag.key] = _as_toml(name, value)
    for detail, given in details.items():
        data[str(DETAILS[detail].key)] = _as_toml(detail, given)
    table = _FlagTable(data, "", source.constants, name)
    for key in QUESTIONS[data["ask"]].required:
        if key not in data:
            raise ModelError(f"{name} needs {table.where(key)}. Add it.")
    return table


def _as_toml(flag: str, value: Any) -> Any:
    if value == []:
        return True
    if (OPENING | DETAILS)[flag].usage["metavar"] != "T":
        return value
    if not any(":" in time for time in value):
        return value if len(value) > 1 else value[0]
    if len(value) > 1 or value[0].count(":") != 2:
        raise ModelError(f"{flag} is {' '.join(value)!r}. Give times, or one FROM:TO:POINTS.")
    return dict(zip(("from", "to", "points"), value[0].split(":"), strict=True))
