"""What is written is read back, and what cannot be is announced."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings

import sparsemc as smc
from sparsemc.formats.io import lines, tokens
from tests.formats.chains import (
    FILES,
    as_lists,
    assert_same_moves,
    assert_same_rewards,
    chains,
    dense,
    machine,
    write_quietly,
)

BARE = ("mtx", "csv", "csv-matrix")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_round_trip(chain, found, format):
    assert_same_moves(found, chain)
    if format in BARE:
        return
    assert found.initial.tolist() == chain.initial.tolist()
    assert_same_rewards(found, chain)
    for name, mask in chain.labels.items():
        if mask.any() or format != "drn":
            assert found.labels[name].tolist() == mask.tolist()
    if format != "storm-explicit":
        assert as_lists(found.variables) == as_lists(chain.variables)
        for name, values in chain.variables.items():
            assert found.variables[name].dtype.kind == values.dtype.kind


@pytest.mark.parametrize("format", FILES)
@settings(max_examples=20)
@given(chain=chains())
def test_random_chains_return(tmp_path_factory, format, chain):
    path = write_quietly(chain, tmp_path_factory.mktemp("trip") / FILES[format], format=format)
    assert_round_trip(chain, smc.read(path, kind=chain.kind), format)


@pytest.mark.parametrize("compression", [".gz", ".xz", ".bz2"])
@pytest.mark.parametrize("format", [format for format in FILES if format != "npz"])
def test_compressed_files_return(tmp_path, format, compression):
    path = write_quietly(machine(), tmp_path / (FILES[format] + compression), format=format)
    assert (
        path.read_bytes()[:2] == {".gz": b"\x1f\x8b", ".xz": b"\xfd7", ".bz2": b"BZ"}[compression]
    )
    assert_round_trip(machine(), smc.read(path), format)


@pytest.mark.parametrize("format", FILES)
def test_many_blocks_and_the_compiled_parser_agree(tmp_path, monkeypatch, format):
    monkeypatch.setattr(tokens, "_BLOCK", 16)
    monkeypatch.setattr(tokens, "COMPILE_ABOVE", 0)
    monkeypatch.setattr(lines, "BLOCK", 2)
    path = write_quietly(machine(), tmp_path / FILES[format], format=format)
    assert_round_trip(machine(), smc.read(path), format)


@pytest.mark.parametrize("format", ["umb", "prism-explicit", "prism-pexp", "npz"])
def test_full_formats_keep_each_jumps_reward_and_do_not_warn(tmp_path, format):
    smc.write(machine(), tmp_path / FILES[format], format=format)
    found = pickle.loads(pickle.dumps(smc.read(tmp_path / FILES[format])))
    assert (found.transition_rewards["cost"] != machine().transition_rewards["cost"]).nnz == 0
    assert_round_trip(machine(), found, format)


@pytest.mark.parametrize(
    ("format", "changes", "loss"),
    [
        ("mtx", {}, r"labels \('up', 'Scrapped'\); rewards \('cost', 'power'\); state variables"),
        ("csv", {}, "a start other than the first state"),
        ("csv", {"states": [(0, 1), (0, 2), 3, 4]}, "written as text"),
        ("umb", {"states": list("abcd")}, "state names"),
        ("umb", {"initial": [0.5, 0.5, 0, 0]}, "an initial law"),
        ("umb", {"labels": {"init": [0, 1]}}, "a label 'init' that is not the start"),
        ("drn", {}, "what each jump pays of 'cost'"),
        ("drn", {"labels": {"never": []}}, r"labels without states \('never'\)"),
        ("storm-explicit", {}, r"state variables \('wear', 'on'\)"),
        ("storm-explicit", {"labels": {"a b": [0], "a_b": [1]}}, "'a b' .written as 'a_b_'"),
        ("storm-explicit", {"rewards": {}}, "the name of a sole reward"),
        ("prism-explicit", {"labels": {'say "a"': [0]}}, "written as 'say__a_'"),
        ("npz", {"states": [frozenset(), 1, 2, 3]}, "frozenset"),
    ],
)
def test_losses_are_named(tmp_path, format, changes, loss):
    with pytest.warns(UserWarning, match=loss) as caught:
        smc.write(machine(**changes), tmp_path / FILES[format], format=format)
    assert [warning.filename for warning in caught] == [__file__]
    assert smc.read(tmp_path / FILES[format]).n_states == 4


@pytest.mark.parametrize("format", [format for format in FILES if format not in BARE])
def test_awkward_names_keep_their_meaning(tmp_path, format):
    names = ["", "a b", "é", '"', "x[0]", "@model", "#END", "a\nb", "../up", "[1, 2]", "# States"]
    values = {name: np.arange(4) + k for k, name in enumerate(names)}
    labels = {name: [k % 4] for k, name in enumerate(names)}
    chain = machine(labels=labels, rewards=values, transition_rewards={}, variables=values)
    found = smc.read(write_quietly(chain, tmp_path / FILES[format], format=format))
    assert sorted(as_lists(found.rewards).values()) == sorted(as_lists(values).values())
    marked = [mask.argmax() for name, mask in found.labels.items() if name != "init"]
    assert sorted(marked) == sorted(k for (k,) in labels.values())
    if format != "storm-explicit":
        assert list(as_lists(found.variables).values()) == list(as_lists(values).values())


@pytest.mark.parametrize("format", [format for format in FILES if format not in BARE])
def test_several_initial_states_leave_the_start_open(tmp_path, format):
    chain = machine(initial=None, labels={"init": [0, 2]})
    path = write_quietly(chain, tmp_path / FILES[format], format=format)
    assert smc.read(path).initial is None
    assert smc.read(path).labels["init"].tolist() == [True, False, True, False]
    assert smc.read(path, initial=2).initial.tolist() == [0, 0, 1, 0]


def test_a_ctmc_whose_rows_sum_to_one_stays_a_ctmc(tmp_path):
    smc.write(smc.CTMC([[-1, 1], [1, -1]]), tmp_path / "a.tra")
    assert smc.read(tmp_path / "a.tra").kind == "ctmc"
    smc.write(smc.CTMC([[-2, 2], [1, -1]]), tmp_path / "a.tra")
    assert (tmp_path / "a.tra").read_text() == "2 2\n0 1 2.0\n1 0 1.0\n"


def test_scipy_reads_the_matrices(tmp_path):
    assert (sp.load_npz(write_quietly(machine(), tmp_path / "a.npz")) != machine().matrix).nnz == 0
    matrix = scipy.io.mmread(write_quietly(machine(), tmp_path / "a.mtx"))
    assert matrix.toarray().tolist() == dense(machine()).tolist()


def test_version_1_of_npz_still_opens():
    found = smc.read(Path(__file__).parent / "samples" / "version-1.npz")
    assert found.states == ("new", ("worn", 1), 7, None)
    assert found.initial.tolist() == [0.25, 0.75, 0, 0]
    assert found.transition_rewards["calls"].toarray()[1].tolist() == [2, 2, 2, 0]
    assert found.transition_rewards["cost"].toarray()[1].tolist() == [2, 10, 0, 0]
    assert_same_moves(found, machine())
    for part in ("labels", "rewards", "variables"):
        assert as_lists(getattr(found, part)) == as_lists(getattr(machine(), part))


def test_a_newer_npz_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", sparsemc=np.frombuffer(b'{"version": 2}', np.uint8))
    with pytest.raises(smc.ModelError, match=r"version 2, from a newer sparsemc.*Upgrade"):
        smc.read(tmp_path / "a.npz")


def test_small_files_import_nothing_heavy(tmp_path):
    paths = [
        str(write_quietly(machine(), tmp_path / f"{format}-{name}", format=format))
        for format, name in FILES.items()
    ]
    code = (
        f"import sys, sparsemc\nfor path in {paths}: sparsemc.read(path)\n"
        "print([m for m in ('numba', 'pandas', 'networkx', 'stormpy') if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")
