"""The command as a real process."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")

# The command, with `stationary` first running some other code.
PATCHED = """
import ctypes, os, sys, time
import sparsemc
from dataclasses import replace
from sparsemc.cli import main
from sparsemc.queries.table import QUESTIONS

real = sparsemc.stationary

def stationary(chain, progress, **options):
    {}
    return real(chain, **options)

QUESTIONS["stationary"] = replace(QUESTIONS["stationary"], function=stationary)
sys.exit(main(["solve", "pumps", "--stationary", "--json"]))
"""
#: Seconds after which a test gives up on a process that should have ended.
PATIENCE = 120


def start(code, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    environment = {**os.environ, "TERM": "xterm"}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, **streams)


def test_ctrl_c_ends_native_code_that_never_returns_to_python():
    handled = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    forever = 'print("ready", file=sys.stderr, flush=True); sum(range(10**15))'
    with start(handled + PATCHED.format(forever)) as process:
        try:
            assert process.stderr.readline() == b"ready\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=PATIENCE) == (b"", b"")
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT


def test_native_chatter_stays_out_of_the_json_and_a_pipe_gets_no_bar():
    work = 'os.write(1, b"WARN\\n"); assert progress is None'
    out, err = start(PATCHED.format(work)).communicate(timeout=PATIENCE)
    assert (len(json.loads(out)["results"]), err) == (1, b"WARN\n")


def test_a_terminal_gets_a_bar_and_keeps_its_cursor():
    ours, theirs = pty.openpty()
    work = "progress(0.4); sys.stdin.read()"
    with start(PATCHED.format(work), stderr=theirs, stdin=subprocess.PIPE) as process:
        os.close(theirs)
        seen = b""
        with contextlib.suppress(OSError):
            while b"40%" not in seen:
                seen += os.read(ours, 4096)
        out, _ = process.communicate(timeout=PATIENCE)
    os.close(ours)
    assert b"stationary" in seen and seen.rfind(b"\x1b[?25h") > seen.rfind(b"\x1b[?25l")
    assert json.loads(out)["results"]


def test_a_closed_pipe_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    process = start(PATCHED.format("pass"), stdout=writing)
    os.close(writing)
    assert process.communicate(timeout=PATIENCE)[1] == b""
    assert process.returncode == 141


@pytest.mark.parametrize(
    ("arguments", "unneeded"),
    [
        (["--help"], {"numpy", "rich"}),
        (["solve", "pumps", "--json"], {"numba", "networkx", "pandas", "rich", "matplotlib"}),
    ],
)
def test_start_up_imports_only_what_it_needs(arguments, unneeded):
    code = f"import sys, sparsemc.cli as c; assert not c.main({arguments}); print(*sys.modules)"
    modules = start(code).communicate(timeout=PATIENCE)[0].decode().splitlines()[-1].split()
    assert "sparsemc.cli" in modules and not unneeded.intersection(modules)
