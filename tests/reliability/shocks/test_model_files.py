"""The model files of the papers' examples give the reference values, and faults are named."""

import math
from pathlib import Path

import pytest

from sparsemc import ModelError, load
from tests.reliability.shocks.papers import cases

MODELS = Path(__file__).resolve().parents[3] / "models"
BIRTH = 'kind = "birth-shocks"\ngaps = { law = "exponential", rate = 2 }\n'
RUNS = 'kind = "run-shocks"\ngap = { alpha = [1], T = [[-2]] }\nk1 = 2\nk2 = 1\n'


def answers(path, **constants):
    return list(load(path, constants=constants).solve().values())


def solved(folder, text):
    (folder / "model.toml").write_text(f"format = 1\n{text}")
    return answers(folder / "model.toml")


@pytest.mark.parametrize(
    ("name", "case"),
    [
        *zip(
            ["erlang", "triangular", "hypoexponential", "coxian", "hyper-erlang"],
            cases("birth_shocks").values(),
            strict=False,
        )
    ],
)
def test_birth_shock_examples(name, case):
    best, printed, never, *_ = answers(MODELS / f"birth-shocks-{name}.toml")
    assert best.stats["policy"]["age"] == pytest.approx(case.reference["T_opt"], abs=1e-6)
    case.check(printed, "J_at_printed_T")
    case.check(never, "J_inf")


def test_policy_n_example():
    cases("policy_n")["moments"].check(answers(MODELS / "policy-n.toml")[1].value, "variance")


@pytest.mark.parametrize(("reading", "rate"), [("rate", 5), ("mean", 0.2)])
def test_run_shock_example(reading, rate):
    best, tenth, printed, *_ = answers(MODELS / "run-shocks.toml", size_rate=rate)
    wen = cases("run_shocks")
    wen[f"joint-optimum-{reading}"].check(best.value, "C_opt")
    wen[f"profit-curve-{reading}"].check(tenth.value, "C_opt")
    wen[f"profit-at-printed-optimum-{reading}"].check(printed, "C")


def test_costs_by_shocks_and_age(tmp_path):
    costs = 'unplanned_cost = 9\nplanned_cost = 8\nrunning_cost = ["shocks / 4 + age / 2"]\n'
    (best,) = solved(tmp_path, f'{BIRTH}survive = 1\n{costs}[[questions]]\nask = "optimize"')
    assert (best.stats["policy"]["age"], best.value) == pytest.approx((4, 4))  # J = 8 / T + T / 2.


def test_run_shocks_without_wear(tmp_path):
    (survival,) = solved(
        tmp_path, f'{RUNS}p1 = 0\np2 = 0.25\n[[questions]]\nask = "survival"\nt = 3'
    )
    assert survival.value == pytest.approx(math.exp(-1.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{BIRTH}survive = [0.5, 2]", r"model.toml: survive\[1\] is 2"),
        (f"{BIRTH}survive = 0.5\nfatal = [1]", "either `survive` or `fatal`"),
        (f"{BIRTH}survive = 0.5\nrepair_cost = 1", "unplanned_cost"),
        (f'{BIRTH}survive = 0.5\n[[questions]]\nask = "optimize"', "needs costs"),
        (f"{RUNS}p1 = 0.7\np2 = 0.7", r"model.toml: p1 \+ p2 is 1.4"),
        (f'{RUNS}p1 = 0.1\np2 = 0.1\n[[questions]]\nask = "optimize"', "needs `wear`"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(ModelError, match=message):
        solved(tmp_path, text)
