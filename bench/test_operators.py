"""The plant of models/plant.toml, whose 3^N states are never assembled."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import expm

import sparsemc as smc
from bench.harness import MODELS, in_new_process
from sparsemc.core.chain import parts_of
from sparsemc.core.operators import conversion
from sparsemc.core.operators.structured_rates import StructuredRates

PLANT = MODELS / "plant.toml"
DAYS = 2
# The plant's default constants.
WEAR, FAILURE, REPAIR, SHOCKS, STRAIN, RUIN = 0.05, 0.1, 0.5, 0.02, 0.3, 0.5


def binomial(n, k, p):
    return math.comb(n, k) * p**k * (1 - p) ** (n - k)


def lumped(count):
    """The generator on the numbers of worn and of failed units, and the latter in each state."""
    states = [(w, f) for f in range(count + 1) for w in range(count + 1 - f)]
    index = {state: i for i, state in enumerate(states)}
    R = np.zeros((len(states), len(states)))
    for (w, f), i in index.items():
        g = count - w - f
        moves = [((w + 1, f), g * WEAR), ((w - 1, f + 1), w * FAILURE), ((w, f - 1), f * REPAIR)]
        for a, b in itertools.product(range(g + 1), range(w + 1)):
            rate = SHOCKS * binomial(g, a, STRAIN) * binomial(w, b, RUIN)
            moves.append(((w + a - b, f + b), rate))
        for target, rate in moves:
            if rate:
                R[i, index[target]] += rate
    return R - np.diag(R.sum(axis=1)), np.array([f for _, f in states])


def solve_apart(measure, case, count, question, truth):
    """Answer in a new process, whose peak memory is then that of this question alone."""
    code = f"""
        import time
        import sparsemc as smc
        started = time.perf_counter()
        chain = smc.read({str(PLANT)!r}, constants={{"N": {count}}})
        found = smc.{question}
        report = dict(value=found.value, bound=found.error, proved=found.proved,
                      method=found.method, seconds=time.perf_counter() - started)
    """
    report = measure(f"plant of {count}: {case}", "sparsemc", lambda: in_new_process(code))
    error, bound = abs(report.pop("value") - truth), report.pop("bound")
    measure.note(states=3**count, error=error / truth, bound=bound / truth, **report)
    assert report["proved"] and error <= bound + 1e-13 * truth
    return report["peak_bytes"]


@pytest.mark.parametrize(
    ("count", "limit"), [(15, 2e9), pytest.param(17, 8e9, marks=pytest.mark.large)]
)
def test_transient_reward(measure, count, limit):
    Q, failed = lumped(count)
    question = f"expected_reward(chain, 'failures', {DAYS})"
    truth = expm(DAYS * Q)[0] @ failed
    assert solve_apart(measure, "failed units at a time", count, question, truth) < limit


@pytest.mark.parametrize("count", [13, pytest.param(15, marks=pytest.mark.large)])
def test_long_run_reward(measure, count):
    Q, failed = lumped(count)
    Q[:, 0] = 1.0
    truth = np.linalg.inv(Q)[0] @ (count - failed < math.ceil(0.75 * count))
    solve_apart(measure, "unavailability", count, "long_run_reward(chain, 'down')", truth)


@pytest.mark.parametrize("tool", ["sparsemc, matrix-free", "sparsemc, CSR"])
@pytest.mark.parametrize(
    ("case", "constants"),
    [
        ("plant of 10", {"N": 10}),
        # These leave a stored row the fewest entries, which is the hardest case for an operator.
        ("plant of 12, sure shocks", {"N": 12, "strain": 1, "ruin": 1}),
        ("plant of 12, no shocks", {"N": 12, "shocks": 0}),
    ],
)
def test_product(measure, monkeypatch, case, constants, tool):
    monkeypatch.setattr(conversion, "ENTRIES_PER_PASS", 0)  # Never choose assembly.
    free = parts_of(smc.read(PLANT, constants=constants)).rates
    assert isinstance(free, StructuredRates)
    stored = free.assembled()
    rates = stored if "CSR" in tool else free
    x, out = np.random.default_rng(0).random(free.n), np.empty(free.n)

    def product():
        rates.combine(x, 1.0, free.exit, out, forward=True)

    measure(f"{case}: one product", tool, product, rounds=100, warm=True)
    measure.note(states=free.n, remark=f"{stored.work / free.n:.0f} entries a row")
    assert np.allclose(out, x @ stored.matrix + free.exit * x, rtol=1e-12, atol=0)
