"""The corners of PRISM's and Storm's text formats, and the numbers in them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rewards import reward_rates
from sparsemc.formats.io.tokens import parse_number
from sparsemc.kernels import decimals
from tests.formats.chains import FILES, assert_same_moves, dense, machine, read_text, write_quietly

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRA = "2 3\n0 1 1 slow\n0 1 3/1 fast\n1 0 2\n"
DRN = """// A comment
@type: CTMC
@parameters

@placeholders
$0 : 1/2
@reward_models
 paid
@nr_states
2
@model
state 0 !4 [1,0] init "in use"
  action go [0, 5]
    1 : 4
state 1 !$0 [0, 0]
  action 0 [0, 0]
    0 : $0
"""
MTX = "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n2 1 1\n"


def compiled_values(words):
    text = " ".join(words).encode()
    ends = np.cumsum([len(word) + 1 for word in words]) - 1
    starts, out = ends - [len(word) for word in words], np.empty(len(words))
    decimals.parse.compiled(
        np.frombuffer(text, np.uint8), starts, ends, decimals.powers_of_ten(), out
    )
    return out


@pytest.mark.parametrize("style", ["{!r}", "{:.17g}", "{:.18e}", "{:.6g}", "{:.25f}"])
def test_the_kernel_rounds_as_python_does(style):
    rng = np.random.default_rng(0)
    words = list(
        map(
            style.format, (rng.normal(size=20_000) * 10.0 ** rng.integers(-40, 40, 20_000)).tolist()
        )
    )
    values = compiled_values(words)
    decided = ~np.isnan(values)
    assert decided.mean() > 0.95
    assert values[decided].tolist() == np.array(list(map(float, words)))[decided].tolist()


def test_the_kernel_leaves_ties_and_extremes_alone_or_gets_them_right():
    words = ["9007199254740993", "9007199254740993.0", "9007199254740993.00000000001", "1e23"]
    words += ["1.00000000000000011102230246251565404236316680908203126", "5e-324", "1e308", "0e9"]
    for word, value in zip(words, compiled_values(words), strict=True):
        assert math.isnan(value) or value == float(word)


@settings(max_examples=200)
@given(st.text("0123456789.eE+-/x", min_size=1, max_size=8))
def test_the_kernel_accepts_only_numbers(word):
    (value,) = compiled_values([word])
    assert math.isnan(value) or value == parse_number(word)


@pytest.mark.parametrize("format", ["prism-explicit", "prism-pexp", "storm-explicit", "drn", "mtx"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_saved_on_windows(tmp_path, format, encoding):
    path = write_quietly(machine(), tmp_path / FILES[format], format=format)
    clean = smc.read(path)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_text().replace("\n", " \r\n\r\n").encode(encoding))
    assert_same_moves(smc.read(path), machine())
    assert repr(smc.read(path)) == repr(clean)


def test_repeated_transitions_add_and_have_their_own_rewards(tmp_path):
    (tmp_path / "a.trew").write_text('# Reward structure: "r"\n2 2\n0 1 10\n0 1 2\n')
    chain = read_text(tmp_path, "a.tra", TRA)
    assert dense(chain).tolist() == [[-4, 4], [2, -2]]
    assert reward_rates(parts_of(chain), "r").tolist() == [1 * 10 + 3 * 2, 0]


def test_rows_an_initial_line_and_long_fractions(tmp_path):
    chain = read_text(tmp_path, "a.tra", f"3 3\n- 2\n0 2:2:go {10**400}/{10**399}:1\n1\n2 5:0\n")
    assert dense(chain).tolist() == [[-12, 10, 2], [0, 0, 0], [5, 0, -5]]
    assert chain.initial.tolist() == [0, 0, 1]


def test_drn_placeholders_quoted_labels_and_an_unnamed_reward(tmp_path):
    chain = read_text(tmp_path, "a.drn", DRN)
    assert dense(chain).tolist() == [[-4, 4], [0.5, -0.5]]
    assert chain.labels["in use"].tolist() == [True, False]
    assert [reward_rates(parts_of(chain), name).tolist() for name in ("", "paid")] == [
        [1, 0],
        [20, 0],
    ]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tra", TRA.replace("2 3", "2 4"), "line 1: the header claims 4 transitions.* has 3"),
        ("a.tra", TRA.replace("1 0 2", "1 2 2"), "line 4: '2' is not an index from 0 to 1"),
        ("a.tra", TRA.replace("1 0 2", "1 0 2,5"), "line 4: '2,5' is not a finite number"),
        ("a.tra", TRA.replace("1 0 2", "1 1 -2"), "line 4: '-2' is negative"),
        ("a.tra", TRA.replace("1 0 2", "1 0 2 5"), "line 4: expected 'source target value"),
        ("a.tra", TRA.replace("1 0 2", "1 0 [1,2]"), "line 4: '.1,2.' is not"),
        ("a.tra", TRA.replace("3/1", "3/0"), "line 3: '3/0' is not"),
        ("a.tra", "2 2 3\n", "line 1: this header is not that of a Markov chain"),
        ("a.tra", "mdp\n0 0 1 1\n", "line 1: expected 'dtmc'"),
        ("a.tra", "dtmc\n0 1 1\n1 0\n", "line 3: expected 'source target value'"),
        ("a.lab", '0="init"\n0: 0\n1: 1\n', "line 3: the label '1' is not declared"),
        ("a.lab", '0="init" 0="up"\n', "line 1: expected distinct labels"),
        ("a.lab", "#DECLARATION\ninit\n0 init\n", "has no #END"),
        ("a.sta", "(x)\n0:(1)\n", "1 of the chain's 2 states"),
        ("a.sta", "(x)\n0:(1)\n0:(2)\n", "line 3: state 0 is listed twice"),
        ("a.sta", "(x)\n0:(1)\n1:(true)\n", "line 3: expected numbers"),
        ("a.srew", "3 0\n", "line 1: these are rewards for 3 states"),
        ("a.srew", "2 2\n0 1\n", "line 1: the header claims 2 rewards"),
        ("a.trew", "2 1\n1 1 5\n", "line 2: the jump 1 to 1 has 1 reward line and 0 transition"),
        ("a.drn", DRN.replace("CTMC", "MDP"), "no plain Markov chain"),
        ("a.drn", DRN.replace("@parameters\n", "@parameters\np"), "no plain Markov chain"),
        ("a.drn", DRN.replace("1 : 4", "1 : 3"), "line 12: state 0 has the exit rate 4"),
        ("a.drn", DRN.replace("state 1", "state 0"), "line 15: expected state 1"),
        ("a.drn", DRN.replace("[0, 5]", "[5]"), "line 13: expected 2 rewards"),
        ("a.drn", DRN + "action 1 [0, 0]\n", "line 18: a second action"),
        ("a.drn", DRN.split("state 1")[0], "claims 2 states, and the file has 1"),
        ("a.mtx", MTX.replace("real", "complex"), "line 1: expected"),
        ("a.mtx", MTX.replace("2 2 2", "2 3 2"), "line 2: the matrix is 2 by 3"),
        ("a.mtx", MTX.replace("1 2 1", "0 1 1"), "line 3: '0' is not an index from 1 to 2"),
        ("a.mtx", MTX.replace("general", "symmetric"), "one triangle only"),
    ],
)
def test_damage_gets_its_file_line_and_cause(tmp_path, name, text, message):
    (tmp_path / "a.tra").write_text(TRA)
    (tmp_path / name).write_text(text)
    with pytest.raises(smc.ModelError, match=f"{name}.*{message}"):
        smc.read(tmp_path / (name if name in ("a.drn", "a.mtx") else "a.tra"))
