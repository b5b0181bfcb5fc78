"""Settings that all tests share."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside sample files beside the checkout, where there is one."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside sample files are absent")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Under `make test-all`, a back end that is missing fails its tests."""
    report = yield
    required = os.environ.get("SPARSEMC_REQUIRE_BACKENDS") and item.get_closest_marker("backend")
    if required and report.skipped and "sample files" not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"a back end's test was skipped: {report.longrepr}"
    return report
