"""The suite's options, and the fixture through which every benchmark reports."""

import importlib.metadata
import os
from pathlib import Path

import pytest

from bench.warm_up import warm_up

PACKAGES = ["sparsemc", "numpy", "scipy", "numba", "scikit-sparse", "stormpy", "quantecon"]


def pytest_addoption(parser):
    add = parser.addoption
    add("--large", action="store_true", help="run the benchmarks that take minutes")
    add("--cap", type=float, default=4.0, help="seconds after which a peer is stopped")
    add("--prism-models", type=Path, help="a folder of PRISM models to add")
    add("--prism-cases", type=Path, help="their questions, by default cases.json in that folder")


def pytest_configure(config):
    config.addinivalue_line("markers", "large: takes minutes or gigabytes; runs under --large")
    folder = config.getoption("--prism-models")
    if folder and not folder.is_dir():
        raise pytest.UsageError(f"--prism-models is {folder}, which is no folder.")


def pytest_runtest_setup(item):
    if item.get_closest_marker("large") and not item.config.getoption("--large"):
        pytest.skip("needs --large")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Mark the row of a benchmark whose check fails, so that it cannot pass for a result."""
    try:
        return (yield)
    except (Exception, pytest.fail.Exception):
        if "measure" in item.funcargs:
            item.funcargs["measure"].note(check_failed=True)
        raise


def pytest_benchmark_update_machine_info(machine_info):
    found = {dist.name.lower(): dist.version for dist in importlib.metadata.distributions()}
    machine_info["packages"] = {name: found[name] for name in PACKAGES if name in found}
    machine_info["memory"] = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


class Measure:
    """Times one tool on one case, which makes one row of the report."""

    def __init__(self, benchmark):
        self._benchmark = benchmark

    def __call__(self, case, tool, function, *, rounds=1, warm=False):
        """Time ``function()`` and return its result. Tools with one ``case`` are compared."""
        self._benchmark.group = case
        self.note(case=case, tool=tool)
        return self._benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(warm))

    def run(self, case, tool, function):
        """The same for a ``function`` that times itself, and returns a ``harness.Run``."""
        run = self(case, tool, function)
        if run.failure:
            self.note(failure=run.failure)
        else:
            self.note(seconds=run.seconds, capped=run.capped)
        return run

    def note(self, **facts):
        """Add facts to the row.

        The report knows ``states``, ``error`` (the real relative error), ``bound`` (the reported
        one), ``proved``, ``method``, ``peak_bytes``, ``seconds`` (in place of the timed call's,
        for work done in another process) and ``remark``.
        """
        self._benchmark.extra_info.update(facts)


@pytest.fixture
def measure(benchmark):
    return Measure(benchmark)


@pytest.fixture(scope="session")
def warm():
    """The engine's kernels are loaded, here and in each fork of this process."""
    warm_up()
