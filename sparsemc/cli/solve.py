"""``sparsemc solve``, in three steps that stand alone: ``prepare``, ``answer`` and ``deliver``."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sparsemc.cli import export, process, report, targets
from sparsemc.cli.asking import choose_questions
from sparsemc.cli.progress import activity
from sparsemc.cli.records import Record, records_of
from sparsemc.cli.sources import open_source
from sparsemc.core.errors import ConvergenceError, ModelError
from sparsemc.io.model_files import ModelFile
from sparsemc.io.model_files.engine_questions import EngineQuestion
from sparsemc.io.model_files.questions import Question


def run(arguments: argparse.Namespace) -> int:
    given = {name: getattr(arguments, name) for name in ("rtol", "atol", "method")}
    overrides = {name: value for name, value in given.items() if value is not None}
    if arguments.distributed:
        from sparsemc.cli import distributed

        return distributed.run(arguments, overrides)
    source, questions = prepare(arguments, overrides)
    records = answer_all(source, questions, overrides, salvage=not arguments.json)
    return deliver(arguments, source, records)


def answer_all(
    source: ModelFile,
    questions: Sequence[Question],
    overrides: Mapping[str, Any],
    *,
    salvage: bool,
    keep: Callable[[Record], Record] = lambda record: record,
) -> list[Record]:
    """What ``keep`` makes of each answer. ``salvage`` prints those before a refused question."""
    records: list[Record] = []
    try:
        with process.stdout_reserved():
            load(questions)
            for question in questions:
                records += map(keep, answer(question, overrides))
    except ModelError:
        if records and salvage:  # They may have taken hours.
            report.print_records(source.title, records)
        raise
    return records


def prepare(
    arguments: argparse.Namespace, overrides: Mapping[str, Any]
) -> tuple[ModelFile, Sequence[Question]]:
    """Open the file and make every check that needs no chain."""
    if arguments.output is not None:
        targets.check(arguments.output, arguments.file, export.WRITERS)
    if arguments.plot is not None:
        targets.check_picture(arguments.plot, arguments.file)
    source = open_source(arguments)
    questions = choose_questions(source, arguments)
    for question in questions:
        question.check_options(**overrides)
        if arguments.initial is not None and not isinstance(question.solve, EngineQuestion):
            raise ModelError(
                f"The question {question.name!r} takes its start from the model. Drop --initial."
            )
    return source, questions


def load(questions: Sequence[Question]) -> None:
    """Build the chain if a question needs it, and check all of those before any is solved."""
    calls = [question.solve for question in questions if isinstance(question.solve, EngineQuestion)]
    if calls:
        with activity("loading"):
            for call in calls:
                call.check()


def answer(question: Question, overrides: Mapping[str, Any]) -> Iterator[Record]:
    """Solve one question. A missed tolerance gives the best answer, marked as missed."""
    started, missed = time.perf_counter(), ""
    with activity(question.name) as progress:
        try:
            found = question.answer(**overrides, progress=progress)
        except ConvergenceError as error:
            if not isinstance(question.solve, EngineQuestion):
                # Its result is that of some step, and no answer to the question.
                found, missed = float("nan"), str(error)
            else:
                found, missed = error.result, str(error)
    return records_of(question.name, found, time.perf_counter() - started, missed)


def deliver(arguments: argparse.Namespace, source: ModelFile, records: Sequence[Record]) -> int:
    """Print, write and draw the answers, and return the exit status."""
    try:
        if arguments.json:
            print(export.as_json(records))
        else:
            report.print_records(source.title, records)
    finally:  # A reader that has left the pipe does not cancel the files.
        if arguments.output is not None:
            with process.writing(), activity("writing"):
                export.write(records, arguments.output)
    if arguments.plot is not None:
        from sparsemc.cli import pictures

        pictures.draw_answers(source, records, arguments.plot, log=arguments.log_scale)
    for record in records:
        if record.missed:
            process.say(f"tolerance missed in {record.name!r}: {record.missed}")
    return process.MISSED if any(record.missed for record in records) else process.DONE
