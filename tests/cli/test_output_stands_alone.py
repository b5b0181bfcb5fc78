"""JSON and CSV say what each number is for, and how well it is known."""

import csv
import dataclasses
import functools
import io
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import poisson

import sparsemc as smc
from sparsemc.queries.table import QUESTIONS

COUNTER = """\
format = 1
kind = "rules"
variables = { n = { max = 12 }, odd = { max = 1 } }
transitions = [{ when = "n < 12", rate = 0.01, update = "n += 1; odd = 1 - odd" }]
"""
# One exponential gap, and a fatal first shock: the cost rate is 1 / (1 - exp(-age)) + 4.
DEVICE = """\
format = 1
kind = "birth-shocks"
gaps = { law = "erlang", k = 1, rate = 1 }
fatal = [1]
unplanned_cost = 5
planned_cost = 1
questions = [
    { ask = "cost_rate", age = [0.5, 2, inf] },
    { ask = "survival", t = [1, 3] },
    { ask = "survival", t = 2 },
    { ask = "lifetime" },
]
"""


def rows(done):
    assert done.status == 0, done.err
    return list(csv.DictReader(io.StringIO(done.out)))


STATES = ["up", "down", "spare"]


@pytest.mark.parametrize(
    ("flags", "axes"),
    [
        ("--long-run cost", {}),
        ("--stationary", {"states": STATES}),
        ("--transient 3", {"times": 3, "states": STATES}),
        ("--transient 3 1", {"times": [3, 1], "states": STATES}),
        ("--expected cost --at 0:horizon:3", {"times": [0, 1, 2]}),
        ("--accumulated cost --up-to horizon", {"times": 2}),
        ("--hit down --within 1 2 4 --all-states", {"times": [1, 2, 4], "states": STATES}),
        ("--time-to down --all-states", {"states": STATES}),
        ("--absorption-probabilities", {"states": ["up and 1 more", "spare"]}),
        ("--stationary --marginal broken", {"states": [False, True], "variables": ["broken"]}),
    ],
)
def test_json_names_its_axes(run, flags, axes):
    (found,) = run(f"solve unit.toml --json {flags}").results
    assert {key: found[key] for key in list(found)[7:]} == axes and found["met"] is True


def test_states_without_names_go_by_variables_or_else_by_indices(run):
    Path("counter.toml").write_text(COUNTER)
    law, joint = run(
        "solve counter.toml --json --transient 1 --stationary --marginal odd n"
    ).results
    assert law["states"] == [f"n={n}, odd={n % 2}" for n in range(13)]
    assert joint["states"][:2] == [[0, 0], [0, 2]] and joint["variables"] == ["odd", "n"]
    smc.write(smc.CTMC([[-1, 1], [1, -1]]), "plain.npz")
    assert run("solve plain.npz --json --stationary").results[0]["states"] == [0, 1]


def test_a_printed_state_is_accepted(run):
    Path("counter.toml").write_text(COUNTER)
    done = run("solve counter.toml --json --initial", "n=1, odd=1", "--time-to", "n=4, odd=0")
    assert done.values == [pytest.approx(300)]


def test_json_says_which_tolerance_was_missed(run):
    done = run("solve unit.toml --json --rtol 1e-300 --atol 0 --expected cost --at 1 2 --hit down")
    assert [found["met"] for found in done.results] == [False, True]
    assert done.results[0]["times"] == [1, 2]


def test_a_models_own_answers_have_their_times(run):
    Path("device.toml").write_text(DEVICE)
    cost, curve, point, mean, _ = run("solve device.toml --json").results
    assert (cost["times"], curve["times"], point["times"]) == ([0.5, 2, "inf"], [1, 3], 2)
    assert "states" not in cost and "times" not in mean
    assert (cost["met"], mean["met"]) == (True, None)
    found = rows(run("solve device.toml --output -"))
    times = np.array([float(row["t"]) for row in found[:6]])
    want = [*(1 / -np.expm1(-times[:3]) + 4), *np.exp(-times[3:])]
    assert [float(row["value"]) for row in found[:6]] == pytest.approx(want)


def test_csv_has_a_single_time_too(run):
    found = rows(run("solve unit.toml --transient 3 --hit down --within 2 --hit down --output -"))
    assert [row["t"] for row in found] == ["3.0"] * 3 + ["2.0", ""]


def test_csv_bounds_each_entry_as_the_table_does(run):
    Path("counter.toml").write_text(COUNTER)
    found = rows(run("solve counter.toml --transient 1 --atol 0 --output -"))
    for row, want in zip(found, poisson.pmf(range(12), 0.01), strict=False):
        assert abs(float(row["value"]) - want) - 1e-14 * want <= float(row["error"]) <= 1e-7 * want


def test_the_table_says_how_to_get_the_rare_entries_of_a_law(run):
    Path("counter.toml").write_text(COUNTER)
    assert "--atol 0" in run("solve counter.toml --transient 1").out
    assert "--atol 0" not in run("solve counter.toml --transient 1 --atol 0").out


@pytest.mark.parametrize(
    ("value", "error", "told"),
    [
        (7e-23, 1e-16, True),
        (0.0, 1e-16, True),
        ([0.5, 3e-16], [1e-9, 1e-16], True),
        (1e-19, 1e-23, False),
        (0.0, 0.0, False),
        (0.0, 1e-305, False),
        (1e-12, 1e-9, False),  # A signed reward that cancels, which atol did not let pass.
    ],
)
def test_a_value_without_a_sure_digit_gets_a_warning(run, monkeypatch, value, error, told):
    answer = smc.Result(np.array(value)[()], np.array(error)[()], True, "m")
    fake = functools.wraps(smc.hitting_probability)(lambda *_, **__: answer)
    question = dataclasses.replace(QUESTIONS["hitting_probability"], function=fake)
    monkeypatch.setitem(QUESTIONS, "hitting_probability", question)
    done = run("solve unit.toml --hit down")
    assert done.status == 0 and ("--atol 0" in done.err) == told


def test_a_rare_risk_has_digits_or_says_how_to_get_them(run):
    Path("counter.toml").write_text(COUNTER)
    line = "solve counter.toml --json --hit n==12 --within 1"
    vague, sharp = run(line, "--rtol", "0"), run(line, "--atol", "0")
    assert "--atol 0" in vague.err and not sharp.err
    assert math.isclose(sharp.values[0], poisson.sf(11, 0.01), rel_tol=1e-7)


def test_a_logarithmic_picture_says_what_it_leaves_out(run):
    Path("counter.toml").write_text(COUNTER)
    line = "solve counter.toml --transient 1 2 --plot a.svg --log-scale"
    assert "--atol 0" in run(line).err and not run(line, "--atol", "0").err
