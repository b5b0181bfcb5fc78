"""``sparsemc examples``: the model files that come with the package."""

from __future__ import annotations

import argparse
import sys
import tomllib
from pathlib import Path

from sparsemc.cli import process
from sparsemc.cli.output import report
from sparsemc.errors import ModelError, suggest

_PACKAGE = Path(__file__).resolve().parents[1]


def paths() -> dict[str, Path]:
    """The examples by name. They are in the package in a wheel, and beside it in a checkout."""
    folder = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def run(arguments: argparse.Namespace) -> int:
    known = paths()
    if arguments.name is None:
        documents = {name: tomllib.loads(path.read_text("utf-8")) for name, path in known.items()}
        rows = [[name, file["kind"], file.get("title", "")] for name, file in documents.items()]
        report.print_table(["name", "kind", "title"], rows)
        print("\nSolve one:   sparsemc solve NAME\nGet a copy:  sparsemc examples NAME > my.toml")
        return process.DONE
    name = arguments.name.removesuffix(".toml")
    if name not in known:
        raise ModelError(f"There is no example {name!r}. {suggest(name, known)}")
    sys.stdout.buffer.write(known[name].read_bytes())
    return process.DONE
