"""The papers' measures in model files, on models that have closed forms."""

import json
import math

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.cli import main


def exponential(rate):
    return f'{{ law = "exponential", rate = {rate} }}'


BIRTH = f'kind = "birth-shocks"\ngaps = {exponential(2)}\nsurvive = 0.75\n'
# Each shock is fatal with probability 1/4, so shocks end a sub-cycle at rate 1/2.
RUNS = f"""kind = "run-shocks"
gap = {exponential(2)}
k1 = 2
k2 = 1
p1 = 0
p2 = 0.25
wear = {exponential(1.5)}
repair = {exponential(4)}
replacement = {exponential(1)}
max_failures = 3
"""
# A life is exponential with rate 4, and ends by a leak with probability 1/4.
REPAIRS = """kind = "repairable-system"
states = ["up"]
failure_types = ["leak", "stall"]
failures = [["up", "leak", 1], ["up", "stall", 3]]
repairs = { "*" = [{ to = "up", cost = 1 }, { to = "up", cost = 2 }] }
"""
# Two stages, of which the first fails at rate 1 too. The hazard rises from 1 to 2.
WEAR = """kind = "repairable-system"
states = ["new", "worn"]
failure_types = 1
transitions = [["new", "worn", 1]]
failures = [["new", 0, 1], ["worn", 0, 2]]
replacement = 1
"""
RENEWED = WEAR + 'preventive = { worn = { name = "renew", to = "new", cost = 0.01 } }\n'
CHANCES = """kind = "opportunity-replacement"
lifetime = { law = "erlang", k = 2, rate = 1 }
failure_cost = 8
preventive_cost = 1
"""
CASES = [
    (BIRTH, "shock_time", "shock = 3", [3 / 2, 3 / 4]),
    (BIRTH, "shock_time", "shock = 1\nt = [1, 2]", [np.exp([-2, -4])]),
    (BIRTH, "fatal_shock", "", [4, 12]),
    (BIRTH, "fatal_shock", "t = 2", [0.75**2]),
    (BIRTH, "count_probability", "shocks = 1\nt = 1", [2 * math.exp(-2)]),
    (BIRTH, "hazard_extrema", "", [[], []]),
    (RUNS, "fatal_shock", "", [4, 12]),
    (RUNS, "operating_time", "n = 2", [1 / 2, 1 / 4]),
    (RUNS, "total_operating_time", "n = 3", [3 / 2, 3 / 4]),
    (RUNS, "total_repair_time", "n = 2", [2 / 4, 2 / 16]),
    (REPAIRS, "all_gains", "", [[-4, -7, -5, -8]]),
    (REPAIRS, "gain_variance", "t = 2", [8]),
    (REPAIRS, "failure_time", 'k = 2\ntypes = "leak"', [2, 2]),
    (REPAIRS, "failure_count", 't = 1\nmost = 0\ntypes = ["leak"]', [[math.exp(-1)]]),
    (REPAIRS, "mean_life", 'given = "leak"', [1 / 4]),
    (REPAIRS, "lifetime_given", "types = [0]", [1 / 4, 1 / 16]),
    (REPAIRS, "type_probabilities", "after = 1", [np.array([1, 3]) / 4 * math.exp(-4)]),
    (WEAR, "mean_life", "all_states = true", [[3 / 4, 1 / 2]]),
    (WEAR, "income_until_failure", "income = { worn = 8 }", [2]),
    (WEAR, "hazard_limit", "", [2]),
    (WEAR, "hazard_turns", "", [[0], []]),
    (WEAR, "intensity", 't = 1\nobserved = [[0, "new"], [0.5, "worn"]]', [2]),
    (RENEWED, "actions_per_entry", 'state = "worn"', [1, 0]),
    (RENEWED, "hazard_limit", "maintenance = true", [1]),
    (RENEWED, "income_until_failure", "income = { new = 3 }\nmaintenance = true", [3]),
    (CHANCES, "worthwhile_below", "", [8 * (1 - 1 / 2) / 2]),
]


def text(model, ask, keys):
    return f'format = 1\n{model}[[questions]]\nask = "{ask}"\n{keys}\n'


@pytest.mark.parametrize(("model", "ask", "keys", "values"), CASES, ids=[c[1] for c in CASES])
def test_measure(model, ask, keys, values, tmp_path, capsys):
    (path := tmp_path / "m.toml").write_text(text(model, ask, keys))
    found = [result.value for result in smc.load(path).solve().values()]
    assert found == [pytest.approx(value, abs=1e-8) for value in values]
    files = [word for end in ("json", "csv", "npy") for word in ("--output", f"{path}.{end}")]
    assert main(["solve", str(path), *files]) == 0 and ask in capsys.readouterr().out
    written = json.loads((tmp_path / "m.toml.json").read_text())["results"]
    assert [one["value"] for one in written] == [pytest.approx(value) for value in found]


def test_gains_are_named_by_their_policies():
    assert list(smc.loads(text(REPAIRS, "all_gains", "")).solve()["all_gains"].states) == [
        1,
        2,
        3,
        4,
    ]


def test_a_hazards_extremum_has_its_age():
    gaps = f"gaps = [{exponential(1)}, {exponential(5)}, {exponential(0.1)}]"
    model = f'kind = "birth-shocks"\n{gaps}\nsurvive = [1, 0.5, 0]\n'
    peak = smc.loads(text(model, "hazard_extrema", "")).solve()["hazard_extrema: maxima"]
    around = (peak.times[0] + np.array([-0.01, 0, 0.01])).tolist()
    before, at, after = smc.loads(text(model, "hazard", f"t = {around}")).solve()["hazard"].value
    assert before < at > after and at == pytest.approx(peak.value[0])


def test_an_answer_without_a_bound_says_so():
    mean = smc.loads(text(BIRTH, "lifetime", "")).solve()["lifetime: mean"]
    assert math.isnan(mean.error) and not mean.proved and mean.to_dict()["error"] is None


@pytest.mark.parametrize(
    ("model", "ask", "keys", "message"),
    [
        (BIRTH, "shock_time", "shock = 0", r"questions\[0\].shock is 0"),
        (RUNS, "operating_time", "", "The key 'n' is missing"),
        (RUNS.partition("wear")[0], "operating_time", "n = 1", "needs `wear`"),
        (REPAIRS, "mean_life", 'given = "laek"', r"questions\[0\]: .*Did you mean 'leak'"),
        (WEAR, "intensity", "t = 1\nobserved = 3", "observed"),
    ],
)
def test_faults(model, ask, keys, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.loads(text(model, ask, keys)).solve()
