"""The command's arguments."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from sparsemc.cli import process
from sparsemc.cli.streams import DASH
from sparsemc.version import __version__

_EPILOG = """\
first steps:
  sparsemc examples
  sparsemc solve pumps
  sparsemc solve chain.csv --stationary

exit status: 0 done, 2 bad input, 3 tolerance missed"""

_QUESTIONS = """\
These replace a model file's own questions, and can be repeated.
SET is a label, a state, states with commas between them, or a condition on the variables.
REWARD is a reward, a label or an expression. T is a time, or a grid FROM:TO:POINTS."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)
        self.register("action", None, _Single)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments = super().parse_args(args, namespace)
        given = vars(arguments)
        plots = given.get("plots", [given.get("plot")])
        if DASH in plots and (arguments.json or DASH in given.get("outputs", ())):
            other = "--json" if arguments.json else "--output -"
            self.error(f"--plot - and {other} both need standard output. Give --plot a file")
        return arguments

    def error(self, message: str) -> NoReturn:
        process.defer_to_first_rank()
        if message.endswith("required: FILE"):
            message += ". Put it first, where no flag takes it for one of its own values"
        process.say(f"error: {message}. See `{self.prog} --help`.")
        self.exit(process.BAD_INPUT)


class _Single(argparse.Action):
    """Stores a value. If the flag is repeated, the last value wins, with a warning."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        if (earlier := getattr(namespace, self.dest)) not in (None, values):
            process.warn(
                f"{option_string} is given twice, and holds for the whole command. "
                f"{values!r} is used, and {earlier!r} is not."
            )
        setattr(namespace, self.dest, values)


class _InOrder(argparse.Action):
    """Keeps the flags of the questions in the order given, since one refines the one before."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        namespace.flags = [*namespace.flags, (option_string, values)]


def parser(*, with_questions: bool = True) -> argparse.ArgumentParser:
    """The flags of the questions can be left out, since their table imports the solvers."""
    description = "Solve large sparse Markov chains, with proved error bounds."
    top = _Parser(prog="sparsemc", description=description, epilog=_EPILOG)
    top.add_argument("--version", action="version", version=f"sparsemc {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add, purpose in (
        (
            "solve",
            _solve if with_questions else _reading,
            "answer questions about a model or a chain",
        ),
        ("info", _info, "show the size, names and structure of a chain"),
        ("convert", _convert, "write a chain in another format"),
        ("examples", _examples, "list the example models, or print one"),
    ):
        add(commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}."))
    return top


def _solve(command: argparse.ArgumentParser) -> None:
    from sparsemc.cli import flags

    command.usage = "%(prog)s FILE [questions] [options]"
    questions = command.add_argument_group("questions", _QUESTIONS)
    details = command.add_argument_group("details of the question before")
    for group, table in ((questions, flags.OPENING), (details, flags.DETAILS)):
        for name, flag in table.items():
            group.add_argument(name, action=_InOrder, dest="flags", default=[], **flag.usage)
    add = command.add_argument_group("solving").add_argument
    add("--only", action="append", metavar="NAME", help="answer just this question of the file")
    add("--rtol", type=float, help="relative tolerance (default 1e-8)")
    add("--atol", type=float, help="absolute tolerance (default 1e-15; 0 for rare events)")
    add("--method", help="force a method (default auto)")
    add("--distributed", action="store_true", help="share the chain out among mpiexec's ranks")
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of a table")
    for name, purpose in (
        ("output", "write every value to a .csv, .json or .npy file; - prints CSV"),
        ("plot", "draw the answers in a .png, .svg or .pdf file; - prints PNG"),
    ):
        add(f"--{name}", action="append", dest=f"{name}s", default=[], metavar="FILE", help=purpose)
    add("--log-scale", action="store_true", help="draw the values on a logarithmic scale")
    _reading(command)


def _info(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON instead of a table")
    command.add_argument(
        "--plot", metavar="FILE", help="draw the sparsity pattern and the graph of classes"
    )
    _reading(command)


def _convert(command: argparse.ArgumentParser) -> None:
    _reading(command)
    command.add_argument("target", metavar="OUT", help="the file to write; - is standard output")
    command.add_argument("--to", metavar="FORMAT", help="its format, if its name does not tell")


def _examples(command: argparse.ArgumentParser) -> None:
    command.add_argument("name", nargs="?", metavar="NAME", help="the model file to print")


def _reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        metavar="FILE",
        help="a model file, a chain file or the name of an example; - is standard input",
    )
    add = command.add_argument_group("reading").add_argument
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="override a constant")
    add("--initial", metavar="STATE", help="the start: a state, a label, or a law as [0.5,0.5]")
    add("--kind", type=str.lower, choices=("ctmc", "dtmc"), help="where the file does not say")
    add("--format", help="the file's format, if its name does not tell")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the variable of a .mat file")
    add("--transpose", action="store_true", help="the file's columns are the source states")
    add("--normalize", action="store_true", help="divide each row by its sum")
