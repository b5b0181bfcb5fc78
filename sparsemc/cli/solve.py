"""``sparsemc solve``, in three steps that stand alone: prepare, answer and deliver."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import Any

from sparsemc.cli import cautions, process, targets
from sparsemc.cli.flags import choose_questions
from sparsemc.cli.output import export, report
from sparsemc.cli.output.progress import activity
from sparsemc.cli.sources import open_source
from sparsemc.cli.streams import DASH
from sparsemc.errors import ModelError
from sparsemc.model_files.model_file import ModelFile
from sparsemc.model_files.questions import Question, check_on_chain
from sparsemc.model_files.records import Record


def run(arguments: argparse.Namespace) -> int:
    source, questions = prepare(arguments)
    records = answer_all(arguments, source, questions, salvage=prints_table(arguments))
    return deliver(arguments, source, records)


def overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in ("rtol", "atol", "method")}
    return {name: value for name, value in given.items() if value is not None}


def prints_table(arguments: argparse.Namespace) -> bool:
    return not arguments.json and DASH not in arguments.outputs


def answer_all(
    arguments: argparse.Namespace,
    source: ModelFile,
    questions: Sequence[Question],
    *,
    salvage: bool,
    keep: Callable[[Record], Record] = lambda record: record,
) -> list[Record]:
    """``Model.solve`` with progress bars, which goes on after a missed tolerance.

    It gives what ``keep`` makes of each answer. ``salvage`` prints those before a refused question.
    """
    records: list[Record] = []
    asked = [(question, question.options(**overrides(arguments))) for question in questions]
    try:
        with process.stdout_reserved():
            with activity("loading"):
                check_on_chain(questions)
            for question, options in asked:
                with activity(question.name) as options.progress:
                    found = question.answer(options, lenient=True)
                records += map(keep, found)
        cautions.check_unused(asked, overrides(arguments))
    except ModelError:
        if records and salvage:  # They may have taken hours.
            report.print_records(source.title, records)
        raise
    return records


def prepare(arguments: argparse.Namespace) -> tuple[ModelFile, Sequence[Question]]:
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
        question.options(**overrides(arguments))  # Refuses bad ones before a long build.
    if arguments.initial is not None:
        cautions.check_initial(questions)
    return source, questions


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
