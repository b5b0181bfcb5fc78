"""The papers' examples beside their own dense methods, and two models of a million states."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from bench.harness import in_new_process
from tests.reliability.shocks import papers

LIU, POLICY_N, WEN = map(papers.cases, ("birth_shocks", "policy_n", "run_shocks"))
EXAMPLES = [name for name, case in LIU.items() if "thesis_grid" in case.reference]
REMARK = "the reference has 11 digits"
DENSE = "dense, as in the paper"


def in_series(starts, blocks):
    """The dense start vector and sub-generator of a sum of phase-type times."""
    G, ends = 1.0 * linalg.block_diag(*blocks), np.cumsum([0] + [len(block) for block in blocks])
    for k, block in enumerate(blocks[:-1]):
        link = np.outer(-np.sum(block, axis=1), starts[k + 1])
        G[ends[k] : ends[k + 1], ends[k + 1] : ends[k + 2]] = link
    return np.pad(np.asarray(starts[0], float), (0, len(G) - ends[1])), G


def on_grid(g, G, step, points):
    """``g exp(G t)`` from 0 on. One exponential serves the grid, which flatters the papers."""
    E, laws = linalg.expm(G * step), [g]
    for _ in range(points - 1):
        laws.append(laws[-1] @ E)
    return np.array(laws)


def thesis_age(inputs):
    """Liu's Appendix A: the dense matrices of 40 shock times, on a grid of 1,000 ages."""
    ages, k = np.linspace(0, 150, 1000), np.arange(40)
    gaps = (inputs["gaps"] + inputs["gaps"][-1:] * 40)[:40]
    later, density = np.zeros((41, ages.size)), np.zeros((40, ages.size))
    for n in k:
        g, G = in_series(*zip(*[(gap["beta"], gap["A"]) for gap in gaps[: n + 1]], strict=True))
        laws = on_grid(g, G, ages[1], ages.size)
        later[n + 1], density[n] = laws.sum(axis=1), -laws @ G.sum(axis=1)
    reach, repair = 0.8**k, np.array(inputs["repair"])[np.minimum(k, 20)]
    survival = 0.2 * reach @ later[1:]
    spending = 0.8 * reach * repair @ density + reach * (0.2 + 0.5 * k) @ np.diff(later, axis=0)
    length, spent = (integrate.cumulative_trapezoid(y, ages) for y in (survival, spending))
    rates = (1000 + 500 * (1 - survival[1:]) + spent) / length
    return ages[1 + rates.argmin()], rates.min()


def dense_optimum(inputs):
    """Wen et al.'s block matrix for each N, with the corrected formulas, on a grid of L."""
    count, wear, gap = papers.run_shocks(inputs).count, inputs["wear"], inputs["gap"]
    S, T = np.array(gap["A"]), np.array(wear["A"])
    U = np.kron(S, np.eye(count.order))
    U += np.kron(np.outer(-S.sum(axis=1), gap["beta"]), count.S.toarray())
    start = np.kron(wear["beta"], np.kron(gap["beta"], count.alpha))
    repair, replacing = (papers.law(inputs[key]).mean() for key in ("repair", "replacement"))
    blocks, best = [], (-math.inf, None)
    for N in range(1, inputs["N_max"] + 1):
        speed = inputs["a"] ** (N - 1)
        blocks.append(np.kron(speed * T, np.eye(len(U))) + np.kron(np.eye(len(T)), U))
        g, G = in_series([start] * N, blocks)
        factors = linalg.lu_factor(-G)
        limits = [*range(0, 3001, 10), math.inf]
        for L, x in zip(limits, [*on_grid(g, G, 10, 301), 0 * g], strict=True):
            work = linalg.lu_solve(factors, g - x, trans=1).sum()
            failed = 1 - np.cumsum(x.reshape(N, -1).sum(axis=1))[:-1]
            down = repair * failed @ inputs["b"] ** -np.arange(N - 1.0)
            money = inputs["c_o"] * work - inputs["c_r"] * down - inputs["c_p"] * replacing
            best = max(best, ((money - inputs["B"]) / (work + down + replacing), (L, N)))
    return best


@pytest.mark.parametrize("name", EXAMPLES)
def test_best_age(measure, name):
    case = LIU[name]
    best = measure(
        f"Liu {name}", "sparsemc", lambda: papers.age_replacement(case.inputs).optimize(), warm=True
    )
    measure.note(error=abs(best.value / case.reference["J_opt"] - 1), remark=REMARK)
    case.check(best.value, "J_opt")


@pytest.mark.parametrize("name", EXAMPLES)
def test_best_age_dense(measure, name):
    case = LIU[name]
    age, rate = measure(f"Liu {name}", DENSE, lambda: thesis_age(case.inputs))
    measure.note(
        error=abs(rate / case.reference["J_opt"] - 1),
        remark="1,000 ages; one exponential serves the grid",
    )
    case.check([age, rate], [case.reference["thesis_grid"][key] for key in "TJ"])


@pytest.mark.parametrize("tool", ["sparsemc", DENSE])
def test_policy_n(measure, tool):
    case = POLICY_N["survival"]
    inputs, t = case.inputs, np.append(case.inputs["t"], np.linspace(0, 10, 1000))

    def dense():
        pairs = [(gap["beta"], gap["A"]) for gap in inputs["gaps"]]
        times = [in_series(*zip(*pairs[:k], strict=True)) for k in (1, 2, 3)]
        v = np.concatenate([p * g for p, (g, _) in zip(inputs["p"], times, strict=True)])
        V = linalg.block_diag(*(G for _, G in times))
        return np.array([(v @ linalg.expm(V * at)).sum() for at in t])

    run = dense if tool == DENSE else lambda: papers.birth_shocks(inputs).lifetime.sf(t)
    found = measure("Policy N: survival on 1,000 points", tool, run, rounds=3, warm=True)
    case.check(found[:10], "survival")


@pytest.mark.parametrize("reading", ["rate", "mean"])
def test_best_policy(measure, reading):
    case = WEN[f"joint-optimum-{reading}"]

    def run():
        return papers.wear_and_shocks(case.inputs).optimize(30)

    best = measure(f"Wen et al., sizes of {reading} 5", "sparsemc", run, warm=True)
    measure.note(error=abs(best.value / case.reference["C_opt"] - 1), remark=REMARK)
    case.check(best.value, "C_opt")


@pytest.mark.parametrize("reading", ["rate", "mean"])
def test_best_policy_dense(measure, reading):
    case = WEN[f"joint-optimum-{reading}"]
    profit, _ = measure(
        f"Wen et al., sizes of {reading} 5", DENSE, lambda: dense_optimum(case.inputs)
    )
    measure.note(remark="302 values of L for each N; one exponential serves the grid")
    case.check(profit, "C_opt")


def run_large(measure, case, setup, curve, optimum):
    """Time the whole job in a new process, imports included, and hold it to 30 s and 2 GB."""
    program = f"""
        import time
        started = time.perf_counter()
        import numpy as np
        from sparsemc import PhaseType
        from sparsemc.reliability import *
        {setup}
        curve, best = {curve}, {optimum}
        report = dict(seconds=time.perf_counter() - started, proved=curve.proved)
        report.update(method=curve.method, bound=best.error / abs(best.value))
        report.update(curve=curve.value.tolist(), best=best.value, policy=best.policy)
        """
    report = measure(case, "sparsemc", lambda: in_new_process(program))
    measure.note(**{k: report[k] for k in ("seconds", "peak_bytes", "proved", "method", "bound")})
    assert report["seconds"] < 30
    assert report["peak_bytes"] < 2e9
    return report


@pytest.mark.parametrize("growth", [0, 1])
@pytest.mark.parametrize("levels", [2500, 10_000])
def test_many_levels(measure, levels, growth):
    """Erlang gaps whose rate grows by the share ``growth`` over a life."""
    setup = f"""
        gaps = lambda k: PhaseType.erlang(50, 50 * (1 + {growth} * k / {levels}))
        shocks = BirthShocks(gaps, 0.9999, max_shocks={levels - 1})
        model = AgeReplacement(shocks, 9000, 3000, 0.1, lambda k: 2 * k / {levels})"""
    report = run_large(
        measure,
        f"Age replacement, {levels:,} levels of 50 phases, rates times {1 + growth}",
        setup,
        f"model.cost_rate(np.linspace(0, 1.1 * {levels}, 1001)[1:])",
        "model.optimize()",
    )
    measure.note(states=50 * levels)
    k = np.arange(levels)
    reach, means = 0.9999**k, 1 / (1 + growth * k / levels)
    cost = 9000 + 0.1 * reach[1:].sum() + reach * means @ (2 * k / levels)
    assert report["curve"][-1] == pytest.approx(cost / (reach @ means), rel=1e-8)
    assert min(report["curve"]) * 0.999 < report["best"] <= min(report["curve"]) * (1 + 1e-9)
    if not growth:  # Shock k comes at a gamma time.
        phases, age = np.arange(50 * levels), report["policy"]
        reach = np.repeat(reach, 50)
        stays = reach * stats.gamma.cdf(50 * age, phases + 1) / 50
        alive = reach @ stats.poisson.pmf(phases, 50 * age)
        cost = 9000 - 6000 * alive + stays @ (phases // 50 * 2 / levels)
        error = abs(report["best"] * stays.sum() / (cost + 4.9995 * stays[49:-1:50].sum()) - 1)
        measure.note(error=error)
        assert error < 1e-8


def test_many_levels_with_costs_of_level_and_age(measure):
    setup = """
        shocks = BirthShocks(PhaseType.erlang(50, 50), 0.9999, max_shocks=9999)
        model = AgeReplacement(shocks, 9000, 3000, 0.1, lambda k, age: (k + age) / 1e4)"""
    report = run_large(
        measure,
        "Age replacement, 10,000 levels of 50 phases, costs of level and age",
        setup,
        "model.cost_rate(np.linspace(0, 11_000, 1001)[1:])",
        "model.optimize()",
    )
    measure.note(states=500_000)
    # Level k is entered at the mean age k, and the age adds half a gap's second moment.
    k = np.arange(10_000)
    reach = 0.9999**k
    cost = 9000 + 0.1 * reach[1:].sum() + reach @ (2 * k + 0.51) / 1e4
    assert report["curve"][-1] == pytest.approx(cost / reach.sum(), rel=1e-8)
    assert min(report["curve"]) * 0.999 < report["best"] <= min(report["curve"]) * (1 + 1e-9)


@pytest.mark.parametrize(("N", "ratio"), [(15, 1.05), (30, 1.05), (30, 1.3)])
def test_many_run_states(measure, N, ratio):
    setup = f"""
        erlang = PhaseType.erlang
        runs = RunShocks(erlang(10, 5), 40, 20, 0.2, 0.75)
        laws = erlang(10, 0.05), {ratio}, erlang(2, 0.5), 0.93, erlang(2, 0.1)
        model = WearAndShocks(runs, *laws, 210, 24, 29, 30_000)"""
    report = run_large(
        measure,
        f"Run shocks, k1 = 40, k2 = 20, 10 phases of gap and of wear, N = {N}, ratio {ratio}",
        setup,
        f"model.profit_rate(np.linspace(0, 4000, 1001)[1:], np.c_[1:{N + 1}])",
        f"model.optimize({N})",
    )
    measure.note(states=42_000 * N)
    assert np.max(report["curve"]) == pytest.approx(report["best"], rel=1e-6)
    # By L = 4,000 the first sub-cycle is over, and its mean is the integral of two survivals.
    count = papers.run_shocks({"k1": 40, "k2": 20, "p1": 0.2, "p2": 0.75}).count
    shocks, t = np.arange(1000), np.linspace(0, 1500, 3001)
    by_count = np.diff(stats.poisson.cdf(10 * np.c_[:1001] - 1, 5 * t), axis=0)
    work = integrate.simpson(count.sf(shocks) @ by_count * stats.gamma.sf(t, 10, scale=20), x=t)
    truth = (210 * work - 29 * 20 - 30_000) / (work + 20)
    assert report["curve"][0][-1] == pytest.approx(truth, rel=1e-7)
