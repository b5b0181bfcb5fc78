"""Damaged and dishonest files end in a chain or a ModelError, in little memory."""

import gzip
import io
import os
import random
import re
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core import memory
from sparsemc.formats.io import archives
from tests.formats.chains import FILES, machine, write_quietly

ROUNDS = int(os.environ.get("SPARSEMC_FUZZ_ROUNDS", "150"))
PIECES = [
    *b"-1 0 1 7 1e308 1e999 nan 1/0 99999999999999999999999 true null state action # @".split(),
    *(bytes([byte]) for byte in b" \n\r\t\0\xff\"'[](){}:,;!&=$/-."),
    b"",
]


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, how = rng.randrange(len(data) + 1), rng.random()
        words = list(re.finditer(rb"[\w.]+", data))
        if how < 0.3 and words:
            word = rng.choice(words)
            data = data[: word.start()] + rng.choice(PIECES) + data[word.end() :]
        elif how < 0.5:
            data = data[:at] + rng.choice(PIECES) + data[at + rng.randrange(3) :]
        elif how < 0.75:
            data = (
                data[:at]
                + bytes([rng.choice([0, 1, 127, 255, rng.randrange(256)])])
                + data[at + 1 :]
            )
        elif how < 0.95:
            rows = data.split(b"\n")
            rows[rng.randrange(len(rows))] = rng.choice([b"", *rows])
            data = b"\n".join(rows)
        else:
            data = data[:at]
    return data


def with_a_member_mutated(data, rng):
    """A sound archive of damaged content, which gets past the checksums."""
    packed = io.BytesIO()
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w") as new:
            victim = rng.choice(old.namelist())
            for name in old.namelist():
                new.writestr(
                    name, mutated(old.read(name), rng) if name == victim else old.read(name)
                )
    else:
        with tarfile.open(fileobj=io.BytesIO(data)) as old:
            members = {member.name: old.extractfile(member).read() for member in old}
        victim = rng.choice([*members, *["index.json"] * len(members)])
        members[victim] = mutated(members[victim], rng)
        archives.write_tar(packed, iter(members.items()))
    return packed.getvalue()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("format", "name"),
    [*FILES.items(), ("umb", "a.umb.gz"), ("drn", "a.drn.xz"), ("csv", "a.csv.bz2")],
)
def test_fuzz(tmp_path, format, name):
    rng = random.Random(name + format)
    path = write_quietly(machine(states=["a", "b c", "é", "4"]), tmp_path / name, format=format)
    files = {file: file.read_bytes() for file in sorted(tmp_path.iterdir())}
    refused = 0
    for _ in range(ROUNDS):
        victim = rng.choice(list(files))
        inside = name.endswith((".umb", ".npz")) and rng.random() < 0.7
        victim.write_bytes((with_a_member_mutated if inside else mutated)(files[victim], rng))
        try:
            chain = smc.read(path, normalize=rng.random() < 0.3)
        except smc.ModelError as error:
            assert str(tmp_path) in str(error)
            refused += 1
        else:
            assert np.isfinite(chain.matrix.data).all()
            assert all(len(values) == chain.n_states for values in chain.variables.values())
        victim.write_bytes(files[victim])
    assert refused > ROUNDS / 10


@pytest.mark.parametrize("name", ["a.umb", "a.umb.gz", "a.npz", "a.drn.gz", "a.mtx.xz", "a.mtx"])
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.8])
def test_truncation_is_noticed(tmp_path, name, share):
    data = write_quietly(machine(), tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(smc.ModelError, match=name):
        smc.read(tmp_path / name)


def tar_header(name, size, kind=tarfile.REGTYPE):
    header = tarfile.TarInfo(name)
    header.size, header.type = size, kind
    return header.tobuf(tarfile.GNU_FORMAT)


def zipped(content, copies=1):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.npy", content * copies)
    return packed.getvalue()


def npy_header(shape, dtype):
    header = io.BytesIO()
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


BANNER = b"%%MatrixMarket matrix "
DISHONEST = {
    "states.tra": (lambda: b"2000000000 1\n0 0 1\n", "claims 2,000,000,000 states"),
    "entries.tra": (lambda: b"2000000000 2000000000\n0 0 1\n", "claims 2,000,000,000 transitions"),
    "storm.tra": (lambda: b"ctmc\n0 2000000000 1\n", "claims 2,000,000,001 states"),
    "a.drn": (lambda: b"@type: DTMC\n@nr_states\n2000000000\n@model\nstate 0 a\n", "claims 2,000"),
    "sparse.mtx": (lambda: BANNER + b"coordinate real general\n9 9 2000000000\n", "claims 2,000"),
    "dense.mtx": (lambda: BANNER + b"array real general\n99999 99999\n1\n", "claims 9,999,800,001"),
    "shape.npz": (lambda: zipped(npy_header((10**10,), "<f8")), "does not hold it"),
    "pickle.npz": (lambda: zipped(npy_header((1,), "|O") + b"N."), "never read"),
    "bomb.npz": (lambda: zipped(bytes(2**20), 100), "inflates past the limit"),
    "bomb.tra.gz": (lambda: gzip.compress(b" " * 2**22) * 1000, "inflates past the limit"),
    "bomb.umb": (lambda: gzip.compress(tar_header("index.json", 2**40)), "inflates past the limit"),
    "name.umb": (lambda: gzip.compress(tar_header("x", 2**33, b"L")), "inflates past the limit"),
    "plain.umb": (lambda: tar_header("index.json", 2**40), "truncated"),
}


@pytest.mark.parametrize("name", DISHONEST)
def test_dishonest_files_are_refused_in_little_memory(tmp_path, name):
    content, message = DISHONEST[name]
    (tmp_path / name).write_bytes(content())
    tracemalloc.start()
    try:
        with pytest.raises(smc.ModelError, match=message):
            smc.read(tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * archives.INFLATION_ALLOWANCE
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_more_labels_than_fit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**9)
    (tmp_path / "a.tra").write_text("1000000 1\n0 1 2\n")
    (tmp_path / "a.lab").write_text(" ".join(f'{k}="l{k}"' for k in range(1000)))
    with pytest.raises(smc.ModelError, match=r"1,000 labels of .*a.lab needs 2.0 GB"):
        smc.read(tmp_path / "a.tra")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("chian.umb", "No such file.*Did you mean 'chain.umb'"),
        ("folder.umb", "cannot be read"),
        ("chain.xyz", "--format"),
        ("chain.ods", "Use .xlsx or CSV"),
        ("chain.lab", "Name the .tra file"),
    ],
)
def test_wrong_paths(tmp_path, name, message):
    smc.write(machine(), tmp_path / "chain.umb")
    (tmp_path / "folder.umb").mkdir()
    with pytest.raises(smc.ModelError, match=message):
        smc.read(tmp_path / name)
