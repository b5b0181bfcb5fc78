"""Every question: ``auto`` beside each forced method, and beside Storm, SciPy and QuantEcon.

Each tool runs in a fork of its own, and is measured against a tight proved reference.
``-k small`` keeps to the small chains.
"""

import copy
import functools

import pytest
import scipy.sparse as sp
from scipy.sparse import csgraph

import sparsemc as smc
from bench import peers
from bench.cases import SIZES, Problem, own_cases, prism_cases
from bench.harness import build, in_fork
from bench.report.rows import EXPONENTIALS, OURS

pytestmark = pytest.mark.usefixtures("warm")

#: Seconds after which sparsemc itself counts as hung.
OWN_CAP = 300
#: A forced method is stopped at this multiple of auto's time, plus the cost of a first call.
FORCED_CAP, FIRST_CALL_SECONDS = 1.1, 0.05
#: One that beats auto by more than this factor takes so many turns with it, as the machine's
#: speed drifts by as much from one second to the next.
CLOSE, TURNS = 1.1, 5
#: The headline ratios should be exact, so these peers get a multiple of the others' cap.
LONGER_CAPS = {"Storm fast": 5, "SciPy expm_multiply": 5}
#: A peer gets at least this many times our own time, so that a cap never hides a loss.
LEAST_PEER_CAP = 2
#: How near the peers that give a guarantee, or do not iterate, must come to the reference.
AGREEMENT = {"Storm sound": 1e-4, "SciPy expm_multiply": 1e-9, "QuantEcon": 1e-9}


def pytest_generate_tests(metafunc):
    if "case" not in metafunc.fixturenames:
        return
    cases, option = own_cases(), metafunc.config.getoption
    if option("--prism-models"):
        cases |= prism_cases(option("--prism-models"), option("--prism-cases"))
    rows = [
        pytest.param(case, tool, id=f"{name}-{tool.replace(' ', '_')}")
        for name, case in cases.items()
        for tool in tools_of(case)
    ]
    metafunc.parametrize(("case", "tool"), rows)


def tools_of(case):
    forced = [f"forced {method}" for method in case.methods]
    return [OURS, *forced, *[*EXPONENTIALS] * (case.call == "transient"), *peers.peers_of(case)]


@functools.lru_cache(maxsize=1)
def problem_of(case):
    problem = Problem(case)
    assert problem.reference.proved  # Also loads, before any fork, the kernels that it needs.
    return problem


@functools.lru_cache(maxsize=1)
def auto(problem):
    return in_fork(lambda: answer_of(problem.prepare()), OWN_CAP)


def answer_of(call):
    """The call, without the state names of its result, which are slow to pass on."""
    return lambda: {k: v for k, v in vars(call()).items() if k not in ("states", "times")}


def check_own(measure, problem, run):
    found = run.value
    measure.note(bound=problem.relative(found["error"]), proved=found["proved"])
    measure.note(method=found["method"])
    assert found["proved"]
    assert problem.distance(found["value"]) <= found["error"] + problem.reference.error
    return found["value"]


def run_auto(measure, problem):
    run = measure.run(problem.case.name, OURS, lambda: auto(problem))
    assert run.value is not None, run
    return check_own(measure, problem, run)


def run_forced(measure, problem, tool):
    method, cap = tool.split()[1], FORCED_CAP * auto(problem).seconds + FIRST_CALL_SECONDS

    def prepare():
        return answer_of(problem.prepare(method=method))

    run = measure.run(problem.case.name, tool, lambda: in_fork(prepare, min(cap, OWN_CAP)))
    if run.value and CLOSE * run.seconds < auto(problem).seconds:
        sides = [lambda: answer_of(problem.prepare()), prepare]
        turns = [[in_fork(side, OWN_CAP).seconds for side in sides] for _ in range(TURNS)]
        auto_seconds, seconds = map(min, zip(*turns, strict=True))
        measure.note(auto_seconds=auto_seconds, seconds=seconds)
    assert not run.failure or run.failure.startswith(("ModelError", "ConvergenceError"))
    return run.value and check_own(measure, problem, run)


def run_exponential(measure, problem, tool):
    A, start = sp.csr_array(problem.case.t * problem.chain.matrix.T), problem.chain.initial

    def prepare():
        return functools.partial(smc.expm_multiply, A, start, rtol=EXPONENTIALS[tool])

    run = measure.run(problem.case.name, tool, lambda: in_fork(prepare, OWN_CAP))
    assert problem.distance(run.value) <= problem.reference.error + (EXPONENTIALS[tool] or 1e-11)
    return run.value


def run_peer(measure, problem, tool, cap):
    package, prepare = peers.PEERS[tool]
    pytest.importorskip(package)
    if tool == "QuantEcon" and problem.chain.n_states > peers.DENSE_STATES:
        pytest.skip("QuantEcon would make the matrix dense")
    cap *= LONGER_CAPS.get(tool, 1)
    cap = max(cap, LEAST_PEER_CAP * min(auto(problem).seconds, OWN_CAP))
    call = prepare(problem)
    run = measure.run(problem.case.name, tool, lambda: in_fork(lambda: call, cap))
    if run.value is not None and tool in AGREEMENT:
        assert problem.relative(problem.distance(run.value)) <= AGREEMENT[tool]
    return run.value


def test_question(measure, pytestconfig, case, tool):
    problem = problem_of(case)
    if "expm_multiply" in tool and problem.chain.kind == "dtmc":
        pytest.skip("a DTMC has no exponential")
    measure.note(model=case.model, question=case.question, states=problem.chain.n_states)
    if tool == OURS:
        value = run_auto(measure, problem)
    elif tool in EXPONENTIALS:
        value = run_exponential(measure, problem, tool)
    elif tool in peers.PEERS:
        value = run_peer(measure, problem, tool, pytestconfig.getoption("--cap"))
    else:
        value = run_forced(measure, problem, tool)
    if value is not None:
        measure.note(error=problem.relative(problem.distance(value)))
        measure.note(reference_error=problem.relative(problem.reference.error))


@pytest.mark.parametrize("tool", [OURS, "SciPy connected_components"])
@pytest.mark.parametrize("name", ["polling", "multiplexing"])
def test_classify_large(measure, name, tool):
    """The polling chain is irreducible, and in multiplexing each state is a class."""
    chain = build(name, **SIZES[name]["large"]).value

    def prepare():
        if tool == OURS:
            fresh = copy.deepcopy(chain)
            return lambda: len(smc.classify(fresh).classes)
        matrix = chain.matrix
        return lambda: csgraph.connected_components(matrix, connection="strong")[0]

    run = measure.run(f"classify {name}", tool, lambda: in_fork(prepare, OWN_CAP))
    measure.note(states=chain.n_states, remark="also finds the closed ones" * (tool == OURS))
    assert run.value == (1 if name == "polling" else chain.n_states)
