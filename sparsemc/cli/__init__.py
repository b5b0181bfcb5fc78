"""The ``sparsemc`` command. Nothing heavy is imported until the arguments have been parsed."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from sparsemc.cli import process
from sparsemc.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0 done, 2 bad input, 3 tolerance missed."""
    process.prepare_streams()
    try:
        with process.interrupts(signal.SIG_DFL), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: process.say(f"warning: {message}")
            status = _run(argv)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        return process.INTERRUPTED
    except BrokenPipeError:  # As under `| head`. Python's last flush must not fail as well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return process.PIPE_CLOSED
    except OSError as error:
        process.say(f"error: {error}")
        return process.BAD_INPUT


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if getattr(arguments, "distributed", False):  # BLAS reads this when NumPy is imported.
        os.environ.setdefault("OMP_NUM_THREADS", os.environ.get("SPARSEMC_THREADS") or "1")
    from sparsemc.core.errors import ConvergenceError, ModelError

    try:
        return importlib.import_module(f"{__name__}.{arguments.command}").run(arguments)
    except ModelError as error:
        process.say(f"error: {error}")
    except MemoryError:
        process.say("error: Memory ran out. Make the model smaller, or use a larger machine.")
    except ConvergenceError as error:
        process.say(f"tolerance missed: {error}")
        return process.MISSED
    return process.BAD_INPUT
