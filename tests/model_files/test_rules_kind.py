from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc

MODELS = Path(__file__).resolve().parents[2] / "models"
QUEUE = """
format = 1
kind = "rules"
[constants]
c = 3
[variables]
n = { max = "c" }
[[transitions]]
when = "n < c"
rate = 2
update = "n += 1"
rewards = { arrivals = 1 }
[labels]
full = "n == c"
[[questions]]
ask = "accumulated_reward"
reward = "arrivals"
t = 100
"""


def shipped(name, **constants):
    return smc.read(MODELS / f"{name}.toml", constants=constants)


def test_constants_can_be_set(tmp_path):
    (path := tmp_path / "queue.toml").write_text(QUEUE)
    assert smc.load(path, constants={"c": 7}).solve().popitem()[1].value == pytest.approx(7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "when =",
            "wehn =",
            r"transitions\[0\]: The key 'wehn' is unknown here. Did you mean 'when'",
        ),
        ("rate =", "rat =", "Did you mean 'rate'"),
        ("max =", "maxi =", "variables.n: .* Did you mean 'max'"),
        ("[labels]", "[lables]", "Did you mean 'labels'"),
        ('"n < c"', '"n < cc"', r"transitions\[0\].when is 'n < cc': .* Did you mean 'c'"),
        ('"n < c"', "true", r"transitions\[0\].update is 'n \+= 1': n becomes 4 in the state n=3"),
        ("rate = 2", 'rate = "1 - 2 * n"', r"transitions\[0\].rate .* is -1 in the state n=1"),
        ("rate = 2", "rate = [2]", r"transitions\[0\].rate is \[2\]"),
        ("rate = 2", "probability = 1", "needs a rate"),
        ('{ max = "c" }', "3", "variables.n is 3: Give a table"),
        ('"n == c"', '"n =="', "labels.full is 'n =='"),
        ('reward = "arrivals"', 'reward = "arivals"', "Did you mean 'arrivals'"),
        ('"rules"', '"rules"\nmax_states = "c"', "more than max_states = 3 states"),
    ],
)
def test_errors_name_the_file_the_key_and_the_expression(tmp_path, old, new, message):
    (path := tmp_path / "queue.toml").write_text(QUEUE.replace(old, new))
    with pytest.raises(smc.ModelError, match=f"queue.toml: .*{message}"):
        smc.read(path)


@pytest.mark.parametrize(
    ("name", "constants", "states"),
    [
        ("tandem", {"c": 5}, 66),
        ("tandem", {"c": 63}, 8128),
        ("cluster", {"N": 16}, 10132),
        ("cluster", {"N": 64}, 151060),
        ("kanban", {"t": 1}, 160),
        ("kanban", {"t": 3}, 58400),
        ("polling", {"N": 6}, 576),
        ("toggle-switch", {"M": 30}, 4 * 31**2),
    ],
)
def test_published_state_counts(name, constants, states):
    assert shipped(name, **constants).n_states == states


def test_the_published_reliability_of_multiplexing():
    """The value is that of the Quantitative Verification Benchmark Set for N = 40 and K = 1."""
    result = smc.expected_reward(shipped("multiplexing", N=40), "reliable", 123)
    assert abs(result.value - 0.2864873082856141) <= result.error + 1e-14


@pytest.mark.backend
@pytest.mark.parametrize(
    ("name", "constant", "value", "rewards"),
    [
        ("tandem", "c", 7, ["customers"]),
        ("kanban", "t", 2, ["throughput"]),
        ("cluster", "N", 4, ["premium", "minimum", "percent_op", "time_not_min", "num_repairs"]),
    ],
)
def test_the_models_are_those_of_the_benchmark_set(shared, name, constant, value, rewards):
    pytest.importorskip("stormpy")
    theirs = smc.read(shared / f"qvbs/models/{name}.prism", constants={constant: value})
    ours = shipped(name, **{constant: value})
    np.testing.assert_allclose(np.sort(ours.matrix.data), np.sort(theirs.matrix.data), 1e-13)
    for reward in rewards:
        totals = [smc.accumulated_reward(c, reward, [1, 20]).value for c in (ours, theirs)]
        np.testing.assert_allclose(*totals, 1e-7)


def test_a_file_stops_at_a_target_and_keeps_its_limit():
    model = smc.loads(
        """
        format = 1
        kind = "rules"
        max_states = 50
        variables = { n = { max = 1_000_000 } }
        transitions = [{ rate = 2, update = "n += 1" }]
        """
    )
    assert smc.absorption_time(model, "n == 40").value == pytest.approx(20)
    with pytest.raises(smc.ModelError, match="more than max_states = 50 "):
        smc.absorption_time(model, "n == 60")
