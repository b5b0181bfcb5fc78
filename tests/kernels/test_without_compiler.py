"""With NUMBA_DISABLE_JIT=1, the routes that ask for compiled kernels give the same answers."""

import json
import os

import pytest

from tests.kernels.test_jit import run

QUESTIONS = """
import json, numpy as np, scipy.sparse as sp, sparsemc as smc
from sparsemc.kernels.runtime import jit
jit.COMPILE_ABOVE = jit._LOAD_ABOVE = -1
rules = smc.Rules().variable("a", max=7).variable("b", max=7)
for x, rate in (("a", "1 + b % 3"), ("b", "sqrt(2 + a)")):
    rules.transition(when=f"{x} < 7", rate=rate, update=f"{x} += 1")
    rules.transition(when=f"{x} > 0", rate=2, update=f"{x} -= 1")
grid = rules.build()
part = sp.diags_array([np.ones(8), np.full(8, 2.0)], offsets=[1, -1])
product = smc.CTMC.from_rates(smc.kronsum(part, part))
queue = smc.LevelChain(lambda k: {k + 1: 1.0, k - 1: 2.0 * (k > 0)})
explored = smc.explore(0, lambda k: {(k + 1) % 5: 1.0 + k})
answers = [
    smc.transient(grid, [0.5, 30.0]),
    smc.transient(grid, 1.0, rtol=1e-13),
    smc.stationary(grid),
    *(smc.stationary(grid, method=method) for method in ("lu", "bicgstab", "multilevel")),
    smc.stationary(product),
    smc.stationary(explored),
    smc.absorption_time(grid, "a == 7"),
    smc.hitting_probability(grid, "a == 7", avoid="b == 7"),
    smc.expected_reward(queue, lambda k: k, 2.0),
    smc.PhaseType.erlang(3, 2.0).sf([1.0, 9.0]),
    smc.simulate(grid, 2.0, paths=20, seed=1).accumulated_reward("a"),
]
print(json.dumps(np.concatenate([np.ravel(answer) for answer in answers]).tolist()))
"""


def test_the_interpreter_gives_the_answers_of_the_compiler():
    compiled, interpreted = (
        json.loads(run(QUESTIONS, env=os.environ | {"NUMBA_DISABLE_JIT": off})) for off in "01"
    )
    assert interpreted == pytest.approx(compiled, rel=1e-7, abs=1e-12)
