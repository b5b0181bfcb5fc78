"""Measuring tools that the benchmark suites share."""

from __future__ import annotations

import functools
import json
import math
import multiprocessing
import signal
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import sparsemc as smc

ROOT = Path(__file__).resolve().parents[1]
MODELS = ROOT / "models"

#: A short call is repeated, for the least of its times, until either limit is reached.
_ROUNDS, _ENOUGH_SECONDS = 15, 0.3

_REPORT = """
import json as _json
_peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
print("\\n" + _json.dumps({"peak_bytes": _peak, **globals().get("report", {})}))
"""


def in_new_process(code: str, timeout: float = 900) -> dict[str, Any]:
    """Run ``code`` in a new interpreter. Return its ``report`` dict, with its ``peak_bytes``."""
    program = textwrap.dedent(code) + _REPORT
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=timeout, cwd=ROOT
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


@dataclass(frozen=True)
class Run:
    """How a call ended: with a ``value``, at its cap, or with the ``failure`` that it raised."""

    seconds: float
    value: Any = None
    capped: bool = False
    failure: str = ""


def timed(function: Callable[[], Any]) -> Run:
    started = time.perf_counter()
    value = function()
    return Run(time.perf_counter() - started, value)


def in_fork(prepare: Callable[[], Callable[[], Any]], cap: float) -> Run:
    """Time the call that ``prepare()`` returns, in a copy of this process that ends at ``cap``.

    Only the call is timed and capped. Each round prepares anew.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_run_rounds, args=(prepare, cap, sender), daemon=True)
    child.start()
    sender.close()
    runs = []
    with receiver:
        try:
            while True:
                runs.append(receiver.recv())
        except EOFError:
            child.join()
    if runs:
        return min(runs, key=lambda run: run.seconds)
    if child.exitcode == -signal.SIGALRM:
        return Run(cap, capped=True)
    return Run(math.inf, failure=f"ended with status {child.exitcode}")


def _run_rounds(prepare: Callable[[], Callable[[], Any]], cap: float, sender: Connection) -> None:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # Ends the process, even in compiled code.
    started = time.perf_counter()
    try:
        for _ in range(_ROUNDS):
            call = prepare()
            signal.setitimer(signal.ITIMER_REAL, cap)
            run = timed(call)
            signal.setitimer(signal.ITIMER_REAL, 0)
            sender.send(run)
            if time.perf_counter() - started > _ENOUGH_SECONDS:
                break
    except Exception as error:  # The peers' exceptions have no common base.
        sender.send(Run(math.inf, failure=f"{type(error).__name__}: {error}"))


@functools.cache
def build(name: str, **constants: float) -> Run:
    """Build a chain of ``models/``, once in a run. The result's ``value`` is the chain."""
    return timed(lambda: smc.read(MODELS / f"{name}.toml", constants=constants))
