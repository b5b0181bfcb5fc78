import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.simulation import estimates, sampling

Q = np.array([[-3, 2, 1, 0], [4, -5, 0, 1], [0, 1, -1.5, 0.5], [0, 0, 0, 0]])
SURE = 0.9999


def covers(estimate, truth):
    low, high = estimate.interval
    return np.all((low <= truth) & (truth <= high))


def integral(generator, reward, t):
    n = len(reward)
    wider = np.zeros((n + 1, n + 1))
    wider[:n, :n], wider[:n, n] = generator, reward
    return scipy.linalg.expm(wider * t)[0, n]


@given(st.lists(st.floats(1e-12, 1e6), min_size=1, max_size=30), st.sampled_from([0, 0.5]))
def test_an_alias_table_holds_the_law_of_its_row(weights, loop):
    rates = np.zeros((len(weights) + 1,) * 2)
    rates[0] = [loop, *weights]
    chain = smc.CTMC.from_rates(rates)
    table = sampling._aliases(parts_of(chain).rates, parts_of(chain).loops)
    cuts, law = table.cuts.clip(0, 1), np.zeros(len(rates))
    np.add.at(law, table.targets[:, 0], cuts)
    np.add.at(law, table.targets[:, 1], 1 - cuts)
    assert law / cuts.size == pytest.approx(rates[0] / rates[0].sum(), abs=1e-14)


def test_estimates_of_a_ctmc_cover_the_exact_values():
    income, paid = np.array([3, 1, -2, 0]), np.zeros((4, 4))
    paid[0, 1], paid[2, 2] = 5, 7
    chain = smc.CTMC.from_rates(
        Q + np.diag([0, 0, 3.5, 0]), rewards={"r": income}, transition_rewards={"r": paid}
    )
    run = smc.simulate(chain, 3, paths=40_000, seed=1)
    law, rate = scipy.linalg.expm(Q)[0], income + np.array([10, 0, 14, 0])
    assert covers(run.transient(1, confidence=SURE), law)
    assert covers(run.expected_reward("r", 1, confidence=SURE), law @ income)
    assert covers(run.accumulated_reward("r", confidence=SURE), integral(Q, rate, 3))
    stopped, alive = Q * [[1], [1], [0], [1]], np.array([1, 1, 0, 1])
    total = run.accumulated_reward("r", 2, target=2, confidence=SURE)
    assert covers(total, integral(stopped, rate * alive, 2))
    risk = run.hitting_probability(3, within=2, avoid=2, confidence=SURE)
    assert covers(risk, scipy.linalg.expm(2 * stopped)[0, 3])
    assert risk.interval[1] - risk.interval[0] < 0.02


def test_estimates_of_a_dtmc_cover_the_exact_values():
    P, start = np.eye(4) + Q / 5, np.array([0.5, 0, 0.5, 0])
    chain = smc.DTMC(
        P, initial=start, rewards={"r": [1, 2, 3, 0]}, transition_rewards={"r": [1, 0, 0, 0]}
    )
    run = smc.simulate(chain, 6, paths=20_000, seed=2)
    laws = [start @ np.linalg.matrix_power(P, k) for k in range(7)]
    assert covers(run.transient(confidence=SURE), laws[6])
    assert covers(run.accumulated_reward("r", confidence=SURE), sum(laws[:6]) @ [2, 2, 3, 0])
    assert run.n_jumps == 6 * 20_000
    assert run.paths[-1].times.tolist() == list(range(7))


def test_a_large_chain_has_compiled_tables():
    n = 50_000
    ring = scipy.sparse.diags_array([1.0, 2.0, 5.0], offsets=[0, 1, 2], shape=(n, n))
    moves = np.diff(smc.simulate(smc.CTMC.from_rates(ring), 3000, seed=0).paths[0].states)
    assert np.bincount(moves) / moves.size == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=0.01)


def test_a_level_chain_grows_with_its_paths():
    births = smc.LevelChain(lambda k: {k + 1: 3.0}, max_levels=2000)
    run = smc.simulate(births, 100, paths=2000, seed=0)
    assert covers(run.expected_reward(lambda k: k, confidence=SURE), 300)
    assert covers(run.hitting_probability(lambda k: k > 0, within=0.5, confidence=SURE), 0.77687)
    with pytest.raises(smc.ModelError, match="max_levels = 2,000"):
        smc.simulate(births, 1000, seed=0)


def test_a_chain_of_operators():
    chain = smc.CTMC.from_rates(smc.kronsum([[0, 1], [2, 0]], [[0, 3], [4, 0]]))
    run = smc.simulate(chain, 9, paths=5000, seed=0)
    assert covers(run.transient(confidence=SURE), np.kron([2 / 3, 1 / 3], [4 / 7, 3 / 7]))


def test_intervals_cover_as_often_as_they_claim():
    samples = np.random.default_rng(0).normal(size=(5, 4000))
    low, high = estimates.mean(samples, 0.9).interval
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(0.9, abs=0.015)
    assert estimates.proportion(0, 100, 0.95).interval == pytest.approx((0, 1 - 0.025**0.01))


def test_a_larger_run_extends_a_smaller_one():
    chain = smc.CTMC([[-1, 1], [4, -4]])
    small, large = (smc.simulate(chain, t, paths=k, seed=3) for t, k in [(30, 3), (90, 40)])
    for short, long in zip(small.paths, large.paths[:3], strict=True):
        assert np.array_equal(short.times, long.times[long.times <= 30])
        assert np.array_equal(short.states, np.arange(short.states.size) % 2)


def test_paths_are_the_same_interpreted_compiled_and_threaded():
    code = """
import sparsemc as smc, zlib
chain = smc.CTMC([[-3, 2, 1], [4, -5, 1], [1, 1, -2]])
for paths in (2, 5000, 5000):
    run = smc.simulate(chain, 20, paths=paths, seed=7)
    print(zlib.crc32(run.paths[1].times), zlib.crc32(run.totals([1, 2, 3])))
"""
    one, three = (
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "SPARSEMC_THREADS": threads}
        ).split()
        for threads in "13"
    )
    assert one == three
    assert one[0] == one[2] == one[4]


@pytest.mark.parametrize("chain", [smc.CTMC([[0]]), smc.DTMC([[1]])])
@pytest.mark.parametrize("t", [0, 4])
def test_one_state_and_one_path(chain, t):
    estimate = smc.simulate(chain, t, seed=0).accumulated_reward([2])
    assert (float(estimate), estimate.interval) == (2 * t, (-np.inf, np.inf))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": -1}, "t is -1"),
        ({"t": np.inf}, "t is inf"),
        ({"t": 1.5}, "whole number"),
        ({"t": 1, "paths": 0}, "paths is 0"),
        ({"t": 1, "seed": "x"}, "seed is 'x'"),
        ({"t": 10**9, "paths": 10**6}, "fewer paths"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.simulate(smc.DTMC([[1]]), **arguments)


def test_bad_questions():
    run = smc.simulate(smc.CTMC(Q), 1, seed=0)
    with pytest.raises(smc.ModelError, match="the paths end at 1"):
        run.transient(2)
    with pytest.raises(smc.ModelError, match="confidence is 95"):
        run.transient(confidence=95)
