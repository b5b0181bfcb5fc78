"""The ``sparsemc`` command. Nothing heavy is imported until the subcommand is known."""

from __future__ import annotations

import contextlib
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from sparsemc.cli import process, streams
from sparsemc.cli.arguments import parser
from sparsemc.errors import ConvergenceError, ModelError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0 done, 2 bad input, 3 tolerance missed."""
    process.prepare_streams()
    status = process.DONE
    try:
        with process.interrupts(signal.SIG_DFL), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: process.say(f"warning: {message}")
            with streams.failures_deferred():
                status = _run(argv)
    except KeyboardInterrupt:
        return process.INTERRUPTED
    except BrokenPipeError:  # As under `| head`.
        return status or process.PIPE_CLOSED
    except OSError as error:
        process.say(f"error: {error}")
        return process.BAD_INPUT
    return status


def _run(argv: Sequence[str] | None) -> int:
    words = sys.argv[1:] if argv is None else argv
    if "--distributed" in words:  # BLAS reads this when NumPy is imported.
        os.environ.setdefault("OMP_NUM_THREADS", os.environ.get("SPARSEMC_THREADS") or "1")
    try:
        arguments = parser(with_questions="solve" in words).parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    command = "distributed" if getattr(arguments, "distributed", False) else arguments.command
    pictures = getattr(arguments, "plots", [getattr(arguments, "plot", None)])
    try:
        with streams.text_to_stderr() if streams.DASH in pictures else contextlib.nullcontext():
            return importlib.import_module(f"{__name__}.{command}").run(arguments)
    except ModelError as error:
        process.say(f"error: {error}")
    except MemoryError:
        process.say("error: Memory ran out. Make the model smaller, or use a larger machine.")
    except ConvergenceError as error:
        process.say(f"tolerance missed: {error}")
        return process.MISSED
    return process.BAD_INPUT
