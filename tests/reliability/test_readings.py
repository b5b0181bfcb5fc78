"""Questions of model files that have two readings say which one they answer."""

import json
import math

import pytest

import sparsemc as smc
from sparsemc.cli import main

GEAR = """kind = "run-shocks"
gap = { law = "exponential", rate = 2 }
k1 = 1
k2 = 1
p1 = 0
p2 = 0.25
wear = { law = "exponential", rate = 1.5 }
wear_ratio = 3
repair = { law = "exponential", rate = 4 }
replacement = { law = "exponential", rate = 5 }
max_failures = 6
"""
BARE_PRESS = """kind = "repairable-system"
states = ["good", "worn"]
failure_types = ["jam", "crack"]
transitions = [["good", "worn", 2]]
failures = [["good", "jam", 0.5], ["worn", "crack", 4]]
replacement = 9
"""
PRESS = BARE_PRESS + 'preventive = { worn = [{ to = "good", cost = 0.1 }] }\n'
DEVICE = """kind = "birth-shocks"
gaps = { law = "exponential", rate = 1 }
fatal = { law = "negative_binomial", k = 2, p = 0.5 }
unplanned_cost = 10
planned_cost = 2
max_shocks_cost = 4
"""
VALVE = """kind = "opportunity-replacement"
lifetime = { law = "erlang", k = 9, rate = 3 }
opportunities = { law = "exponential", rate = 2 }
preventive_cost = 1
failure_cost = 6
"""
ALONE, WORN, BEST = "under shocks alone", "under wear and shocks", "under the best preventive"
GIVEN = "under the given preventive maintenance"


@pytest.fixture
def solve(tmp_path, capsys):
    def first_answer(model, question):
        path = tmp_path / "model.toml"
        path.write_text(f"format = 1\n{model}questions = [{{ {question} }}]", encoding="utf-8")
        assert main(["solve", str(path), "--json"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out)["results"][0], err

    return first_answer


@pytest.mark.parametrize(
    ("model", "question", "name", "value", "warning"),
    [
        (GEAR, '"survival", t = 1', f"survival {ALONE}", math.exp(-0.5), "wear = true"),
        (GEAR, '"hazard", t = 1, name = "risk"', f"risk {ALONE}", 0.5, ALONE),
        (GEAR, '"lifetime", wear = false', f"lifetime: mean {ALONE}", 2, ""),
        (GEAR, '"survival", t = 1, wear = true', f"survival {WORN}", math.exp(-2), ""),
        (GEAR, '"hazard", t = 1, sub_cycle = 2', f"hazard {WORN} in sub-cycle 2", 5, ""),
        (GEAR, '"shock_count", wear = true', f"shock_count {WORN}", 1, ""),
        (BARE_PRESS, '"mean_life"', "mean_life", 0.6, ""),
        (PRESS, '"mean_life"', "mean_life without maintenance", 0.6, "maintenance = true"),
        (PRESS, '"mean_life", maintenance = true', f"mean_life {BEST} maintenance", 2, ""),
        (
            PRESS,
            '"survival", t = 1, maintenance = true, name = "S"',
            f"S {BEST} maintenance",
            math.exp(-0.5),
            "",
        ),
        (
            PRESS,
            '"type_probabilities", maintenance = true, name = "p"',
            f"p {BEST} maintenance",
            [1, 0],
            "",
        ),
        (
            PRESS,
            '"quasi_stationary", maintenance = true, name = "p"',
            f"p {BEST} maintenance",
            [1, 0],
            "",
        ),
        (PRESS, '"mean_life", preventive = {}, name = "idle"', f"idle {GIVEN}", 0.6, ""),
        (
            PRESS + "minimal_repair = 1\n",
            '"mean_life", preventive = [0, 1], name = "kept"',
            f"kept {GIVEN}",
            2,
            "",
        ),
        (DEVICE, '"lifetime"', "lifetime: mean", 4, ""),
        (DEVICE, '"best_max_shocks", most = 2', "best_max_shocks", 7 / 2.75, ""),
        (VALVE, '"look_ahead", threshold = 2.1', "look_ahead", 2, ""),
    ],
    ids=lambda given: given[:30] if isinstance(given, str) else "",
)
def test_names_values_and_warnings(solve, model, question, name, value, warning):
    answer, said = solve(model, f"ask = {question}")
    title = f"{answer['name']} {answer.get('reading', '')}".strip()
    assert title == name and answer["value"] == pytest.approx(value)
    assert warning in said and bool(said) == bool(warning)


def test_the_table_names_the_reading_and_json_keeps_the_name(solve, tmp_path, capsys):
    assert solve(GEAR, 'ask = "survival", t = 1')[0]["name"] == "survival"
    assert main(["solve", str(tmp_path / "model.toml")]) == 0
    assert f"survival {ALONE}" in capsys.readouterr().out


def test_an_approximate_cost_is_named(solve):
    answer, _ = solve(VALVE, 'ask = "cost_rate", limit = 1, method = "stationary"')
    assert answer["name"] == "cost_rate" and not answer["proved"]
    assert answer["reading"] == "by the stationary approximation"


def test_the_micro_engines_life_is_that_of_theorem_3(capsys):
    assert main(["solve", "run-shocks", "--json"]) == 0
    values = {
        f"{row['name']} {row.get('reading')}": row["value"]
        for row in json.loads(capsys.readouterr().out)["results"]
    }
    assert values[f"lifetime: mean {WORN}"] == pytest.approx(492.956, abs=1e-3)


def test_the_variables_of_run_shocks():
    runs = smc.reliability.RunShocks(smc.PhaseType.erlang(2, 2), 3, 2, p1=0.3, p2=0.2)
    chain, large = runs.chain, 0.5
    # Until it fails, each run of two large shocks follows one of a single large shock.
    times = [smc.accumulated_reward(chain, f"run == {k}", 1e3).value for k in (0, 1, 2)]
    assert times[1:] == pytest.approx([large * times[0], (large**2 - 0.2**2) * times[0]])
    assert sum(times) == pytest.approx(runs.lifetime.mean())
