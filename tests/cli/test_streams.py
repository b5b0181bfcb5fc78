"""Pipes that close, disks that fill, and `-` in place of a file."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import UNIT_ROUNDOFF

resource = pytest.importorskip("resource")
ROOT = Path(__file__).parents[2]


@pytest.fixture
def command(tmp_path):
    """Runs the command as a process, and checks that it leaves no temporary file."""
    (tmp_path / "unit.toml").write_text(UNIT_ROUNDOFF)
    (scratch := tmp_path / "scratch").mkdir()

    def call(line, environment=(), **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        paths = {"PYTHONPATH": str(ROOT), "TMPDIR": str(scratch)}
        done = subprocess.run(
            [sys.executable, "-m", "sparsemc", *line.split()],
            cwd=tmp_path,
            env=os.environ | paths | dict(environment),
            **options,
        )
        assert not list(scratch.iterdir()) and not (tmp_path / "-").exists()
        return done

    return call


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("solve unit.toml --time-to --stationary --output a.csv --plot a.svg", ["a.csv", "a.svg"]),
        ("solve unit.toml --transient 0:9:999 --output - --output a.npy", ["a.npy"]),
        ("info unit.toml --plot a.svg", ["a.svg"]),
    ],
)
def test_files_are_written_though_both_pipes_close(command, closed_pipe, tmp_path, line, files):
    done = command(line, {"PYTHONUNBUFFERED": "1"}, stdout=closed_pipe, stderr=closed_pipe)
    assert done.returncode == 141 and all((tmp_path / file).stat().st_size for file in files)


def test_a_closed_pipe_hides_no_missed_tolerance(command, closed_pipe):
    done = command("solve unit.toml --transient 1 --rtol 1e-30 --atol 0", stdout=closed_pipe)
    assert done.returncode == 3 and b"tolerance missed" in done.stderr


def small_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))


def test_a_full_disk_keeps_every_old_file(command, tmp_path):
    import matplotlib.font_manager  # noqa: F401  It writes a cache, for which it needs room.

    files = ["a.npy", "a.csv", "a.json", "a.png"]
    for file in files:
        (tmp_path / file).write_text("old")
    line = "solve unit.toml --transient 0:9:60 --output {} --output {} --output {} --plot {}"
    done = command(line.format(*files), preexec_fn=small_disk)
    assert done.returncode == 2 and done.stderr.count(b"cannot be written") == len(files)
    assert {(tmp_path / file).read_text() for file in files} == {"old"}


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_short_write_to_standard_output_is_noticed(command, tmp_path, unbuffered):
    with (tmp_path / "out.csv").open("wb") as out:
        done = command(
            "solve unit.toml --expected cost --at 0:9:60 --output -",
            {"PYTHONUNBUFFERED": unbuffered},
            stdout=out,
            preexec_fn=small_disk,
        )
    assert done.returncode == 2 and b"too large" in done.stderr


@pytest.mark.parametrize("format", ["csv", "umb", "npz", "drn", "prism-pexp"])
def test_a_chain_passes_through_a_pipe(command, format):
    chain = command(f"convert unit.toml - --to {format}").stdout
    done = command(f"solve - --format {format} --stationary --json", input=chain)
    assert done.returncode == 0, done.stderr
    law = json.loads(done.stdout)["results"][0]["value"]
    assert sorted(law)[-2:] == pytest.approx([0.2, 0.8])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_on_standard_input_is_recognised(command, tmp_path, encoding):
    done = command(
        "solve - --only cost --set lam=4 --output a.npy", input=UNIT_ROUNDOFF.encode(encoding)
    )
    assert done.returncode == 0 and np.load(tmp_path / "a.npy") == pytest.approx(5)


def test_info_and_convert_read_standard_input(command, tmp_path):
    table = b"from,to,rate\na,b,1\nb,a,2\n"
    assert json.loads(command("info - --format csv --json", input=table).stdout)["states"] == 2
    assert command("convert - a.umb --format csv", input=table).returncode == 0
    assert (tmp_path / "a.umb").exists()


@pytest.mark.parametrize("verb", ["solve", "info"])
def test_a_picture_has_standard_output_to_itself(command, verb):
    done = command(f"{verb} unit.toml --plot -")
    assert done.stdout.startswith(b"\x89PNG") and done.stdout.endswith(b"IEND\xaeB`\x82")
    assert done.returncode == 0 and b"A unit" in done.stderr


@pytest.mark.parametrize(
    ("line", "given", "message"),
    [
        ("solve - --stationary", b"", b"Standard input is empty"),
        ("solve - --stationary", b"0,1\n1,0\n", b"--format csv"),
        ("solve -", b"format = 1\nkind = 3\n", b"error: standard input: kind"),
        ("convert unit.toml -", b"", b"--to csv"),
        ("convert unit.toml - --to prism-explicit", b"", b"several files"),
        ("solve unit.toml --plot - --json", b"", b"both need standard output"),
        ("solve unit.toml --plot - --output -", b"", b"both need standard output"),
    ],
)
def test_what_a_stream_cannot_do_is_refused(command, line, given, message):
    done = command(line, input=given)
    assert (done.returncode, done.stdout) == (2, b"") and message in done.stderr
