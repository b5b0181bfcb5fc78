"""Wherever the disk fills up, the writer says so and the old files stay."""

import contextlib
import io
import os

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.cli import main
from sparsemc.formats.files import FORMATS
from sparsemc.formats.io import atomic
from tests.formats.chains import machine, write_quietly

resource = pytest.importorskip("resource")

WRITTEN = [
    (name, f"a{(spec.suffixes or ['.txt'])[0]}{packed}")
    for name, spec in FORMATS.items()
    for packed in ("", ".gz", ".xz", ".bz2")
    if spec.writer and not (packed and name == "npz")
]


@contextlib.contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def shortages(folder):
    """Sizes too small for the largest file there, after each of which all must be as it was."""
    largest = max(path.stat().st_size for path in folder.iterdir())
    for path in (paths := set(folder.iterdir())):
        path.write_bytes(b"old")
    for size in (0, largest // 2, largest - 1 - largest // 50):  # A date may change the size.
        yield size
        assert {path: path.read_bytes() for path in folder.iterdir()} == dict.fromkeys(
            paths, b"old"
        )


@pytest.mark.parametrize(("format", "name"), WRITTEN)
def test_every_format(tmp_path, format, name):
    write_quietly(machine(), tmp_path / name, format=format)
    for size in shortages(tmp_path):
        with pytest.raises(smc.ModelError, match="cannot be written"), room_for(size):
            write_quietly(machine(), tmp_path / name, format=format)


@pytest.mark.parametrize(
    ("flag", "suffix"),
    [("--output", suffix) for suffix in ("npy", "csv", "json")]
    + [("--plot", suffix) for suffix in ("png", "svg", "pdf")],
)
def test_every_output_of_the_command(tmp_path, capsys, flag, suffix):
    command = ["solve", "pumps", "--transient", "0:9:20", flag, str(tmp_path / f"a.{suffix}")]
    assert main(command) == 0
    for size in shortages(tmp_path):
        with room_for(size):
            status = main(command)
        assert status == 2
        assert "cannot be written" in capsys.readouterr().err


def test_a_failure_that_the_writer_hides_is_noticed(tmp_path):
    with (
        pytest.raises(smc.ModelError, match="cannot be written"),
        room_for(10),
        atomic.atomic_write(tmp_path / "a") as file,
        contextlib.suppress(OSError),
    ):
        file.write(bytes(10**6))
    assert not os.listdir(tmp_path)


def test_an_array_goes_through_a_pipe():
    reading, writing = os.pipe()
    with atomic.atomic_write(f"/dev/fd/{writing}") as file:
        np.save(file, np.arange(3))
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert np.load(io.BytesIO(pipe.read())).tolist() == [0, 1, 2]
