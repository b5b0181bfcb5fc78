"""Files are replaced whole or not at all, and companions stay with their own chain."""

from pathlib import Path

import pytest

import sparsemc as smc
from sparsemc.formats.explicit import rows
from sparsemc.formats.io import atomic
from tests.formats.chains import machine, write_quietly

PLAIN = smc.CTMC([[-2, 2], [3, -3]])


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("nameless", [True, False])
def test_a_file_keeps_its_permissions_and_leaves_no_other(tmp_path, monkeypatch, nameless):
    if not nameless:
        monkeypatch.setattr(atomic, "_nameless", lambda folder: None)
    (tmp_path / "plain").touch()
    (tmp_path / "old").touch(mode=0o600)
    for name in ("old", "new"):
        with atomic.atomic_write(tmp_path / name) as file:
            file.write(b"done")
    assert snapshot(tmp_path) == {"plain": b"", "old": b"done", "new": b"done"}
    assert (tmp_path / "old").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_an_interrupt_while_writing_changes_nothing(tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    smc.write(machine(), tmp_path / "a.tra")
    before = snapshot(tmp_path)
    monkeypatch.setattr(rows, "write_labels", interrupt)
    with pytest.raises(KeyboardInterrupt):
        smc.write(PLAIN, tmp_path / "a.tra")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("failing", range(8))
def test_a_failure_among_the_renames_is_undone(tmp_path, monkeypatch, failing):
    smc.write(machine(), tmp_path / "a.tra")
    before, calls, replace = snapshot(tmp_path), iter(range(100)), Path.replace

    def unreliable(source, target):
        if next(calls) == failing:
            raise OSError(5, "Input/output error")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(smc.ModelError, match="cannot be written: Input/output error"):
        smc.write(PLAIN, tmp_path / "a.tra")
    assert snapshot(tmp_path) == before


def test_a_link_and_the_permissions_stay(tmp_path):
    (tmp_path / "real.umb").touch(0o640)
    (tmp_path / "link.umb").symlink_to("real.umb")
    smc.write(PLAIN, tmp_path / "link.umb")
    assert (tmp_path / "link.umb").is_symlink()
    assert (tmp_path / "real.umb").stat().st_mode & 0o777 == 0o640
    assert smc.read(tmp_path / "real.umb").n_states == 2


@pytest.mark.parametrize("first", ["prism-explicit", "storm-explicit"])
@pytest.mark.parametrize("second", ["prism-explicit", "storm-explicit"])
def test_no_stale_companion_is_left(tmp_path, first, second):
    write_quietly(machine(), tmp_path / "a.tra", format=first)
    (tmp_path / "a.txt").touch()
    smc.write(PLAIN, tmp_path / "a.tra", format=second)
    assert sorted(snapshot(tmp_path)) == ["a.lab", "a.tra", "a.txt"]


@pytest.mark.parametrize("other", ["a7.tra", "a.v2.tra", "a.tra.gz"])
@pytest.mark.parametrize("format", ["prism-explicit", "storm-explicit"])
def test_a_neighbours_companions_are_neither_read_nor_deleted(tmp_path, other, format):
    write_quietly(machine(), tmp_path / other, format=format)
    before = snapshot(tmp_path)
    smc.write(PLAIN, tmp_path / "a.tra", format=format)
    assert before.items() <= snapshot(tmp_path).items()
    assert not smc.read(tmp_path / "a.tra").rewards
    assert set(smc.read(tmp_path / other).rewards) == {"cost", "power"}


@pytest.mark.parametrize(("first", "second"), [("a.tra", "a1.tra"), ("a1.tra", "a.tra")])
def test_names_whose_companions_would_clash_are_refused(tmp_path, first, second):
    chains = {"a.tra": machine(), "a1.tra": machine(rewards={})}
    smc.write(chains[first], tmp_path / first)
    before = snapshot(tmp_path)
    with pytest.raises(smc.ModelError, match=r"both have a1\.[st]rew"):
        smc.write(chains[second], tmp_path / second)
    assert snapshot(tmp_path) == before


def test_a_variant_borrows_companions_and_says_so(tmp_path):
    smc.write(machine(), tmp_path / "a.tra")
    (tmp_path / "a.exact.tra").write_bytes((tmp_path / "a.tra").read_bytes())
    with pytest.warns(UserWarning, match="so it uses a.lab"):
        assert "up" in smc.read(tmp_path / "a.exact.tra").labels


@pytest.mark.parametrize(
    ("chain", "name", "message"),
    [
        (PLAIN, "missing/a.umb", "cannot be written"),
        (PLAIN, "a.jani", "only read"),
        (PLAIN, "a.npz.gz", "without .gz"),
        (PLAIN.matrix, "a.umb", "Wrap a matrix"),
        (machine(states=[1, "1", 2, 3]), "a.csv", "state names repeat"),
        (machine(labels={"\ud800": [0]}), "a.drn", "no text"),
    ],
)
def test_refusals_leave_no_file(tmp_path, chain, name, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.write(chain, tmp_path / name)
    assert not snapshot(tmp_path)
