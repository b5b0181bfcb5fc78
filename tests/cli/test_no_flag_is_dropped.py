"""Each flag has its effect, or the command says that it has none."""

import math
from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.formats import files

# It fails at the first, second or third shock, and each gap has the mean 1.
SHOCKS = """\
format = 1
kind = "birth-shocks"
gaps = { law = "erlang", k = 3, rate = 3 }
fatal = [0.2, 0.3, 0.5]
"""
COSTS = "unplanned_cost = 9\nplanned_cost = 1\nrepair_cost = [1, 2, 3, 4, 5, 6]\n"
BY_SHOCKS = np.array([1, 0.8, 0.5]) / 2.3
# Given no failure, the law (x, y) solves (x, y) T = -2 (x, y), so x = 3 y.
MILL = """\
format = 1
kind = "repairable-system"
states = ["sharp", "blunt"]
failure_types = ["jam"]
transitions = [["sharp", "blunt", 1]]
failures = [["sharp", "jam", 1], ["blunt", "jam", 5]]
replacement = 4
"""


def write(text, *questions):
    Path("model.toml").write_text(f"{text}questions = [{', '.join(questions)}]\n")


@pytest.mark.parametrize(
    ("twice", "last"),
    [
        ("--initial up --initial down", "--initial down"),
        ("--rtol 0.1 --rtol 1e-9", "--rtol 1e-9"),
        ("--atol 0 --atol 1e-9", "--atol 1e-9"),
        ("--method krylov --method uniformization", "--method uniformization"),
        ("--format csv --format toml", ""),
        ("--set lam=2 --set lam=3", "--set lam=3"),
        ("--set lam=2,horizon=1,lam=3", "--set lam=3"),
    ],
)
def test_the_last_of_two_values_holds_with_a_warning(run, twice, last):
    done, once = (run(f"solve unit.toml --json --transient 1 {flags}") for flags in (twice, last))
    assert done.values == once.values and not once.err
    assert twice.split()[0] in done.err and "twice" in done.err and done.err.count("\n") == 1


@pytest.mark.parametrize(
    "line",
    ["convert unit.toml a.npz --to umb --to npz", "info unit.toml --plot a.svg --plot b.svg"],
)
def test_the_other_verbs_warn_too(run, line):
    done = run(line)
    assert done.status == 0 and "is given twice" in done.err


def test_a_value_that_is_repeated_loses_nothing(run):
    assert not run("solve unit.toml --set lam=2 --set lam=2 --atol 0 --atol 0 --only cost").err


def test_every_file_is_written(run):
    done = run("solve unit.toml --output a.csv --output b.npy --plot c.svg --plot d.png")
    assert (done.status, done.err) == (0, "")
    assert "cost" in Path("a.csv").read_text() and np.load("b.npy")["cost"] == pytest.approx(2)
    assert "<svg" in Path("c.svg").read_text() and Path("d.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--log-scale", "Add --plot"),
        ("--only cost --log-scale --plot a.svg", "--log-scale has no effect"),
        ("--hit down --all-states --initial down", "--initial has no effect"),
    ],
)
def test_a_flag_without_effect_gets_a_warning(run, flags, warning):
    done = run(f"solve unit.toml {flags}")
    assert done.status == 0 and warning in done.err


def test_a_questions_own_start_overrules_the_flag_aloud(run):
    text = Path("unit.toml").read_text().replace("t = [0, 100]", 't = 0, initial = "spare"')
    Path("unit.toml").write_text(text)
    done = run("solve unit.toml --json --initial down")
    assert done.values[1] == [0, 0, 1] and "--initial has no effect on 'law'" in done.err


@pytest.mark.parametrize("text", [SHOCKS, SHOCKS + COSTS])
def test_marginal_of_a_shock_model(run, text):
    write(text, '{ ask = "stationary", marginal = "shocks" }')
    for flags in ("", "--stationary --marginal shocks"):
        (law,) = run(f"solve model.toml --json {flags}").results
        assert law["name"] == "stationary(by shocks)" and law["states"][:3] == [0, 1, 2]
        assert law["value"][:3] == pytest.approx(BY_SHOCKS)


def test_a_method_reaches_the_stationary_law_of_a_shock_model(run):
    write(SHOCKS)
    (law,) = run("solve model.toml --json --stationary --method lu").results
    assert "lu" in law["method"] and law["value"] == pytest.approx(np.repeat(BY_SHOCKS, 3) / 3)


def test_the_own_law_of_a_shock_model_names_its_states(run):
    write(SHOCKS)
    assert run("solve model.toml --json --stationary").results[0]["states"][4] == (
        "shocks=1, phase=1"
    )


def test_marginal_of_a_single_life(run):
    write(MILL)
    assert run("solve model.toml --json --quasi-stationary").values == [pytest.approx([0.75, 0.25])]
    summed = run("solve model.toml --json --quasi-stationary --marginal critical")
    assert summed.values == [pytest.approx([1])]
    refused = run("solve model.toml --quasi-stationary --marginal colour")
    assert refused.status == 2 and "--marginal" in refused.err


def test_marginal_of_a_life_that_has_two_readings(run):
    write(MILL + 'preventive = { blunt = [{ to = "sharp", cost = 0.1 }] }\n')
    (law,) = run("solve model.toml --json --quasi-stationary --marginal critical").results
    assert law["states"] == [False, True] and law["value"] == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("option", ["--rtol 1e-12", "--atol 0", "--method gth"])
def test_an_option_that_a_question_does_not_take_gets_a_warning(run, option):
    write(SHOCKS, '{ name = "life", ask = "lifetime" }', '{ ask = "stationary" }')
    done = run(f"solve model.toml --json {option}")
    assert done.values[0] == pytest.approx(2.3)
    assert f"{option.split()[0]} does not apply to 'life'," in done.err
    assert "stationary" not in done.err


def test_so_does_such_a_key(run):
    write(SHOCKS, '{ ask = "lifetime", method = "gth" }')
    assert "The key method does not apply to 'lifetime'" in run("solve model.toml").err


@pytest.mark.parametrize("flags", ["", "--stationary"])
def test_an_unknown_method_is_refused(run, flags):
    write(SHOCKS, '{ ask = "lifetime" }')
    done = run(f"solve model.toml --json {flags} --method magic")
    assert (done.status, done.out) == (2, "") and "'magic'" in done.err


def test_a_kinds_own_method_passes(run):
    write(MILL, '{ ask = "optimize" }', '{ ask = "mean_life" }')
    done = run("solve model.toml --json --method enumeration")
    assert done.status == 0 and done.results[0]["method"] == "enumeration"
    assert "--method does not apply to 'mean_life'" in done.err


def test_expected_says_that_it_leaves_out_jumps(run):
    paid = {"rewards": {"cost": [0, 10], "rent": [1, 1]}, "transition_rewards": {"cost": [7, 0]}}
    smc.write(smc.CTMC.from_rates([[0, 1], [4, 0]], **paid), "a.npz")
    done = run("solve a.npz --json --expected cost --at 1")
    assert done.values == [pytest.approx(2 * (1 - math.exp(-5)))] and "jumps" in done.err
    assert not run("solve a.npz --expected rent --at 1 --accumulated cost --up-to 1").err


@pytest.mark.parametrize("text", [SHOCKS, SHOCKS + COSTS, MILL, MILL + 'initial = "blunt"\n'])
@pytest.mark.parametrize("flags", ["", "--time-to", "--time-to --all-states"])
def test_a_model_that_renews_has_no_time_to_absorption(run, text, flags):
    write(text, '{ ask = "absorption_time" }')
    done = run(f"solve model.toml {flags}")
    assert (done.status, done.out) == (2, "") and 'ask = "lifetime"' in done.err


@pytest.mark.parametrize("more", ["", "--all-states", "--moment 2"])
def test_a_time_of_0_to_a_closed_class_names_the_question_that_was_meant(run, more):
    done = run(f"solve unit.toml --json --time-to {more}")
    assert not np.any(done.values) and "--time-to broken" in done.err


def test_a_true_time_to_absorption_gets_no_warning(run):
    done = run("solve unit.toml --json --time-to --set lam=0 --initial down")
    assert done.values == [pytest.approx(0.25)] and not done.err


@pytest.mark.parametrize("verb", ["solve a.csv --stationary", "info a.csv", "convert a.csv b.npz"])
def test_the_sheet_reaches_the_reader(run, monkeypatch, verb):
    def read(path, options):
        raise smc.ModelError(f"sheet {options.sheet or 'absent'}")

    Path("a.csv").touch()
    monkeypatch.setattr(files, "read", read)
    assert "sheet Rates" in run(verb, "--sheet", "Rates").err and "sheet absent" in run(verb).err


def test_a_model_file_has_no_sheet(run):
    assert "--sheet is for chain files" in run("solve unit.toml --sheet Rates").err


def test_a_huge_number_in_a_setting_is_refused(run):
    assert run(f"solve unit.toml --set lam=0x{'F' * 5000}").status == 2
