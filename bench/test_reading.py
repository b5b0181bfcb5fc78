"""Loading a chain from a file, beside Storm. Each load runs in a new process, imports apart.

The chain has ten jumps a state, and each rate has 17 digits of its own: the worst case for text.
"""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from bench.harness import in_new_process

STATES, JUMPS = 1_000_000, 10
FILES = {
    "storm-explicit": "storm.tra",
    "drn": "chain.drn",
    "umb": "chain.umb",
    "prism-explicit": "prism.tra",
    "mtx": "chain.mtx",
    "npz": "chain.npz",
    "csv": "chain.csv",
}
STORM_LOADS = {
    "storm-explicit": "build_model_from_explicit(path, path.replace('.tra', '.lab'))",
    "drn": "build_model_from_drn(path)",
    "umb": "build_model_from_umb(path)",
}
CASES = [
    *((format, tool) for format in STORM_LOADS for tool in ("sparsemc", "Storm")),
    *(
        pytest.param(format, "sparsemc", marks=pytest.mark.large)
        for format in FILES
        if format not in STORM_LOADS
    ),
]

OURS = """
import time, sparsemc as smc, sparsemc.formats
from sparsemc.core.chain import parts_of
started = time.perf_counter()
chain = smc.read({path!r})
seconds = time.perf_counter() - started
report = dict(seconds=seconds, states=chain.n_states, total=parts_of(chain).rates.exit.sum())
"""
STORM = """
import time, stormpy
path = {path!r}
started = time.perf_counter()
model = stormpy.{load}
seconds = time.perf_counter() - started
report = dict(seconds=seconds, states=model.nr_states, total=sum(model.exit_rates))
"""


def random_chain(n):
    rng = np.random.default_rng(1)
    sources = np.repeat(np.arange(n), JUMPS)
    steps = rng.integers(1, n // JUMPS, (n, JUMPS)).cumsum(axis=1).ravel()
    rates = sp.csr_array((rng.exponential(size=n * JUMPS), (sources, (sources + steps) % n)))
    return smc.CTMC.from_rates(rates, labels={"goal": np.arange(n) % 10 == 0})


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Gives a format's file and the sum of all rates. One file exists at a time."""
    folder, totals = tmp_path_factory.mktemp("reading"), {}

    def clear():
        for file in folder.iterdir():
            file.unlink()

    def write(format):
        path = folder / FILES[format]
        if not path.exists():
            clear()
            with warnings.catch_warnings(action="ignore"):
                smc.write(random_chain(STATES // 20), path, format=format)
                smc.read(path)  # Compiles the kernels, if they are not cached yet.
                smc.write(chain := random_chain(STATES), path, format=format)
            totals[format] = -chain.matrix.trace()
        return str(path), totals[format]

    yield write
    clear()


@pytest.mark.parametrize(("format", "tool"), CASES)
def test_load(measure, written, format, tool):
    if tool == "Storm":
        pytest.importorskip("stormpy")
    path, total = written(format)
    code = (OURS if tool == "sparsemc" else STORM).format(path=path, load=STORM_LOADS.get(format))
    report = measure(
        f"read {STATES * JUMPS:,} transitions, {format}", tool, lambda: in_new_process(code)
    )
    assert report.pop("total") == pytest.approx(total, rel=1e-11)
    assert report["states"] == STATES
    measure.note(**report)
