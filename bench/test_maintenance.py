"""Optimal maintenance policies of large systems, and the published tables."""

import numpy as np
import pytest

from bench.harness import in_new_process
from tests.reliability import opportunity_cases, repairable_cases


@pytest.mark.parametrize(("name", "optimum"), [("5.4a", -0.1), ("5.4b", -0.02)])
def test_example_5_4(measure, name, optimum):
    best = measure(
        f"Riethmüller's Example {name}: the best of 1e29 policies",
        "sparsemc",
        lambda: repairable_cases.system(name).optimize(),
    )
    heuristic = repairable_cases.system(name).optimize(method="heuristic")
    remark = f"gain {best.value:.6g}; the thesis's heuristic stops at {heuristic.value:.6g}"
    measure.note(states=10, proved=best.proved, remark=remark)
    assert best.proved
    assert abs(best.value - optimum) <= best.error + 1e-15


@pytest.mark.parametrize("shape", ["line", "grid", "scattered"])
def test_large_system(measure, shape):
    program = f"""
        import time
        from bench.wearing_systems import arguments
        from sparsemc.reliability import RepairableSystem

        given = arguments({shape!r}, 100_000, 1000)
        started = time.perf_counter()
        system = RepairableSystem(**given)
        best = system.optimize()
        report = dict(seconds=time.perf_counter() - started, proved=best.proved)
        report["bound"] = best.error / abs(best.value)
        report["remark"] = f"{{best.stats['iterations']}} rounds of policy iteration"
        report["gains"] = best.value, system.long_run_gain([0] * 1000).value
    """
    case = f"best policy, {shape}: 100,000 states, 1,000 failure types, 5 actions each"
    report = measure(case, "sparsemc", lambda: in_new_process(program))
    best, plain = report.pop("gains")
    measure.note(states=100_000, method="policy iteration", **report)
    assert report["proved"]
    assert best > plain


def test_opportunity_tables(measure):
    names = opportunity_cases.TABLES
    rows = measure(
        f"Dekker and Smeitink's Tables 1 to 4: {len(names)} optima",
        "sparsemc",
        lambda: [opportunity_cases.solved(name, "approximate") for name in names],
    )
    for name, row in zip(names, rows, strict=True):
        for key, value in opportunity_cases.reference(name, "approximate").items():
            assert np.abs(row[key] - value).max() <= opportunity_cases.CASES[name]["tolerance"]
