"""``sparsemc convert``: write a chain in another format."""

from __future__ import annotations

import argparse

import sparsemc
from sparsemc.cli import process, targets
from sparsemc.cli.progress import activity
from sparsemc.cli.sources import open_source


def run(arguments: argparse.Namespace) -> int:
    targets.check(arguments.target, arguments.file)
    source = open_source(arguments)
    with process.stdout_reserved(), activity("loading"):
        chain = source.model.chain()
    with process.writing(), activity("writing"):
        sparsemc.write(chain, arguments.target, format=arguments.to)
    return process.DONE
