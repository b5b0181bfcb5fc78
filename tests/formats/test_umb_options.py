"""What the specification of UMB lets other tools leave out or vary, read whole and in slices."""

import itertools
import json
import tarfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rewards import reward_rates
from sparsemc.distributed.building.umb_slice import UmbSlices
from sparsemc.formats.io import archives
from tests.formats.chains import as_lists, dense, machine
from tests.formats.test_umb import DOUBLE, archive

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RECORDS = "valuations/states/valuations.bin"
CLASSES = "valuations/states/valuation-to-class.bin"


def plain(path):
    """The archive without its compression."""
    with archives.open_stream(path) as stream:
        data = stream.rest()
    path.write_bytes(data)
    return path


def valuations(*classes):
    return {"states": {"classes": [{"variables": variables} for variables in classes]}}


def variable(name, type, size, **more):
    return {"name": name, "type": {"type": type, "size": size}, **more}


def assert_slices_agree(path):
    """Every range of states has the rows, labels, earnings and variables of the whole chain."""
    chain = smc.read(plain(path))
    moves = dense(chain) - np.diag(dense(chain).diagonal())
    with archives.open_stream(path) as stream:
        file = UmbSlices(stream)
        for start, stop in itertools.combinations(range(chain.n_states + 1), 2):
            own, at = range(start, stop), slice(start, stop)
            assert file.rows(own).toarray().tolist() == moves[at].tolist()
            for name, mask in file.labels(own).items():
                assert mask.tolist() == chain.labels[name][at].tolist()
            for name, earned in (file.rewards(own) | file.earnings(own)).items():
                assert earned.tolist() == reward_rates(parts_of(chain), name)[at].tolist()
            found = file.variables(own)
            assert found.keys() == chain.variables.keys()
            for name, values in found.items():
                np.testing.assert_array_equal(values.make(), chain.variables[name][at])


def test_the_stamp_of_umbi(tmp_path):
    chain = smc.read(archive(tmp_path, **{"format-version": 0, "format-revision": 1}))
    assert dense(chain).tolist() == [[-4, 4], [2, -2]]
    with pytest.raises(smc.ModelError, match="version 0 of UMB"):
        smc.read(archive(tmp_path, **{"format-version": 0, "format-revision": 0}))


@pytest.mark.parametrize("half", [1, 9])
def test_umbi_puts_the_denominator_of_a_variable_first(tmp_path, half):
    records = b"".join(k.to_bytes(half, "little", signed=True) for k in (4, -1, 2, 3))
    index = {"format-version": 0, "format-revision": 1, "file-data": {"tool": "unknown"}}
    index["valuations"] = valuations([variable("x", "rational", 16 * half)])
    with pytest.warns(UserWarning, match="'x' was read with its denominator first"):
        chain = smc.read(archive(tmp_path, members={RECORDS: records}, **index))
    assert chain.variables["x"].tolist() == [-0.25, 1.5]


def test_absent_annotations_and_variables_are_zeros(tmp_path):
    rewards = {
        "r": {"applies-to": ["states", "choices", "branches"], "type": {"type": "rational"}},
        "s": {"applies-to": ["states", "branches"], "type": DOUBLE},
    }
    path = archive(
        tmp_path,
        members={"annotations/rewards/s/states/values.bin": np.array([1.0, 2])},
        annotations={"aps": {"never": {"applies-to": ["states"]}}, "rewards": rewards},
        valuations=valuations([variable("x", "int", 8, offset=3)]),
    )
    chain = smc.read(path)
    assert chain.labels["never"].tolist() == [False, False]
    assert [reward_rates(parts_of(chain), name).tolist() for name in "rs"] == [[0, 0], [1, 2]]
    assert as_lists(chain.variables) == {"x": [3, 3]}
    assert_slices_agree(path)


@pytest.mark.parametrize(
    ("member", "generator"),
    [("state-to-exit-rate.bin", [[0, 0], [0, 0]]), ("branch-to-target.bin", [[0, 0], [2, -2]])],
)
def test_absent_rates_and_targets_are_zeros(tmp_path, member, generator):
    assert dense(smc.read(archive(tmp_path, members={member: None}))).tolist() == generator


@pytest.mark.parametrize("damage", ["cut", "header"])
def test_a_lost_array_is_not_taken_for_zeros(tmp_path, damage):
    smc.write(machine(), path := tmp_path / "a.umb")
    whole = path.read_bytes()
    with tarfile.open(path) as tar:
        starts = [member.offset for member in tar][1:]
    for start in starts:
        path.write_bytes(whole[:start] + (b"?" + whole[start + 1 :]) * (damage == "header"))
        with pytest.raises(smc.ModelError, match="truncated or damaged"):
            smc.read(path)


@pytest.mark.parametrize("time", ["stochastic", "discrete"])
def test_states_without_a_choice_absorb(tmp_path, time):
    members = {
        "state-to-choices.bin": np.array([0, 0, 1, 1, 2, 2], "<u8"),
        "branch-to-target.bin": np.array([0, 3, 4], "<u8"),
        "state-to-exit-rate.bin": np.array([9.0, 4, 0, 2, 9]),
        "annotations/rewards/r/choices/values.bin": np.array([10.0, 7]),
    }
    rewards = {"r": {"applies-to": ["choices"], "type": DOUBLE}}
    path = archive(
        tmp_path, {"time": time, "#states": 5}, members, annotations={"rewards": rewards}
    )
    chain, timed = smc.read(path), time == "stochastic"
    assert reward_rates(parts_of(chain), "r").tolist() == (
        [0, 40, 0, 14, 0] if timed else [0, 10, 0, 7, 0]
    )
    assert smc.absorption_time(chain).value == pytest.approx(1 / 4 + 0.75 / 2 if timed else 1.75)
    assert_slices_agree(path)


def test_a_chain_without_any_choice(tmp_path):
    system = {"time": "discrete", "#choices": 0, "#branches": 0, "branch-probability-type": None}
    members = dict.fromkeys(
        ["choice-to-branches.bin", "branch-to-target.bin", "branch-to-probability.bin"]
    )
    path = archive(tmp_path, system, members | {"state-to-choices.bin": np.zeros(3, "<u8")})
    assert dense(smc.read(path)).tolist() == [[1, 0], [0, 1]]
    assert_slices_agree(path)


@pytest.mark.parametrize(
    ("states", "choices", "message"),
    [
        (2, [0, 0, 2], "state 1 has several choices"),
        (3, [0, 1, 1, 1], "state-to-choices.bin does not rise from 0 to 2"),
        (3, None, "state-to-choices.bin' is missing"),
    ],
)
def test_bad_choices(tmp_path, states, choices, message):
    members = {
        "state-to-choices.bin": choices and np.array(choices, "<u8"),
        "state-to-exit-rate.bin": np.ones(states),
    }
    with pytest.raises(smc.ModelError, match=message):
        smc.read(archive(tmp_path, {"#states": states}, members))


UNEQUAL = valuations(
    [variable("x", "uint", 8)], [variable("y", "int", 16), variable("x", "uint", 8)]
)


@pytest.mark.parametrize(
    ("classes", "records", "x", "y"),
    [
        ([0, 1], [4, 255, 255, 5], [4, 5], [np.nan, -1]),
        ([1, 0], [7, 0, 4, 5], [4, 5], [7, np.nan]),
        ([0, 1], [4, 0, 0, 7, 0, 5], [4, 5], [np.nan, 7]),  # Padded to the longest record.
        (None, [4, 5], [4, 5], [np.nan, np.nan]),
    ],
)
def test_classes_of_unequal_size(tmp_path, classes, records, x, y):
    members = {RECORDS: np.uint8(records), CLASSES: classes and np.array(classes, "<u4")}
    path = archive(tmp_path, members=members, valuations=UNEQUAL)
    found = smc.read(path).variables
    assert (found["x"].tolist(), found["x"].dtype.kind) == (x, "i")
    np.testing.assert_array_equal(found["y"], y)
    assert_slices_agree(path)


@pytest.mark.parametrize(
    ("classes", "message"), [([0, 0], "take 4 bytes, not 2"), ([0, 2], "of class 2")]
)
def test_records_that_do_not_fit_their_classes(tmp_path, classes, message):
    members = {RECORDS: np.zeros(4, np.uint8), CLASSES: np.array(classes, "<u4")}
    with pytest.raises(smc.ModelError, match=message):
        smc.read(archive(tmp_path, members=members, valuations=UNEQUAL))


@settings(max_examples=60)
@given(
    st.sampled_from(["int", "uint", "rational"]), st.integers(1, 140), st.integers(1, 7), st.data()
)
def test_numbers_of_any_width_at_any_place(tmp_path_factory, type, bits, before, data):
    low = 0 if type == "uint" else -(2 ** (bits - 1))
    tops = [data.draw(st.integers(low, low + 2**bits - 1)) for _ in range(2)]
    bottoms = [data.draw(st.integers(1, 2**bits - 1)) if type == "rational" else 1 for _ in tops]
    size = 2 * bits if type == "rational" else bits
    length = (before + size) // 8 + 1
    ones = (2 ** (8 * length) - 1) ^ (2**size - 1) << before
    records = b"".join(
        ((top % 2**bits | bottom << bits) % 2**size << before | ones).to_bytes(length, "little")
        for top, bottom in zip(tops, bottoms, strict=True)
    )
    fields = [{"padding": before}, variable("x", type, size), {"padding": 8 - (before + size) % 8}]
    folder = tmp_path_factory.mktemp("width")
    found = smc.read(archive(folder, members={RECORDS: records}, valuations=valuations(fields)))
    wanted = list(map(Fraction, tops, bottoms))
    assert found.variables["x"].tolist() == pytest.approx(
        list(map(float, wanted)), rel=4e-16, abs=0
    )


@pytest.mark.parametrize(
    "ends", [(3, 5), (250, 260), (-128, 127), (-1, 128), (-129, -129), (-(2**63), 2**63 - 1)]
)
def test_variables_are_written_as_their_own_values(tmp_path, ends):
    smc.write(smc.DTMC(np.eye(2), variables={"x": ends}), path := tmp_path / "a.umb")
    with tarfile.open(path) as tar:
        index, records = json.load(tar.extractfile("index.json")), tar.extractfile(RECORDS).read()
    (x,) = index["valuations"]["states"]["classes"][0]["variables"]
    assert x.keys() == {"name", "type"}
    dtype = f"<{x['type']['type'][0]}{x['type']['size'] // 8}"
    assert np.frombuffer(records, dtype).tolist() == list(ends)
    assert smc.read(path).variables["x"].tolist() == list(ends)


@pytest.mark.backend
def test_variables_pass_through_storm(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    chain = machine(variables={"x": [-300, 0, 7, 2], "y": [250, 3, 4, 5], "on": [True, False] * 2})
    smc.write(chain, tmp_path / "a.umb")
    found = smc.from_stormpy(stormpy.build_model_from_umb(str(tmp_path / "a.umb")))
    assert as_lists(found.variables) == as_lists(chain.variables)
