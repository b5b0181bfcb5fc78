import itertools
import math
from fractions import Fraction

import pytest

import sparsemc as smc
from sparsemc.core import memory, rewards
from sparsemc.core.chain import parts_of

MOVES = {
    "new": [("worn", 1), ("worn", Fraction(1, 2)), ("never", 0)],
    "worn": [(frozenset(), 2.0), ("worn", 4.0), ("new", 3)],
    frozenset(): [],
}


def test_any_hashable_states_with_rates_that_add():
    chain = smc.explore(
        "new",
        MOVES.get,
        labels={"named": lambda s: s},
        rewards={"cost": len},
        transition_rewards={"cost": lambda s, t: 10 * (s == t)},
    )
    assert chain.states == ("new", "worn", frozenset())
    assert chain.matrix.toarray().tolist() == [[-1.5, 1.5, 0], [3, -5, 2], [0, 0, 0]]
    assert chain.labels["named"].tolist() == [True, True, False]
    assert rewards.reward_rates(parts_of(chain), "cost").tolist() == [3, 44, 0]


def test_variables_serve_expressions():
    chain = smc.explore((3,), lambda s: {(s[0] - 1,): s[0]}, variables={"n": lambda s: s[0]})
    assert smc.expected_reward(chain, "2 * n", 1).value == pytest.approx(6 / math.e)


def test_discrete_time():
    chain = smc.explore(0, lambda n: [(0, 0.25), (1, 0.75)] * (n == 0), time="discrete")
    assert chain.matrix.toarray().tolist() == [[0.25, 0.75], [0, 1]]
    with pytest.raises(smc.ModelError, match=r"state 'a' sum to 0\.5"):
        smc.explore("a", lambda s: [(s, 0.5)], time="discrete")


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ([("b", -1)], r"gives \('b', -1\). .* not negative"),
        ([("b", math.nan)], "finite"),
        ([("b", "fast")], "finite number"),
        ([(["b"], 1)], "not hashable"),
        (["b"], "Yield pairs"),
        (None, "is None"),
    ],
)
def test_a_bad_move_names_its_state(listed, message):
    with pytest.raises(smc.ModelError, match=rf"moves\('a'\).*{message}"):
        smc.explore("a", lambda state: listed)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"start": []}, "not hashable"),
        ({"moves": MOVES}, "Give a function"),
        ({"labels": {"a": [0]}}, r"labels\['a'\] is \[0\]"),
        ({"rewards": {"r": lambda s: math.inf}}, "'r' is inf .*'new'"),
        ({"transition_rewards": {"r": lambda s, t: [1, 2]}}, "Return one number"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.explore(**{"start": "new", "moves": MOVES.get, **keywords})


def test_an_error_in_the_users_function_stays_its_own():
    with pytest.raises(TypeError):
        smc.explore(0, lambda n: ((n + text, 1) for text in "a"))


def test_endless_states_are_refused(monkeypatch):
    assert smc.explore("new", MOVES.get, max_states=3).n_states == 3
    with pytest.raises(smc.ModelError, match="max_states = 1,000 states; the latest is 1000"):
        smc.explore(0, lambda n: ((k, 1) for k in itertools.count()), max_states=1000)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)
    with pytest.raises(smc.ModelError, match="at least .* states. Exploring further needs"):
        smc.explore(0, lambda n: [(n + 1, 1)])
