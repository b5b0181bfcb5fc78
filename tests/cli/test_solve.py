import math
from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc


def test_json_has_the_promised_keys(run):
    cost, law = run("solve unit.toml --json").results
    assert list(cost) == ["name", "value", "error", "proved", "method", "seconds", "met"]
    assert cost["name"] == "cost" and cost["proved"] is True
    assert abs(cost["value"] - 2) <= cost["error"] <= 2e-8
    assert np.allclose(law["value"], [[1, 0, 0], [0.8, 0.2, 0]]) and len(law["error"]) == 2


def test_the_table_names_questions_and_states(run):
    done = run("solve unit.toml")
    rows = [line.split() for line in done.out.splitlines()]
    assert (done.status, done.err, rows[0]) == (0, "", ["A", "unit"])
    assert any(row[:2] == ["cost", "2"] and "proved" in row for row in rows)
    assert ["t", "up", "down", "spare"] in rows and ["100", "0.8", "0.2", "0"] in rows


DECAYED = 1 - math.exp(-5)


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("--stationary", [0.8, 0.2, 0]),
        ("--stationary --initial spare", [0, 0, 1]),
        ("--stationary --initial 2", [0, 0, 1]),
        ("--stationary --initial [0.5,0,0.5]", [0.4, 0.1, 0.5]),
        ("--long-run broken --set lam=4", 0.5),
        ("--long-run broken --set lam=2*horizon,horizon=6", 0.75),
        ("--only cost", 2),
        ("--transient 1", [1 - DECAYED / 5, DECAYED / 5, 0]),
        ("--expected cost --at 1 0", [2 * DECAYED, 0]),
        ("--accumulated cost --up-to 1", 2 - 2 * DECAYED / 5),
        ("--accumulated cost --until up --initial down", 2.5),
        ("--hit broken", 1),
        ("--hit down,spare --all-states", [1, 1, 1]),
        ("--hit 1 --within horizon", 1 - math.exp(-2)),
        ("--within 0:2:3 --hit broken", 1 - np.exp([0, -1, -2])),
        ("--hit down --avoid up", 0),
        ("--time-to broken --moment 2", 2),
        ("--time-to", 0),
        ("--absorption-probabilities", [1, 0]),
        ("--quasi-stationary --set lam=0 --initial down", [0, 1, 0]),
    ],
)
def test_each_flag(run, flags, value):
    assert run(f"solve unit.toml --json {flags}").values == [pytest.approx(value)]


def test_a_detail_belongs_to_the_question_before_it(run):
    done = run("solve unit.toml --json --hit down --within 1 --time-to down --hit down")
    assert done.values == pytest.approx([1 - math.exp(-1), 1, 1])
    assert done.results[0]["name"] == "hitting_probability(down, within=1)"


@pytest.mark.parametrize(
    ("flags", "method"), [("--hit down --within 1", "uniformization"), ("--stationary", "gth")]
)
def test_a_method_can_be_forced(run, flags, method):
    assert run(f"solve unit.toml --json {flags} --method {method}").results[0]["method"] == method


def test_closed_classes_are_named_by_a_state(run):
    lines = run("solve unit.toml --absorption-probabilities").out.splitlines()
    assert [line.split("  ")[0] for line in lines[-2:]] == ["up and 1 more", "spare"]


def test_a_family_of_variables_is_named_as_a_list(run):
    assert "unit=[0,0]" in run("solve plant --set N=2,needed=1 --transient 0").out


def test_infinity_is_a_string(run):
    done = run("solve unit.toml --json --time-to spare --time-to down --all-states")
    assert done.values == ["inf", [pytest.approx(1), 0, "inf"]]


def test_a_name_that_is_a_number_wins_over_the_index(run):
    Path("chain.csv").write_text("from,to,rate\nstart,0,2\n0,end,1\n")
    assert run("solve chain.csv --json --time-to 0 --initial start").values == [pytest.approx(0.5)]


def test_read_options_reach_the_reader(run):
    Path("counts.txt").write_text(",a,b\na,6,2\nb,2,2\n")
    options = "--format csv --kind dtmc --transpose --normalize"
    done = run(f"solve counts.txt --json --transient 1 {options}")
    assert done.values == [pytest.approx([0.75, 0.25])]
    assert "whole numbers" in run(f"solve counts.txt --transient 1.5 {options}").err


def test_marginals_and_conditions_use_the_variables(run):
    grid = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1]}
    unit = np.array([[0, 1.0], [3, 0]])
    smc.write(smc.CTMC.from_rates(smc.kronsum(unit, unit).tocsr(), variables=grid), "two.umb")
    done = run("solve two.umb --json --stationary --marginal x+y --long-run x*y")
    assert done.values == [pytest.approx([9 / 16, 6 / 16, 1 / 16]), pytest.approx(1 / 16)]
    assert "x=1, y=0" in run("solve two.umb --stationary").out


def test_a_missed_tolerance_keeps_the_answers(run):
    done = run("solve unit.toml --json --rtol 1e-300 --atol 0 --expected cost --at 1 --hit down")
    assert done.status == 3 and "tolerance missed in 'expected_reward(cost, t=1)'" in done.err
    assert [result["value"] for result in done.results] == pytest.approx([2 * DECAYED, 1])
    assert "MISSED" in run("solve unit.toml --rtol 1e-300 --atol 0 --expected cost --at 1").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("solve", "required"),
        ("solve unit.toml --station", "unrecognized"),
        ("solve unti.toml", "Did you mean 'unit.toml'?"),
        ("solve pumps.toml", "sparsemc examples pumps > pumps.toml"),
        ("solve pupms", "Did you mean 'pumps'?"),
        ("solve absent.umb", "absent.umb cannot be read"),
        ("solve . --stationary", "."),
        ("solve unit.toml --long-run cots", "--long-run is 'cots'"),
        ("solve unit.toml --hit borken", "Did you mean 'broken'?"),
        ("solve unit.toml --hit 7", "Use 0 to 2"),
        ("solve unit.toml --hit down --within -1", "--within is '-1': Give 0 or more"),
        ("solve unit.toml --transient nan", "--transient is 'nan'"),
        ("solve unit.toml --transient 0:1", "FROM:TO:POINTS"),
        ("solve unit.toml --within 1", "--within goes with --hit"),
        ("solve unit.toml --hit down --within 1 --within 2", "twice"),
        ("solve unit.toml --expected cost", "--expected needs --at"),
        ("solve unit.toml --accumulated cost", "Add --up-to or --until"),
        ("solve unit.toml --time-to down --moment 0", "--moment is '0'"),
        ("solve unit.toml --stationary --marginal x", "--marginal"),
        ("solve unit.toml --only cots", "Did you mean 'cost'?"),
        ("solve unit.toml --only cost --stationary", "--only"),
        ("solve unit.toml --rtol nan", "rtol is nan"),
        ("solve unit.toml --rtol 0 --atol 0", "both 0"),
        ("solve unit.toml --method magic", "no method 'magic'"),
        ("solve unit.toml --set lam", "NAME=VALUE"),
        ("solve unit.toml --set lma=1", "Did you mean 'lam'?"),
        ("solve unit.toml --set lam=-1", "transitions[0][2] is 'lam'"),
        ("solve unit.toml --set lam=2020-01-01", "constants.lam"),
        ("solve unit.toml --initial upp", "Did you mean 'up'?"),
        ("solve unit.toml --initial up,down", "several states"),
        ("solve unit.toml --initial [1,1,1]", "sums to 3"),
        ("solve unit.toml --transpose", "--transpose is for chain files"),
        ("solve unit.toml --output a.xls", ".csv"),
        ("solve unit.toml --output absent/a.csv", "absent/a.csv cannot be written"),
        ("solve unit.toml --plot a.txt", ".png"),
        ("convert unit.toml unit.toml", "is the input"),
        ("convert unit.toml unit.xyz", "no suffix of a known format"),
        ("examples pupms", "Did you mean 'pumps'?"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, line, message):
    done = run(line)
    assert (done.status, done.out) == (2, "")
    assert message in done.err and done.err.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["unit.toml"]


def test_every_question_is_checked_before_the_first_is_solved(run, monkeypatch):
    monkeypatch.setattr(smc, "stationary", lambda *_, **__: pytest.fail("solved"))
    assert run("solve unit.toml --stationary --hit borken").status == 2


def test_a_chain_file_needs_a_question(run):
    assert run("convert unit.toml unit.umb").status == 0
    assert "Nothing is asked about unit.umb" in run("solve unit.umb").err
    assert run("solve unit.umb --json --long-run cost").values == [pytest.approx(2)]


def test_a_number_is_no_index_where_numbers_name_the_states(run, tmp_path):
    (tmp_path / "a.csv").write_text("from,to,rate\n1,2,1\n2,3,2\n")
    assert run("solve a.csv --time-to 2 --json").values == pytest.approx([1])
    done = run("solve a.csv --time-to 0")
    assert done.status == 2 and "No state is named '0'" in done.err
