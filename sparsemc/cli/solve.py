"""``sparsemc solve``, in three steps that stand alone: ``prepare``, ``answer`` and ``deliver``."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sparsemc.cli import cautions, process, targets
from sparsemc.cli.asking import choose_questions
from sparsemc.cli.output import export, report
from sparsemc.cli.output.progress import activity
from sparsemc.cli.output.records import Record, in_context, records_of
from sparsemc.cli.sources import open_source
from sparsemc.cli.streams import DASH
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.model_files import ModelFile
from sparsemc.model_files.engine_questions import EngineQuestion
from sparsemc.model_files.model import Options
from sparsemc.model_files.questions import Question


def run(arguments: argparse.Namespace) -> int:
    given = {name: getattr(arguments, name) for name in ("rtol", "atol", "method")}
    overrides = {name: value for name, value in given.items() if value is not None}
    if arguments.distributed:
        from sparsemc.cli import distributed

        return distributed.run(arguments, overrides)
    source, questions = prepare(arguments, overrides)
    records = answer_all(source, questions, overrides, salvage=prints_table(arguments))
    return deliver(arguments, source, records)


def prints_table(arguments: argparse.Namespace) -> bool:
    return not arguments.json and DASH not in arguments.outputs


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
    asked = [(question, question.options(**overrides)) for question in questions]
    try:
        with process.stdout_reserved():
            load(questions)
            for question, options in asked:
                records += map(keep, answer(question, options))
        cautions.check_unused(asked, overrides)
    except ModelError:
        if records and salvage:  # They may have taken hours.
            report.print_records(source.title, records)
        raise
    return records


def prepare(
    arguments: argparse.Namespace, overrides: Mapping[str, Any]
) -> tuple[ModelFile, Sequence[Question]]:
    """Open the file and make every check that needs no chain."""
    for file in arguments.outputs:
        targets.check(file, arguments.file, export.WRITERS)
    for file in arguments.plots:
        targets.check_picture(file, arguments.file)
    if arguments.log_scale and not arguments.plots:
        process.warn("--log-scale has no effect without a picture. Add --plot FILE.")
    source = open_source(arguments)
    questions = choose_questions(source, arguments)
    for question in questions:
        question.check_options(**overrides)
    if arguments.initial is not None:
        cautions.check_initial(questions)
    return source, questions


def load(questions: Sequence[Question]) -> None:
    """Build the chain if a question needs it, and check all of those before any is solved."""
    calls = [question.solve for question in questions if isinstance(question.solve, EngineQuestion)]
    if calls:
        with activity("loading"):
            for call in calls:
                call.check()


def answer(question: Question, options: Options) -> list[Record]:
    """Solve one question. A missed tolerance gives the best answer, marked as missed."""
    started, missed = time.perf_counter(), ""
    by_engine = isinstance(question.solve, EngineQuestion)
    with activity(question.name) as progress:
        options.progress = progress
        try:
            found = question.answer(options)
        except ConvergenceError as error:
            # A kind's own question fails with the result of some step, which is no answer to it.
            found, missed = error.result if by_engine else float("nan"), str(error)
    records = records_of(question.name, found, time.perf_counter() - started, missed)
    return [in_context(record, question, options) for record in records]


def deliver(arguments: argparse.Namespace, source: ModelFile, records: Sequence[Record]) -> int:
    """Print, write and draw the answers, and return the exit status."""
    if arguments.json:
        print(export.as_json(records))
    elif prints_table(arguments):
        report.print_records(source.title, records)
    else:
        export.write_csv(records, sys.stdout.buffer)
    sys.stdout.flush()
    for record in records:
        if record.missed:
            process.say(f"tolerance missed in {record.name!r}: {record.missed}")
        cautions.check_digits(record)
    status = process.MISSED if any(record.missed for record in records) else process.DONE
    for file in dict.fromkeys(file for file in arguments.outputs if file != DASH):
        try:
            with process.writing(), activity("writing"):
                export.write(records, file)
        except ModelError as error:  # The other files may still find room.
            process.say(f"error: {error}")
            status = process.BAD_INPUT
    if arguments.plots:
        from sparsemc.cli.output import pictures

        files = list(dict.fromkeys(arguments.plots))
        pictures.draw_answers(source, records, files, log=arguments.log_scale)
    return status
