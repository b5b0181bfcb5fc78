import csv
import json
import math
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.model_files import kinds
from sparsemc.model_files.description import Description, choice, unbounded

ODD_NAMES = r"""
format = 1
kind = "explicit"
title = "\u001b]0;title\u0007"
states = ["=1+1", "[bold red]x[/]:smile:", "\u001b[31m$\\frac$"]
transitions = [[0, 1, 1], [1, 2, 1], [2, 0, 1]]
questions = [{ name = "@SUM([/])", ask = "stationary" }]
"""


def rows(file):
    with open(file, encoding="utf-8", newline="") as text:
        return list(csv.DictReader(text))


def test_csv_has_a_row_for_each_number(run):
    cost, law = run("solve unit.toml --json --output a.csv").results
    found = rows("a.csv")
    assert [float(row["value"]) for row in found] == [cost["value"], *np.ravel(law["value"])]
    assert [found[5][key] for key in ("name", "t", "state")] == ["law", "100.0", "down"]
    assert float(found[5]["error"]) == law["error"][1] and found[5]["proved"] == "true"


def test_json_and_npy_files(run):
    assert run("solve unit.toml --json --output a.json").out == Path("a.json").read_text()
    run("solve unit.toml --output a.npy")
    assert np.load("a.npy")["law"][1] == pytest.approx([0.8, 0.2, 0])
    run("solve unit.toml --stationary --output a.npy")
    assert np.load("a.npy") == pytest.approx([0.8, 0.2, 0])


def test_an_interrupted_write_keeps_the_old_file(run, monkeypatch):
    def interrupted(file, *_, **__):
        file.write(b"half")
        raise KeyboardInterrupt

    Path("a.npy").write_text("old")
    monkeypatch.setattr(np, "save", interrupted)
    assert run("solve unit.toml --output a.npy").status == 130
    assert Path("a.npy").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "unit.toml"]


def test_names_stay_text_everywhere(run):
    Path("odd.toml").write_text(ODD_NAMES)
    solved = run("solve odd.toml --output a.csv --plot a.svg")
    described = run("info odd.toml --plot b.png")
    refused = run("solve odd.toml --hit", "\x1b[2J")
    assert (solved.status, described.status, refused.status) == (0, 0, 2)
    for text in (solved.out, described.out):
        assert "[bold red]x[/]:smile:" in text and "@SUM([/])" in text
    assert "\x1b" not in solved.out + described.out + refused.err
    assert [rows("a.csv")[0][key] for key in ("name", "state")] == ["'@SUM([/])", "'=1+1"]


def test_a_missing_matplotlib_is_reported_before_the_solve(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = run("solve unit.toml --plot a.png")
    assert (done.status, done.out) == (2, "") and 'pip install ".[plot]"' in done.err


def test_single_numbers_draw_the_chain(run):
    assert "the chain itself is drawn" in run("solve unit.toml --only cost --plot a.pdf").err
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


@pytest.fixture
def own_kind(run, monkeypatch):
    """A kind whose questions give each form of answer."""
    line = smc.Result(np.array([3.0, 1.0]), np.array([1e-3, 1e-6]), True, "scan", times=[1, 2])
    best = smc.Result(-1.5, 1e-9, True, "")
    answers = {
        "best": choice(best, "search", {"age": math.inf, "repair": {"leak": "=fix"}}),
        "facts": {"mean": 2.5, "shares": np.array([0.25, 0.75])},
        "hazard": unbounded([0.5, 0.125], times=np.array([5.0, 30.0])),
        "curve": line,
    }

    def no_chain():
        raise smc.ModelError("It has no chain.")

    asks = {name: lambda _, given=given: lambda _: given for name, given in answers.items()}
    module = types.SimpleNamespace(read=lambda _: Description(no_chain, asks))
    monkeypatch.setitem(kinds.MODULES, "own", "own")
    monkeypatch.setitem(sys.modules, "sparsemc.model_files.kinds.own", module)
    questions = "".join(f'[[questions]]\nask = "{name}"\n' for name in answers)
    Path("own.toml").write_text(f'format = 1\nkind = "own"\n{questions}')


def test_a_kinds_own_answers_in_json_and_csv(run, own_kind):
    done = run("solve own.toml --json --output a.csv --plot a.png")
    best, mean, shares, hazard, curve = done.results
    assert hazard["value"] == [0.5, 0.125]
    assert best["policy"] == {"age": "inf", "repair": {"leak": "=fix"}}
    assert [mean[key] for key in ("name", "value", "error")] == ["facts: mean", 2.5, None]
    assert shares["value"] == [0.25, 0.75] and not shares["proved"]
    assert (curve["value"], curve["error"]) == ([3, 1], [1e-3, 1e-6])
    cells = [(row["t"], row["state"], row["value"]) for row in rows("a.csv")]
    assert {("", "", "-1.5"), ("", "repair: leak", "'=fix"), ("2", "", "1.0")} <= set(cells)


def test_a_kinds_own_answers_in_the_table(run, own_kind):
    lines = [" ".join(line.split()) for line in run("solve own.toml").out.splitlines()]
    assert {"age inf (never)", "repair: leak =fix", "t value error", "30 0.125", "1 0.75"} <= set(
        lines
    )
    assert "own.toml: It has no chain." in run("solve own.toml --stationary").err
    assert "Drop --initial" in run("solve own.toml --initial 0").err
    assert "It has no chain." in run("info own.toml").out


def test_info(run):
    facts = json.loads(run("info unit.toml --json --set lam=7").out)
    assert facts["constants"]["lam"] == facts["largest_exit_rate"] == 7
    counts = [facts[key] for key in ("states", "transitions", "closed_classes", "absorbing_states")]
    assert counts == [3, 2, 2, 1]
    assert facts["labels"] == {"broken": 1} and facts["state_names"] == ["up", "down", "spare"]


def test_an_example_can_be_listed_copied_and_solved(run):
    assert "pumps" in run("examples").out
    Path("mine.toml").write_text(run("examples pumps").out)
    assert run("solve mine.toml --json").values == run("solve pumps --json").values


def test_csv_names_states_by_their_variables(run):
    (law,) = run("solve tandem --set c=1 --stationary --json --output a.csv").values
    found = rows("a.csv")
    assert [float(row["value"]) for row in found] == law
    assert found[0]["state"] == "first=0, second=0, overtime=False"
    run("solve polling --set N=2 --stationary --output a.csv")
    assert "=[False,False]" in rows("a.csv")[0]["state"]
