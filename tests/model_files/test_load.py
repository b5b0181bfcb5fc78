"""A loaded model: its constants, its own questions, and the places of its errors."""

import json
import pickle

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.cli import main
from sparsemc.model_files.description import unbounded

STAGES = """\
format = 1
kind = "explicit"
states = 3
transitions = [[0, 1, "fail[0]"], [1, 2, "fail[1]"]]
constants = { base = 2, fail = ["base", "2 * base"] }
questions = [{ name = "life", ask = "absorption_time" }, { ask = "transient", t = [1, 2] }]
"""
PRISM = "ctmc const double r; module m x : [0..1]; [] x=0 -> r : (x'=1); endmodule"


def life(model):
    return model.solve()["life"].value


def test_a_model_gives_its_constants_questions_and_chain():
    model = smc.loads(STAGES)
    assert isinstance(model, smc.Model) and isinstance(model.build(), smc.Chain)
    assert model.constants == {"base": 2, "fail": [2, 4]}
    assert model.questions == ("life", "transient(t=[1, 2])") == tuple(model.solve())
    assert life(model) == smc.absorption_time(model).value == pytest.approx(1 / 2 + 1 / 4)


def test_new_constants_make_a_new_model():
    model = smc.loads(STAGES, constants={"fail[0]": 10})
    assert model.with_constants({"base": 4}).constants["fail"] == [10, 8]
    assert model.with_constants({"fail": [1, 1]}).constants["fail"] == [1, 1]
    assert life(model.with_constants({"fail[1]": "base"})) == pytest.approx(1 / 10 + 1 / 2)
    model.constants["fail"][0] = 0
    assert model.constants["fail"] == [10, 4]
    assert life(pickle.loads(pickle.dumps(model))) == pytest.approx(1 / 10 + 1 / 4)


def test_a_model_keeps_no_array_of_the_callers():
    rates = np.array([1.0, 2.0])
    model = smc.loads(STAGES).with_constants({"fail": rates})
    rates[0] = 9
    assert model.with_constants({"fail[1]": 3}).constants["fail"] == [1, 3]
    assert rates.tolist() == [9, 2]


def test_an_entry_of_a_list_that_an_expression_gives():
    rules = smc.Rules({"n": 2, "fail": "[1 + i for i in range(n)]"})
    assert rules.with_constants({"fail[2]": 7, "n": 3}).constants["fail"] == [1, 2, 7]


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"fail[2]": 1}, "fail has 2 entries"),
        ({"base[0]": 1}, "base is 2, and no list"),
        ({"fial[0]": 1}, "Did you mean 'fail'"),
        ({"fail[-1]": 1}, "There is no"),
        ({"fail[0]": "x"}, "constants.fail, as it was set,"),
        ({3: 1}, "There is no 3"),
        ([1], "Give a dict"),
    ],
)
def test_bad_constants(constants, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.loads(STAGES).with_constants(constants)


def test_the_command_gives_what_solve_does(tmp_path, capsys):
    (path := tmp_path / "m.toml").write_text(STAGES)
    assert main(["solve", str(path), "--set", "base=3,fail[0]=5", "--json"]) == 0
    found = smc.load(path, constants={"base": 3, "fail[0]": 5}).solve()
    assert found["life"].value == pytest.approx(1 / 5 + 1 / 6)
    for printed in json.loads(capsys.readouterr().out)["results"]:
        expected = found[printed.pop("name")].to_dict() | {"met": True, "seconds": 0}
        assert printed | {"seconds": 0} == expected


def test_solve_takes_options_and_raises_on_a_miss():
    model = smc.loads(STAGES)
    with pytest.raises(smc.ConvergenceError):
        model.solve(rtol=1e-30, atol=0)
    with pytest.raises(smc.ModelError, match=r"questions\[0\]: .* no method 'guess'"):
        model.solve(method="guess")


def test_a_chain_file_is_a_model_that_outlives_it(tmp_path):
    smc.write(smc.loads(STAGES), path := tmp_path / "chain.npz")
    model = smc.load(path)
    path.unlink()
    assert (model.constants, model.questions, model.solve()) == ({}, (), {})
    for same in (model, model.with_constants({}), pickle.loads(pickle.dumps(model))):
        assert smc.absorption_time(same).value == pytest.approx(0.75)
    with pytest.raises(smc.ModelError, match="finished chain"):
        model.with_constants({"N": 2})


def test_prism_text():
    pytest.importorskip("stormpy")
    model = smc.loads(PRISM, format="prism")
    assert smc.absorption_time(model.with_constants({"r": 4})).value == pytest.approx(0.25)
    with pytest.raises(smc.ModelError, match="^<string>: These constants have no value: r"):
        model.build()


@pytest.mark.parametrize(
    ("files", "faulty", "line"),
    [
        ({"m.toml": STAGES.replace("= 3", "= three")}, "m.toml", 3),
        ({"m.toml": STAGES.replace("= 3", "= -3")}, "m.toml", None),
        ({"c.tra": "2 2\n0 1 1\n1 0 x\n"}, "c.tra", 3),
        ({"c.tra": "2 2\n0 1 1\n1 0 1\n", "c.lab": '0="init"\n0: x\n'}, "c.lab", 2),
    ],
)
def test_errors_know_their_place(files, faulty, line, tmp_path):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(smc.ModelError) as caught:
        smc.load(tmp_path / next(iter(files)))
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.file, error.line) == (str(tmp_path / faulty), line)


@pytest.mark.parametrize(
    ("text", "format", "message"), [(b"", "toml", "Give a string"), ("", "tmol", "'toml'")]
)
def test_loads_refuses(text, format, message):
    with pytest.raises(smc.ModelError, match=message) as caught:
        smc.loads(text, format=format)
    assert caught.value.file is caught.value.line is None


def test_an_answer_without_a_bound_shows_its_digits():
    assert repr(unbounded(25.9375)) == "25.9375 (no bound)"
    curve = repr(unbounded([0.4375, 0.1875], times=np.array([1.0, 2.0])))
    assert curve.startswith("2 values (no bound)") and curve.endswith("2  0.1875")
