"""``sparsemc convert``: write a chain in another format."""

from __future__ import annotations

import argparse
from pathlib import Path

import sparsemc
from sparsemc.cli import process, targets
from sparsemc.cli.progress import activity
from sparsemc.cli.sources import open_source
from sparsemc.io.files import format_of


def run(arguments: argparse.Namespace) -> int:
    targets.check(arguments.target, arguments.file)
    format_of(Path(arguments.target), arguments.to)  # Refuses an unknown one before a long build.
    source = open_source(arguments)
    with process.stdout_reserved(), activity("loading"):
        chain = source.model.chain()
    with process.writing(), activity("writing"):
        sparsemc.write(chain, arguments.target, format=arguments.to)
    return process.DONE
