"""The benchmark suite runs, and its report shows what was measured."""

import json
import os
import subprocess
import sys
import time

import pytest

from bench.harness import ROOT, in_fork
from bench.report.__main__ import main

MACHINE = {
    "cpu": {"brand_raw": "Abacus", "count": 2},
    "packages": {"numpy": "2.0"},
    "memory": 2**33,
    "machine": "x86_64",
    "system": "Linux",
    "python_version": "3.11",
}


def row(model, tool, seconds, **facts):
    facts |= {"case": f"{model}: stationary", "tool": tool, "states": 10**6, "method": "lu"}
    facts |= {"model": model, "question": "stationary"}
    return {
        "fullname": "bench/test_questions.py::t",
        "stats": {"min": seconds},
        "extra_info": facts,
    }


def report(folder, *runs):
    files = [folder / f"{number}.json" for number in range(len(runs))]
    for file, rows in zip(files, runs, strict=True):
        run = {"machine_info": MACHINE, "datetime": "2026-01-02T03", "benchmarks": rows}
        file.write_text(json.dumps(run))
    main([*map(str, files), "--output", str(folder / "page.md")])
    return (folder / "page.md").read_text(encoding="utf-8")


def test_the_headline_counts_losses_caps_and_wrong_answers(tmp_path):
    rows = [row(model, "sparsemc", 2.0) for model in "abc"]
    rows += [row("a", "Storm", 1.0), row("b", "Storm", 64.0, capped=True)]
    rows += [row("c", "Storm", 0.1, error=0.5), row("a", "forced gth", 0.5)]
    text = report(tmp_path, rows)
    assert "| Storm | > 4.0× | **0.50×** | 2 | 1 | 1 | 1 |" in text
    assert "| a: stationary | 1,000,000 | 2.0 s | Storm | 1.0 s | **0.50×** |" in text
    assert "| lu | 2.0 s | gth | 500 ms | **4.0×** |" in text
    assert "5e-1 (wrong)" in text
    assert (tmp_path / "page.png").read_bytes().startswith(b"\x89PNG")


def test_auto_is_judged_by_its_turns_with_a_forced_method(tmp_path):
    rows = [row("a", "sparsemc", 2.0), row("a", "forced gth", 0.5, auto_seconds=0.6)]
    text = report(tmp_path, [*rows, row("a", "forced lu", 0.7, auto_seconds=1.4)])
    assert "| lu | 1.4 s | lu | 700 ms | **2.0×** |" in text


def test_a_later_file_replaces_cases_and_a_failed_check_shows(tmp_path):
    first = [row("a", "sparsemc", 7.0), row("b", "sparsemc", 5.0, check_failed=True)]
    text = report(tmp_path, [*first, row("a", "eigs", 7.0)], [row("a", "sparsemc", 3.0)])
    assert "| 3.0 s |" in text and "7.0 s" not in text
    assert "| 5.0 s **(check failed)** |" in text


def test_a_faster_way_to_run_sparsemc_has_a_ratio_above_one(tmp_path):
    rows = [row("a", "sparsemc, 1 rank", 3.0), row("a", "sparsemc, 2 ranks", 2.0)]
    assert "| sparsemc, 2 ranks | 2.0 s | 1.5× |" in report(tmp_path, rows)


def test_bad_input_leaves_the_page_alone(tmp_path, capsys):
    (tmp_path / "page.md").write_text("Old")
    with pytest.raises(SystemExit):
        report(tmp_path, [])
    assert "no benchmarks" in capsys.readouterr().err
    assert (tmp_path / "page.md").read_text() == "Old"


@pytest.mark.skipif(sys.platform != "linux", reason="the suite needs Linux")
def test_a_fork_ends_with_a_value_a_failure_or_at_its_cap():
    assert in_fork(lambda: lambda: 42, 60).value == 42
    assert in_fork(lambda: lambda: 1 / 0, 60).failure.startswith("ZeroDivisionError")
    assert in_fork(lambda: lambda: time.sleep(60), 0.05).capped


@pytest.mark.skipif(sys.platform != "linux", reason="the suite needs Linux")
def test_a_small_case_goes_from_the_suite_to_the_page(tmp_path):
    results, chosen = tmp_path / "run.json", "small_plant_stationary and (sparsemc or SciPy)"
    command = ["pytest", "bench/test_questions.py", "-k", chosen, f"--benchmark-json={results}"]
    # pytest-benchmark turns itself off where it sees the variables of a parallel test run.
    env = {name: value for name, value in os.environ.items() if "XDIST" not in name}
    done = subprocess.run(
        [sys.executable, "-m", *command], cwd=ROOT, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    main([str(results), "--output", str(tmp_path / "page.md")])
    text = (tmp_path / "page.md").read_text(encoding="utf-8")
    assert "| plant N=4 | 81 | stationary |" in text
    assert "| small chains | SciPy spsolve |" in text
