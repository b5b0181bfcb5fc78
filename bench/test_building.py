"""Build chains from rules, beside Storm's builder, and check them against published values.

The references are those of the Quantitative Verification Benchmark Set (https://qcomp.org), or,
for tandem, polling and the cluster's risk, computed from its models. Storm's side needs the set's
PRISM files: give their folder as --prism-models.
"""

import copy

import pytest

import sparsemc as smc
from bench.harness import build

#: Our file, its constants, its number of states, and Storm's file of the same chain.
SIZES = {
    "kanban-5": ("kanban", {"t": 5}, 2_546_432, "kanban.prism"),
    "tandem-1000": ("tandem", {"c": 1000}, 2_003_001, "tandem.prism"),
    "cluster-128": ("cluster", {"N": 128}, 597_012, "cluster.prism"),
}


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    build("kanban", t=4)


@pytest.mark.parametrize("tool", ["sparsemc", "Storm"])
@pytest.mark.parametrize("case", SIZES)
def test_build(measure, pytestconfig, case, tool):
    name, constants, states, prism_file = SIZES[case]
    if tool == "sparsemc":
        found = measure.run(f"build {case}", tool, lambda: build(name, **constants)).value.n_states
    else:
        stormpy = pytest.importorskip("stormpy")
        folder = pytestconfig.getoption("--prism-models")
        if not (folder and (folder / prism_file).exists()):
            pytest.skip("--prism-models names no folder of the benchmark set's PRISM files")
        program = stormpy.parse_prism_program(str(folder / prism_file), prism_compatibility=True)
        program = stormpy.instantiate_constants(program, constants)[0]
        found = measure(f"build {case}", tool, lambda: stormpy.build_model(program)).nr_states
    measure.note(states=found)
    assert found == states


def test_build_a_deep_chain(measure):
    rules = smc.Rules({"top": 10**6}).variable("n", max="top")
    rules.transition(when="n < top", rate=1, update="n += 1").transition(rate="n", update="n -= 1")
    chain = measure("build birth-death", "sparsemc", rules.build)
    measure.note(states=chain.n_states)
    assert chain.n_states == 10**6 + 1


def long_run(reward):
    return lambda chain: smc.long_run_reward(chain, reward)


#: Our file, its constants, a question, and an interval that holds the answer.
VALUES = {
    "tandem-511": ("tandem", {"c": 511}, long_run("customers"), (511.828992, 511.828993)),
    "cluster-128": ("cluster", {"N": 128}, long_run("premium"), (0.997937891, 0.9979378912)),
    "polling-15": ("polling", {"N": 15}, long_run("waiting"), (0.13073413235, 0.13073413238)),
    "cluster-64 risk": (
        "cluster",
        {"N": 64},
        lambda chain: smc.hitting_probability(chain, "not minimum", within=2000),
        (0.001044539672, 0.001044539674),
    ),
    "cluster-64 downtime": (
        "cluster",
        {"N": 64},
        lambda chain: smc.accumulated_reward(chain, "time_not_min", 2000),
        (0.00421944367, 0.00421944387),
    ),
    "multiplexing-40": (
        "multiplexing",
        {"N": 40},
        lambda chain: smc.hitting_probability(chain, "reliable"),
        (0.2864873082856, 0.2864873082857),
    ),
}


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("case", VALUES)
def test_published_value(measure, case):
    name, constants, ask, (low, high) = VALUES[case]
    chain = copy.deepcopy(build(name, **constants).value)
    result = measure(f"model file {case}", "sparsemc", lambda: ask(chain))
    measure.note(states=chain.n_states, bound=result.error / result.value)
    measure.note(proved=result.proved, method=result.method)
    assert low - result.error <= result.value <= high + result.error
