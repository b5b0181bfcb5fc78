"""``sparsemc convert``: write a chain in another format."""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path

from sparsemc.cli import process, streams, targets
from sparsemc.cli.output.progress import activity
from sparsemc.cli.sources import open_source
from sparsemc.errors import ModelError
from sparsemc.formats.files import format_of, write


def run(arguments: argparse.Namespace) -> int:
    targets.check(arguments.target, arguments.file)
    piped = arguments.target == streams.DASH
    if piped and arguments.to is None:
        raise ModelError("Standard output has no name to tell a format. Add one, as in --to csv.")
    format_of(Path(arguments.target), arguments.to)  # Refuses an unknown one before a long build.
    source = open_source(arguments)
    with process.stdout_reserved(), activity("loading"):
        chain = source.build()
    target = streams.output_as_file() if piped else contextlib.nullcontext(arguments.target)
    with process.writing(), target as path, activity("writing"):
        write(chain, path, format=arguments.to)
    return process.DONE
