import codecs
import contextlib
import random
import warnings

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.model_files.description import Description
from sparsemc.model_files.questions import read_questions
from sparsemc.model_files.table import Table

CLEAN = """\
format = 1
kind = "explicit"
states = ["prêt", "usé; 1,5"]
matrix = [[0, 0.25], ["mu", 0]]  # a comment; with 1,5

[constants]
mu = "2 * half"
half = 0.5

[labels]
down = ["usé; 1,5"]

[[questions]]
ask = "long_run_reward"
reward = "down"
"""


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "m.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


FORMS = {
    "clean": CLEAN,
    "mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "empty lines": "\n\n" + CLEAN.replace("\n", "\n \n"),
    "title": "Our plant's model, 2nd draft\n\n" + CLEAN,
    "case": CLEAN.replace("kind", "Kind").replace("explicit", "EXPLICIT").replace("[c", "[C"),
    "order": 'kind = "explicit"\n' + CLEAN.replace('kind = "explicit"\n', ""),
    "decimal comma": CLEAN.replace("0.5", "0,5"),
    "semicolons": CLEAN.replace('[[0, 0.25], ["mu", 0]]', '[[0; 0,25];\n ["mu"; 0]]'),
    "fence": f"```toml\n{CLEAN}```\n",
    "accents typed in two ways": CLEAN.replace("é", "e\u0301", 1),
    "curly quotes": CLEAN.replace('"explicit"', "“explicit”"),
    "non-breaking spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "one table of questions": CLEAN.replace("[[questions]]", "[questions]"),
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, saved):
    source = smc.load(saved(FORMS[form]))
    assert source.build().states == ("prêt", "usé; 1,5")
    assert source.solve().popitem()[1].value == pytest.approx(0.2)


def test_overrides_reach_the_constants_that_use_them(saved):
    path = saved(CLEAN)
    for half in (2, np.float32(2), "1 + 1"):
        assert smc.read(path, constants={"half": half}).matrix[1, 0] == 4
    assert smc.read(path, constants={"mu": "half"}).matrix[1, 0] == 0.5
    with pytest.raises(smc.ModelError, match="no 'hlaf' to set. Did you mean 'half'"):
        smc.read(path, constants={"hlaf": 1})
    with pytest.raises(smc.ModelError, match="constants.half, as it was set, is 'x'"):
        smc.read(path, constants={"half": "x"})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1\n", "", "format = 1"),
        ("format = 1", "format = 2", "format is 2: This sparsemc reads format 1"),
        ("explicit", "explict", "Did you mean 'explicit'?"),
        ("[labels]", "[lables]", "The key 'lables' is unknown here. Did you mean 'labels'?"),
        ("0.5", "1,000", "line 8: 'half = 1,000'"),
        ("0.5", "2 * 3", "in quotes"),
        ("0.5", ".5", "each side of the decimal point"),
        ("0.5", "0.5\nhalf = 1", "given twice"),
        ("0.5", '"mu"', "defined by itself"),
        ("0.5", "[" * 5000, "nested too deeply"),
        ("0.5", "-1", "matrix: Row 1 (state 'usé; 1,5')"),
        ("0.5", "\"__import__('os')\"", "constants.half is"),
        ('[[0, 0.25], ["mu", 0]]', "[0,1; 1, 0]", "line 4"),
        ('[[0, 0.25], ["mu", 0]]', "[[0]]", "matrix: Its shape is (1, 1)"),
        ('["prêt", ', '["usé; 1,5", ', "states[1] is 'usé; 1,5': Another state"),
        ('down = ["usé', 'down = ["use', "labels.down[0] is 'use; 1,5': No state"),
        ("matrix", "initial = [0.5, 0.6]\nmatrix", "initial: initial sums to 1.1"),
        ("matrix", 'time = "discrete"\nmatrix', "sums to 0.25"),
        ("matrix", "transitions = []\nmatrix", "not both"),
        ("long_run_reward", "long-run-reward", "Did you mean 'long_run_reward'?"),
        ('reward = "down"', "", "questions[0]: The key 'reward' is missing"),
        ('reward = "down"', 'reward = "down"\nt = 1', "questions[0]: The key 't' is unknown"),
        ('reward = "down"', 'reward = "down"\nrtol = -1', "questions[0].rtol is -1"),
        ('"long_run_reward"', '"accumulated_reward"', "Add t or target"),
        ('"long_run_reward"', '"expected_reward"\nt = [1, -1]', "none of them negative"),
    ],
)
def test_faults_are_named(old, new, message, saved):
    path = saved(CLEAN.replace(old, new))
    with pytest.raises(smc.ModelError) as caught:
        smc.load(path)
    assert message in str(caught.value)
    assert str(caught.value).count(str(path)) == 1


def asked(*questions):
    def build():
        pytest.fail("the chain was built")

    model = Description(build, names=["down", "all busy", "queue", "x[0]"])
    top = Table({"questions": list(questions)}, "m.toml", {"N": 3})
    return read_questions(top.tables("questions"), model)


@pytest.mark.parametrize("target", ["down", "all busy", "queue > N and x[0] == 1", "3", "3, 4", 3])
def test_known_names_pass_without_a_build(target):
    assert asked({"ask": "hitting_probability", "target": target})[0].name.startswith("hitting")


@pytest.mark.parametrize(
    ("target", "message"),
    [("dwon", "'down'"), ("all bussy", "'all busy'"), ("qeue > 1", "'queue'"), ("queue >", "ends")],
)
def test_unknown_names_are_refused_without_a_build(target, message):
    with pytest.raises(smc.ModelError, match=rf"questions\[0\].target .*{message}"):
        asked({"ask": "hitting_probability", "target": target})


def test_questions_get_distinct_names():
    same = {"ask": "transient", "t": [1, 2]}
    assert [q.name for q in asked(same, same)] == ["transient(t=[1, 2])", "transient(t=[1, 2]) (2)"]
    with pytest.raises(smc.ModelError, match="Another question has this name"):
        asked(same | {"name": "a"}, same | {"name": "a"})


def test_damaged_files_end_in_a_model_or_a_model_error(saved):
    rng = random.Random(1)
    pieces = [
        *"[]{}=,;\"'\n#-.\\0“",
        "inf",
        "nan",
        "true",
        "1e999",
        "[]",
        "{}",
        '""',
        "mu",
        "9" * 30,
    ]
    opened = 0
    for _ in range(1500):
        at = rng.randrange(len(CLEAN))
        text = CLEAN[:at] + rng.choice(pieces) + CLEAN[at + rng.randrange(6) :]
        with contextlib.suppress(smc.ModelError), warnings.catch_warnings(action="error"):
            for question in smc.load(saved(text))._questions:
                question.solve.check()
            opened += 1
    assert 0 < opened < 1500
