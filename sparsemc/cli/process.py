"""The command as a process: exit statuses, signals and the standard streams."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from sparsemc.core.display.digits import printable

DONE, BAD_INPUT, MISSED = 0, 2, 3
#: What a shell reports for SIGINT and SIGPIPE.
INTERRUPTED, PIPE_CLOSED = 130, 141
#: Where Open MPI and the launchers that follow PMI or PMIx put a process's rank.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
#: A launcher ends the other ranks within this many seconds of rank 0's failure.
_LAUNCHER_SECONDS = 5.0


def say(message: str) -> None:
    """Print one line on standard error. It may quote the user's names."""
    print(f"sparsemc: {printable(message)}", file=sys.stderr)


def warn(message: str) -> None:
    """Say a warning, and under MPI say it once."""
    if _is_first_rank():
        say(f"warning: {message}")


def _is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def defer_to_first_rank() -> None:
    """Before MPI has started, let rank 0 report a fault that it probably has too."""
    if not _is_first_rank():
        time.sleep(_LAUNCHER_SECONDS)


def prepare_streams() -> None:
    """Neither a closed stream nor a name that its encoding lacks may cost the user an answer."""
    if sys.stdout is None:
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")
    if sys.stderr is None:
        sys.stderr = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextlib.contextmanager
def interrupts(handler: Any) -> Iterator[None]:
    """Handle Ctrl-C this way inside the block, unless the process ignores it.

    Python runs its handler only between calls, and one factorisation can take minutes. So the
    command leaves Ctrl-C to the system, which ends it at once, except in ``writing``.
    """
    before = signal.getsignal(signal.SIGINT)
    ours = before in (signal.SIG_DFL, signal.default_int_handler)
    if not ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def writing() -> contextlib.AbstractContextManager[None]:
    """Let Ctrl-C unwind the block, so that an unfinished file is removed."""
    return interrupts(signal.default_int_handler)


@contextlib.contextmanager
def stdout_reserved() -> Iterator[None]:
    """Send to standard error what native libraries, such as Storm, print inside the block."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
