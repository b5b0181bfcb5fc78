"""Work that cannot fit is refused before it starts."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.core import memory
from sparsemc.simulation import sampling

CAPPED = """
import resource, numpy as np
from sparsemc.core import memory
kind = resource.{}
resource.setrlimit(kind, (memory._listed_bytes("/proc/self/status", "VmSize:") + 2**28, -1))
free = memory.available_bytes()
held = np.empty(int(0.9 * free), np.uint8)
assert memory.available_bytes() < 0.11 * free
"""


@pytest.fixture
def little(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_resource_limit_counts_less_what_is_in_use(kind):
    subprocess.run([sys.executable, "-c", CAPPED.format(kind)], check=True)


@pytest.mark.parametrize("n", [5 * 10**6, 2**31 + 1, 2**62])
@pytest.mark.parametrize("make", [smc.CTMC, smc.DTMC, lambda T: smc.PhaseType([1], T)])
def test_a_huge_shape_is_refused(little, make, n):
    with pytest.raises(smc.ModelError, match="needs .* GB"):
        make(sp.coo_array(([1.0], ([0], [1])), shape=(n, n)))


def test_any_size_can_be_named():
    with pytest.raises(smc.ModelError, match=r"needs 1.8e\+299 GB"):
        memory.require(10**400, "It", "")


@pytest.mark.parametrize(
    ("rates", "t", "paths", "size"),
    [
        ([[0, 1], [1, 0]], 1e12, 10**4, "240,000,000"),
        ([[0, 1], [1, 0]], 1e9, 1, "24.0"),
        ([[0, 1, 0], [1, 0, 0], [0, 0, 0]], 1e9, 1, "24.0"),  # The absorbing state is out of reach.
        ([[0, 1, 0, 0.2], [0, 0, 1, 0], [0, 1, 0, 0], [0] * 4], 1e9, 100, "GB"),  # Most escape it.
        ([[0, 1, 1e-9], [1, 0, 0], [0, 0, 0]], 1e9, 10**4, "GB"),  # It is reached late.
        ([[0, 1e300], [1e300, 0]], 1e300, 3, "GB"),
    ],
)
def test_a_simulation_is_refused_before_a_path_is_kept(little, monkeypatch, rates, t, paths, size):
    monkeypatch.delattr(sampling, "_rounds")
    with pytest.raises(smc.ModelError, match=f"jumps or more needs .*{size}"):
        smc.simulate(smc.CTMC.from_rates(rates), t, paths=paths, seed=1)


@pytest.mark.parametrize(
    ("rates", "t"), [([[0, 1, 0.1], [1, 0, 0], [0, 0, 0]], 1e300), ([[0, 1e9], [1, 0]], 10)]
)
def test_a_pilot_run_lets_short_paths_pass_unchanged(little, monkeypatch, rates, t):
    chain = smc.CTMC.from_rates(rates)
    piloted = smc.simulate(chain, t, paths=300, seed=1)
    monkeypatch.setattr(memory, "fits", lambda size: True)
    plain = smc.simulate(chain, t, paths=300, seed=1)
    for ours, theirs in zip(piloted.paths, plain.paths, strict=True):
        assert np.array_equal(ours.times, theirs.times)


def test_totals_that_cannot_fit_are_refused(little):
    run = smc.simulate(smc.DTMC([[0, 1], [1, 0]]), 3 * 10**6, seed=1)
    with pytest.raises(smc.ModelError, match="Reading 3,000,000 jumps needs 0.1 GB"):
        run.totals([0, 1])
