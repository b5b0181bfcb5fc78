"""Storm reads what is written, and its models become chains."""

import sys

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rewards import reward_rates
from tests.formats.chains import dense, machine, read_text, write_quietly

QUEUE = """// Une file d'attente très courte
ctmc
const int N; const double arrival; const bool fast;
module queue
  n : [0..N] init 0;
  [come] n < N -> arrival : (n' = n + 1);
  [] n > 0 -> (fast ? 4 : 2) : (n' = n - 1);
endmodule
label "full" = n = N;
rewards "jobs" true : n; [come] true : 10; endrewards
"""
CONSTANTS = {"N": 2, "arrival": 1.5, "fast": np.True_}
GENERATOR = [[-1.5, 1.5, 0], [4, -5.5, 1.5], [0, 4, -4]]


@pytest.fixture
def stormpy():
    return pytest.importorskip("stormpy")


def storm_value(stormpy, model, formula):
    result = stormpy.model_checking(model, stormpy.parse_properties(formula)[0])
    return result.get_value(model.initial_states[0])


@pytest.mark.backend
@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("name", ["a.umb", "a.umb.gz", "a.drn", "a.drn.gz", "a.drn.xz", "a.tra"])
def test_storm_gets_the_same_answers(stormpy, tmp_path, name, kind):
    chain = machine(rewards={"cost": [0, 1.5, 4, 0]})
    if kind == "dtmc":
        steps = np.eye(4) + dense(chain) / 8
        paid = {"cost": chain.transition_rewards["cost"]}
        chain = smc.DTMC(
            steps, initial=1, labels=chain.labels, rewards=chain.rewards, transition_rewards=paid
        )
    format = "storm-explicit" if name == "a.tra" else None
    path = str(write_quietly(chain, tmp_path / name, format=format))
    if format:
        base = path.removesuffix(".tra")
        rewards = {"state_rewards": f"{base}.state.rew", "transition_rewards": f"{base}.trans.rew"}
        model = stormpy.build_model_from_explicit(path, f"{base}.lab", **rewards)
    else:
        model = (stormpy.build_model_from_umb if "umb" in name else stormpy.build_model_from_drn)(
            path
        )
    system = (np.eye(4) * (kind == "dtmc") - dense(chain))[:3, :3]
    total = np.linalg.solve(system, reward_rates(parts_of(chain), "cost")[:3])[1]
    assert storm_value(stormpy, model, 'R=? [F "Scrapped"]') == pytest.approx(total, rel=1e-5)
    assert list(model.labeling.get_states("up")) == [0, 1]


def assert_is_queue(chain):
    assert dense(chain) == pytest.approx(np.array(GENERATOR))
    assert chain.variables["n"].tolist() == [0, 1, 2]
    assert chain.labels["full"].tolist() == [False, False, True]
    assert reward_rates(parts_of(chain), "jobs") == pytest.approx([15, 16, 2])


@pytest.mark.backend
def test_the_prism_language_in_any_encoding_and_in_silence(stormpy, tmp_path, capfd):
    assert_is_queue(read_text(tmp_path, "queue.sm", QUEUE.encode("utf-16"), constants=CONSTANTS))
    assert capfd.readouterr() == ("", "")


@pytest.mark.backend
def test_jani_and_stormpy_models(stormpy, tmp_path):
    (tmp_path / "queue.sm").write_text(QUEUE, encoding="utf-8")
    program = stormpy.parse_prism_program(str(tmp_path / "queue.sm"), prism_compatibility=True)
    (tmp_path / "queue.jani").write_text(str(program.to_jani([])[0]), encoding="utf-8")
    assert_is_queue(smc.read(tmp_path / "queue.jani", constants=CONSTANTS))
    with pytest.raises(smc.ModelError, match=r"no value: arrival, fast.*--set arrival="):
        smc.read(tmp_path / "queue.jani", constants={"N": 2})

    program = stormpy.instantiate_constants(program, "N=2,arrival=1.5,fast=true")[0]
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_state_valuations()
    for build in stormpy.build_model, stormpy.build_model[stormpy.Rational]:
        assert_is_queue(smc.from_stormpy(build(program, options=options)))
    with pytest.raises(smc.ModelError, match="Give a DTMC or a CTMC"):
        smc.from_stormpy(program)


@pytest.mark.backend
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ctmc", "mdp", "of type MDP"),
        ("endmodule", "", r"queue.sm: Storm reports.*\d+:\d+"),
        ("n < N ->", "true ->", "out-of-bounds"),
    ],
)
def test_bad_models(stormpy, tmp_path, old, new, message):
    with pytest.raises(smc.ModelError, match=message):
        read_text(tmp_path, "queue.sm", QUEUE.replace(old, new), constants=CONSTANTS)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)
    with pytest.raises(smc.ModelError, match=r'pip install "\.\[storm\]"'):
        read_text(tmp_path, "queue.sm", QUEUE)
