"""The fixture through which every benchmark reports."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--large", action="store_true", help="run the benchmarks that take minutes")


def pytest_configure(config):
    config.addinivalue_line("markers", "large: takes minutes or gigabytes; runs under --large")


def pytest_runtest_setup(item):
    if item.get_closest_marker("large") and not item.config.getoption("--large"):
        pytest.skip("needs --large")


class Measure:
    """Times one tool on one case, which makes one row of the report."""

    def __init__(self, benchmark):
        self._benchmark = benchmark

    def __call__(self, case, tool, function, *, rounds=1, warm=False):
        """Time ``function()`` and return its result. Tools with one ``case`` are compared."""
        self._benchmark.group = case
        self.note(case=case, tool=tool)
        return self._benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(warm))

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
