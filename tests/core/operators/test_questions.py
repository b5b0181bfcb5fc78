"""Every question on matrix-free chains, against the same chains stored."""

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rates import SparseRates
from tests.core.operators.trees import SHOCK, WEAR, foreign, plant

pytestmark = pytest.mark.usefixtures("matrix_free")

FLIP = np.array([[0, 1.0], [1, 0]])
DYING = np.triu(WEAR)
STEP = np.eye(3) + WEAR / 2 - np.diag(WEAR.sum(axis=1)) / 2
#: Two flips at once keep the parity, so half of the product space is out of reach.
MODELS = {
    "plant": lambda: (smc.CTMC.from_rates, plant(4)),
    "generators": lambda: (smc.CTMC.from_rates, smc.kronsum(*[STEP - np.eye(3)] * 3)),
    "absorbing": lambda: (smc.CTMC.from_rates, smc.kronsum(DYING, DYING, WEAR)),
    "unreachable": lambda: (smc.CTMC.from_rates, smc.kronsum(smc.kron(FLIP, FLIP), WEAR, WEAR)),
    "two ends": lambda: (
        smc.CTMC.from_rates,
        smc.kronsum([[0, 1, 3], [0, 0, 0], [0, 0, 0]], WEAR, FLIP),
    ),
    "blocks": lambda: (
        smc.CTMC.from_rates,
        smc.blocks(
            {
                (0, 0): plant(2),
                (0, 1): smc.kron(np.eye(3), [[0], [0], [0.5]]),
                (1, 0): smc.low_rank([1, 2, 3], np.full(9, 1 / 9)),
            }
        ),
    ),
    "steps": lambda: (smc.DTMC, 0.9 * smc.kron(STEP, STEP, STEP) + 0.1 * smc.kron(*[SHOCK] * 3)),
    "periodic steps": lambda: (smc.DTMC, smc.kron(FLIP, STEP, STEP)),
    "absorbing steps": lambda: (smc.DTMC, smc.kron(SHOCK, SHOCK, STEP)),
}
QUESTIONS = {
    "transient": lambda c: smc.transient(c, [0, 3, 40]),
    "expected": lambda c: smc.expected_reward(c, "cost", 7),
    "accumulated": lambda c: smc.accumulated_reward(c, "cost", 7),
    "until": lambda c: smc.accumulated_reward(c, "cost", target="end"),
    "until or t": lambda c: smc.accumulated_reward(c, "cost", 7, target="end"),
    "stationary": smc.stationary,
    "long run": lambda c: smc.long_run_reward(c, "cost"),
    "quasi-stationary": smc.quasi_stationary,
    "hit": lambda c: smc.hitting_probability(c, "end", avoid=[2]),
    "hit from all": lambda c: smc.hitting_probability(c, "end", avoid=[2], all_states=True),
    "hit within": lambda c: smc.hitting_probability(c, "end", within=20),
    "time": lambda c: smc.absorption_time(c, "end"),
    "time to a class": lambda c: smc.absorption_time(c, moment=2, all_states=True),
    "ends": smc.absorption_probabilities,
    "eliminated": lambda c: smc.absorption_time(c, "end", method="gth"),
}


def twins(name, tool):
    make, operator = MODELS[name]()
    matrix, n = operator.tocsr(), operator.shape[0]
    if tool == "foreign":
        operator = foreign(matrix, "rmatvec", "diagonal", "tocsr")
    described = {
        "labels": {"end": [n - 1]},
        "rewards": {"cost": np.arange(n) % 5},
        "transition_rewards": {"cost": np.arange(n) % 2},
    }
    free = make(operator, **described)
    assert not isinstance(parts_of(free).rates, SparseRates)
    return free, make(matrix, **described)


@pytest.mark.parametrize("tool", ["ours", "foreign"])
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_answers_agree_within_their_bounds(model, question, tool):
    free, stored = twins(model, tool)
    try:
        wanted = QUESTIONS[question](stored)
    except smc.ModelError:  # There is no transient state.
        with pytest.raises(smc.ModelError):
            QUESTIONS[question](free)
        return
    found = QUESTIONS[question](free)
    assert found.proved == wanted.proved
    finite = np.isfinite(wanted.value)
    assert np.array_equal(np.isfinite(found.value), finite)
    gap = np.abs(np.where(finite, found.value, 0) - np.where(finite, wanted.value, 0))
    gap = gap.sum(axis=-1) if gap.ndim > np.ndim(found.error) else gap
    assert np.all(gap <= found.error + wanted.error)


@pytest.mark.parametrize("model", MODELS)
def test_structure_and_paths_agree(model):
    free, stored = twins(model, "ours")
    found, wanted = smc.classify(free), smc.classify(stored)
    assert list(map(list, found.closed)) == list(map(list, wanted.closed))
    assert list(found.periods) == list(wanted.periods)
    smc.simulate(free, 5, paths=20, seed=1)


def test_a_rare_event_is_proved_without_assembly(monkeypatch):
    count, rate = 8, 1e-3
    chain = smc.CTMC.from_rates(smc.kronsum(*[[[0, rate], [1, 0]]] * count))
    monkeypatch.delattr(type(parts_of(chain).rates), "_assembled")
    found = smc.long_run_reward(chain, np.arange(2**count) == 2**count - 1, atol=0)
    assert found.proved and abs(found.value - (rate / (1 + rate)) ** count) <= found.error
    # The number of failed units is a birth-death chain, whose times to go up add.
    wanted = step = 0.0
    for failed in range(count):
        step = (1 + failed * step) / ((count - failed) * rate)
        wanted += step
    found = smc.absorption_time(chain, [2**count - 1])
    assert found.proved and abs(found.value - wanted) <= found.error + 1e-15 * wanted
