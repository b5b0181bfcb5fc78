"""The reference values for Wen, Liu, Shi, Kang and Feng (2022)."""

import math

import numpy as np
import pytest
from scipy import stats

from sparsemc import DiscretePhaseType, PhaseType
from sparsemc.reliability import RunShocks
from tests.reliability.shocks.papers import cases, law, run_shocks, wear_and_shocks

WEN = cases("run_shocks")
READINGS = pytest.mark.parametrize("reading", ["rate", "mean"])


def printed_count(k1, k2, p1, p2, **_):
    """Theorem 1 as printed: a run of one class only, forgotten when the class changes."""
    states = [(0, 0)] + [(1, i) for i in range(1, k1)] + [(2, j) for j in range(1, k2)]
    S = np.zeros((len(states),) * 2)
    for row, (kind, length) in enumerate(states):
        S[row, 0] = 1 - p1 - p2
        for size, p in ((1, p1), (2, p2)):
            if (following := (size, length * (kind == size) + 1)) in states and (kind, length) != (
                1,
                k1 - 1,
            ):
                S[row, states.index(following)] = p
    return DiscretePhaseType(np.eye(len(states))[0], S)


def check_optimum(case, best, L, N, profit):
    assert best.policy == (pytest.approx(float(L), rel=1e-6), N)
    case.check(best.value, profit)


@pytest.mark.parametrize("name", ["rate", "mean", "k5-3"])
def test_shock_count(name):
    case = WEN[f"shock-count-{name}"]
    count, k1, k2 = run_shocks(case.inputs).count, case.inputs["k1"], case.inputs["k2"]
    assert count.order == case.reference["minimal_states"]
    assert (
        count.order + k2 * (k2 - 1) // 2 == case.reference["states"] == k2 * (2 * k1 - k2 + 1) / 2
    )
    printed = printed_count(**case.inputs)
    assert printed.order == case.reference["as_printed"]["states"]
    for found, truth in ((count, case.reference), (printed, case.reference["as_printed"])):
        case.check([found.mean(), *found.pmf(range(1, 8))], [truth["mean"], *truth["pmf"]])


def test_run_patterns():
    case, gap = WEN["run-patterns"], PhaseType.exponential(1)
    found = [
        RunShocks(gap, run["k1"], run["k2"], 0.3, 0.3).fatal_shock(run["classes"])
        for run in case.inputs["sequences"]
    ]
    assert found == case.reference["fatal_shock"]


@READINGS
def test_lifetimes(reading):
    case = WEN[f"lifetimes-{reading}"]
    sizes = stats.expon(scale=5 if reading == "mean" else 0.2)
    runs = RunShocks.from_sizes(law(case.inputs["gap"]), 3, 2, sizes, d1=0.5, d2=1)
    system = wear_and_shocks(case.inputs, runs)
    laws = {"shock_life": runs.lifetime, "O_1_plus_O_2_plus_O_3": system.total_operating_time(3)}
    laws |= {"O_1": system.operating_time(1), "O_10": system.operating_time(10)}
    for key, found in laws.items():
        case.check(found.mean(), case.reference[key]["mean"])
        case.check(found.sf(case.inputs["t"]), case.reference[key]["survival"])
    case.check(system.total_repair_time(9).mean(), "mean_of_9_repairs")


@pytest.mark.parametrize(
    "name", ["profit-at-printed-optimum-rate", "profit-at-printed-optimum-mean", "general"]
)
def test_parts_of_the_profit(name):
    case = WEN[name]
    system, policy = wear_and_shocks(case.inputs), (case.inputs["L"], case.inputs["N"])
    parts = {"C": system.profit_rate, "work": system.working_time, "repair": system.repair_time}
    parts |= {"MTBR": system.cycle_length, "availability": system.availability}
    for key, part in parts.items():
        case.check(part(*policy), key)
        assert part(*policy).proved
    case.check(system.failures(*policy).value[:4], "P_M" if name == "general" else "P_M_0_to_3")
    if name != "general":
        case.check(system.cycle_length(0, 10), "replacement")
        around = system.profit_rate(102 + 0.1 * np.array([-2, -1, 1, 2]), 10).value
        case.check(around @ [1, -8, 8, -1] / 1.2, "dC_dL")


@READINGS
def test_what_the_printed_formulas_give(reading):
    case = WEN[f"profit-at-printed-optimum-{reading}"]
    runs = run_shocks(case.inputs)
    runs._automaton = printed_count(**case.inputs)._phases
    system = wear_and_shocks(case.inputs, runs)
    case.check(system.profit_rate(102, 10), "C_with_printed_automaton_only")
    failures, work = system.failures(102, 10).value, system.working_time(102, 10).value
    means = 2 / 0.12 * 0.95 ** np.arange(10)
    repair = means.sum() * failures[10] + (1 - failures[10]) * means[:9] @ failures[1:10]
    profit = (210 * work - 24 * repair - 290 - 3100) / (work + repair + 10)
    case.check(profit, "C_by_equation_22_as_printed")


@READINGS
def test_profit_curve(reading):
    case = WEN[f"profit-curve-{reading}"]
    system, limits = wear_and_shocks(case.inputs), [float(L) for L in case.inputs["L"]]
    case.check(system.profit_rate(limits, 10), "C")
    case.check(system.cycle_length(limits, 10), "MTBR")
    best = system.best_limit(10)
    check_optimum(case, best, case.reference["L_opt"], 10, "C_opt")
    case.check([[L, value] for (L, _), value in best.local_optima], "local_maxima")


@pytest.mark.parametrize("name", ["joint-optimum-rate", "joint-optimum-mean", "general"])
def test_joint_optimum(name):
    case = WEN[name]
    system, truth = wear_and_shocks(case.inputs), case.reference
    best = system.optimize(case.inputs["N_max"])
    check_optimum(case, best, truth["L_opt"], truth["N_opt"], "C_opt")
    assert system.best_failures(math.inf, case.inputs["N_max"]).policy == best.policy
    for N, L, profit in truth["best_by_N"]:
        check_optimum(case, system.best_limit(N), L, N, profit)
