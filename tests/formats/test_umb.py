"""UMB archives put together here from the specification, with what the writer never uses."""

import io
import json
import tarfile

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rewards import reward_rates
from tests.formats.chains import as_lists, dense

DOUBLE = {"type": "double"}


def archive(path, system=(), members=(), **index):
    """Two states. State 0 has two branches to state 1, and state 1 one branch back."""
    system = {
        "time": "stochastic",
        "#states": 2,
        "#choices": 2,
        "#branches": 3,
        "#initial-states": 1,
        "branch-probability-type": DOUBLE,
        "exit-rate-type": DOUBLE,
    } | dict(system)
    files = {
        "choice-to-branches.bin": np.array([0, 2, 3], "<u8"),
        "branch-to-target.bin": np.array([1, 1, 0], "<u8"),
        "branch-to-probability.bin": np.array([0.25, 0.75, 1]),
        "state-to-exit-rate.bin": np.array([4.0, 2.0]),
        "state-is-initial.bin": np.array([2], "<u8"),
        "index.json": json.dumps(
            {"format-version": 1, "transition-system": system} | index
        ).encode(),
    } | dict(members)
    with tarfile.open(path / "a.umb", "w:gz") as tar:
        for name, content in files.items():
            if content is not None:
                header = tarfile.TarInfo(f"./{name}")
                header.size = len(bytes(content))
                tar.addfile(header, io.BytesIO(bytes(content)))
    return path / "a.umb"


def test_repeated_branches_and_a_reward_in_three_parts(tmp_path):
    parts = {"states": [1.0, 2], "choices": [10.0, 0], "branches": [100.0, 200, 300]}
    members = {f"annotations/rewards/r/{on}/values.bin": np.array(v) for on, v in parts.items()}
    rewards = {"r": {"alias": "R", "applies-to": list(parts), "type": DOUBLE}}
    chain = smc.read(archive(tmp_path, members=members, annotations={"rewards": rewards}))
    assert (dense(chain).tolist(), chain.initial.tolist()) == ([[-4, 4], [2, -2]], [0, 1])
    assert reward_rates(parts_of(chain), "R").tolist() == [1 + 4 * 10 + 100 + 3 * 200, 2 + 2 * 300]


@pytest.mark.parametrize("bits", [128, 256])
def test_rationals(tmp_path, bits):
    scale = 3 ** (bits // 4)
    rates = b"".join((scale * k).to_bytes(bits // 16, "little") for k in (1, 3, 7, 2))
    system = {"exit-rate-type": {"type": "rational", "size": bits}}
    chain = smc.read(archive(tmp_path, system, {"state-to-exit-rate.bin": rates}))
    assert dense(chain).diagonal().tolist() == [-1 / 3, -3.5]


def test_packed_variables(tmp_path):
    variables = [
        {"name": "flag", "type": {"type": "bool"}},
        {"name": "signed", "type": {"type": "int", "size": 9}, "offset": 100},
        {"padding": 2},
        {"name": "maybe", "type": {"type": "uint", "size": 3}, "is-optional": True},
    ]
    records = np.array([1 | 0b111111101 << 1 | 0b1011 << 12, 200 << 1], "<u2")
    path = archive(
        tmp_path,
        members={"valuations/states/valuations.bin": records},
        valuations={"states": {"classes": [{"variables": variables}]}},
    )
    found = as_lists(smc.read(path).variables)
    assert found.pop("maybe") == pytest.approx([5, np.nan], nan_ok=True)
    assert found == {"flag": [True, False], "signed": [97, 300]}


@pytest.mark.parametrize(
    ("system", "members", "message"),
    [
        ({"#players": 1}, {}, "no Markov chain: it has players"),
        ({"time": "urgent-stochastic"}, {}, "no Markov chain"),
        ({"exit-rate-type": {"type": "double-interval"}}, {}, "without intervals"),
        ({"#states": "2"}, {}, "must be an integer"),
        ({"#initial-states": 2}, {}, "1 states are initial, not 2"),
        ({"#branches": 10**9}, {}, "has 24 bytes, and the index claims 1,000,000,000 entries"),
        ({"#states": 10**12, "#choices": 10**12}, {}, "claims 1,000,000,000,000 states"),
        ({}, {"index.json": b'{"format-version": 2}'}, "version 2 of UMB"),
        ({}, {"index.json": b"[" * 100_000}, "is not JSON"),
        ({}, {"index.json": None}, "is not a UMB file"),
        ({}, {"branch-to-probability.bin": None}, "branch-to-probability.bin' is missing"),
        ({}, {"branch-to-target.bin": np.array([1, 2**32, 0], "<u8")}, "entry 1 .* is 4294967296"),
        ({}, {"choice-to-branches.bin": np.array([0, 3, 2], "<u8")}, "does not rise"),
        ({}, {"branch-to-probability.bin": np.array([0.5, 0.25, 1])}, "state 0 sum to 0.75"),
        ({}, {"state-to-exit-rate.bin": np.array([1, np.nan])}, "entry 1 .* is nan"),
    ],
)
def test_bad_archives(tmp_path, system, members, message):
    with pytest.raises(smc.ModelError, match=f"a.umb.*{message}"):
        smc.read(archive(tmp_path, system, members))


def test_a_bad_sum_is_placed_in_a_long_chain(tmp_path):
    n, path = 20_000, tmp_path / "line.umb"
    rates = sp.diags_array(np.arange(n - 1) % 3 * 1.0, offsets=1).tolil()
    rates[n - 2, 0], rates[n - 2, n - 1] = 3.0, 5.0
    chain = smc.CTMC.from_rates(rates.tocsr())
    smc.write(chain, path)
    assert (smc.read(path).matrix != chain.matrix).nnz == 0
    row = np.array([0.375, 0.625]).tobytes()
    path.write_bytes(path.read_bytes().replace(row, row[:8] + bytes(8)))
    with pytest.raises(smc.ModelError, match=r"state 19998 sum to 0\.375"):
        smc.read(path)
