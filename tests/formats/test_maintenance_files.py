import json
from pathlib import Path

import pytest

import sparsemc as smc
from sparsemc.cli import main

MODELS = Path(__file__).resolve().parents[2] / "models"


def answers(path, constants=None):
    return list(smc.load(path, constants=constants).solve().values())


def variant(tmp_path, name, old="", new="", questions=None):
    text = (MODELS / f"{name}.toml").read_text(encoding="utf-8")
    assert old in text
    text = text.replace(old, new)
    if questions:
        text = text.split("[[questions]]")[0] + "".join(f"[[questions]]\n{q}\n" for q in questions)
    (tmp_path / "model.toml").write_text(text, encoding="utf-8")
    return tmp_path / "model.toml"


@pytest.mark.parametrize(
    ("name", "constants", "values"),
    [
        ("repair-menus", None, [97.45, 67.88]),
        ("repair-timed", None, [-0.55, -0.450270845477, -0.438708553877, -0.2]),
        ("repair-ten-states", None, [-0.02, -0.165]),
        ("repair-ten-states", {"step": 0.1, "leap": 0.1}, [-0.1, -0.1]),
        ("opportunity-weibull", {"cv": 1.5}, [1.06663]),
        ("opportunity-weibull", {"cv": 0.25}, [0.80525]),
        ("opportunity-look-ahead", None, [0.161678, 0.169045]),
    ],
)
def test_examples_give_the_reference_values(name, constants, values):
    found = answers(MODELS / f"{name}.toml", constants)[: len(values)]
    assert [answer.value for answer in found] == pytest.approx(values, abs=1e-5)


def test_policies_are_in_the_users_names(capsys):
    assert main(["solve", "repair-menus", "--json"]) == 0
    policy = json.loads(capsys.readouterr().out)["results"][0]["policy"]
    assert policy["preventive"] == {"worn": "service", "poor": "rebuild"}
    assert policy["repair"]["stall"] == "minimal repair"


def test_every_question_of_a_repairable_system(tmp_path):
    idle = "preventive = {}\n"
    expected = {
        f'ask = "expected_gain"\n{idle}t = 1': -0.355450438728,
        f'ask = "block_replacement"\n{idle}cost = 0.1\nperiod = 1': -0.455450438728,
        'ask = "age_replacement"\ncost = 0.1\nfailure_cost = [1, 1]\nage = 1': -0.446576186497,
        'ask = "age_replacement"\ncost = 0.1\nfailure_cost = 1\nbest_restart = true': -0.43870855,
        'ask = "optimize"\nt = 5': -1,
        'ask = "preventive_actions"\npreventive = { worn = "replace" }\nt = 3': 3,
        'ask = "critical_entries"\nt = 3': [0, 3],
        'ask = "failure_rates"': [0.1, 0],
        'ask = "failure_count"\nt = 10\nmost = 1': [0.36787944117] * 2,
        'ask = "mean_life"\nname = "life"\nmaintenance = false': 2 / 1.1,
        'ask = "quasi_stationary"\nname = "survivors"\nmaintenance = false': [0, 1],
        'ask = "long_run_reward"\nreward = "gain"': -0.2,
    }
    simulate = 'ask = "simulate"\nt = 5'
    *found, simulated = answers(variant(tmp_path, "repair-timed", questions=[*expected, simulate]))
    for answer, value in zip(found, expected.values(), strict=True):
        assert answer.value == pytest.approx(value, abs=1e-8)
    assert abs(simulated.value + 1) < 2 * simulated.error < 0.2


def test_every_question_of_opportunity_replacement(tmp_path):
    asked = [
        'ask = "marginal_cost"\nt = 15',
        'ask = "renewal_function"\nt = [50]',
        'ask = "renewal_density"\nt = 50',
        'ask = "optimize"\nmethod = "k2"',
        'ask = "forward_recurrence"\nt = inf\nz = [0]',
    ]
    *found, wait, _ = answers(variant(tmp_path, "opportunity-look-ahead", questions=asked))
    for answer, value in zip(found, [0.217793, 0.6240699, 0.0997831 / 5, 0.161678], strict=True):
        assert answer.value == pytest.approx(value, abs=1e-6)
    assert wait.value == pytest.approx(3.75)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("repair-menus", '"leak", 1]', '"leek", 1]', r"failures\[1\].*Did you mean 'leak'"),
        ("repair-menus", "worn = 0.2 }", "worn = 0.1 }", "failure type 'leak'.* sums to 0.9"),
        ("repair-menus", "\nnoise =", "\nnose =", "repairs.nose.*Did you mean 'noise'"),
        ("repair-menus", "minimal_repair = 1", "", "failure type 'stall' is empty"),
        ("repair-menus", "[0, 1, 1, 1, 1]", "[0, 1, 1, 1, 2]", "'seizure' has no action 2"),
        ("repair-timed", ', ["worn", "wear-out", 1]', "", "'worn' can never fail"),
        ("repair-timed", 'cost = "c" }', 'cost = "c", kost = 1 }', "'kost' is unknown"),
        ("opportunity-weibull", "failure_cost = 20", "failure_cost = -2", "failure_cost is -2"),
    ],
)
def test_bad_files(tmp_path, name, old, new, message):
    with pytest.raises(smc.ModelError, match=f"model.toml.*{message}"):
        answers(variant(tmp_path, name, old, new))
