"""Synchronised actions and sets of starts, on models that are built by hand."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from tests.building.test_rules import by_values


def herman(size, p=0.5):
    """Herman's self-stabilising ring. A process that agrees with its neighbour has a token."""
    ring = smc.Rules({"N": size, "p": p}, time="discrete").variable("x", size="N", max=1)
    ring.formula("tokens", "sum(x[i] == x[(i - 1) % N] for i in range(N))")
    for i in range(size):
        left = f"x[{(i - 1) % size}]"
        token = f"x[{i}] == {left}"
        for when, probability, bit in (token, "p", 0), (token, "1 - p", 1), (f"!{token}", 1, left):
            ring._branch(
                "step", f"p{i}", when=when, probability=probability, update=f"x[{i}]={bit}"
            )
    return ring.label("stable", "tokens == 1")._start_where(True)


def test_a_ring_has_the_product_of_its_modules_probabilities():
    expected = {}
    for x, y in itertools.product(itertools.product((0, 1), repeat=5), repeat=2):
        factors = ((0.3, 0.7)[y[i]] if x[i] == x[i - 1] else y[i] == x[i - 1] for i in range(5))
        if probability := math.prod(factors):
            expected[x, y] = probability
    chain = herman(5, 0.3).build()
    assert by_values(chain) == pytest.approx(expected, rel=1e-14)
    assert chain.initial is None and chain.labels["init"].all()
    assert chain.variables["x[0]"].tolist() == [0] * 16 + [1] * 16


@pytest.mark.parametrize("size", [3, 7, 11])
def test_a_ring_stabilises_in_the_known_time(size):
    """Three tokens at distances a, b and c take 4abc/N steps, and no start takes longer."""
    chain = herman(size).build()
    steps = smc.absorption_time(chain, "stable", all_states=True).value
    a, b, c = ((size + k) // 3 for k in range(3))
    assert steps.max() == pytest.approx(Fraction(4 * a * b * c, size), rel=1e-6)
    assert np.count_nonzero(chain.matrix.data) == 3**size + 1


def test_a_state_with_very_many_successors():
    coins = smc.Rules(time="discrete").variable("x", size=16, max=1).variable("done", initial=False)
    coins._branch("toss", "clock", when="not done", probability=1, update="done = true")
    for i in range(16):
        keys = {"probability": 0.5, "update": f"x[{i}] = k", "rewards": {"heads": "k"}}
        coins._branch("toss", f"coin {i}", each="k in [0, 1]", **keys)
    chain = coins.build()
    assert chain.n_states == 2**16 + 1 and (chain.matrix[[0]].data == 2.0**-16).all()
    assert smc.accumulated_reward(chain, "heads", 1).value == pytest.approx(8)
    assert len(coins._linked().successors().machine[0]) < 400  # Nothing is multiplied out.


GUARDS = ["true", "false", "a < 2", "b != 1", "a + c > 1"]
RATES = ["2", "0", "a", "0.5 + b"]
BRANCH = st.tuples(st.sampled_from(GUARDS), st.sampled_from(RATES), st.integers(0, 2))


@given(st.lists(st.lists(BRANCH, min_size=1, max_size=3), min_size=1, max_size=3))
def test_an_action_is_its_branches_multiplied_out(modules):
    joint, plain = (
        smc.Rules().variable("wide", max=2**52).variable("wider", max=2**8) for _ in range(2)
    )
    for rules in joint, plain:  # The variables lie in two words.
        rules.variable("a", max=2).variable("b", max=2).variable("c", max=2)
        rules.transition(rate=1, update="a = (a + 1) % 3")
    branches = [
        [(when, rate, f"{x} = ({x} + {step}) % 3", step) for when, rate, step in module]
        for x, module in zip("abc", modules, strict=False)
    ]
    for m, module in enumerate(branches):
        for when, rate, update, step in module:
            joint._branch("go", str(m), when=when, rate=rate, update=update, rewards={"r": step})
    for combination in itertools.product(*branches):
        guards, rates, updates, steps = zip(*combination, strict=True)
        when, rate = " and ".join(guards), f"prod([{', '.join(rates)}])"
        plain.transition(when=when, rate=rate, update=", ".join(updates), rewards={"r": sum(steps)})
    found, expected = joint.build(), plain.build()
    assert np.array_equal(found.matrix.toarray(), expected.matrix.toarray())
    paid = (chain.transition_rewards["r"].toarray() for chain in (found, expected))
    np.testing.assert_allclose(*paid, rtol=1e-14)


def handover():
    return smc.Rules().variable("n", max=2, initial=2).variable("m", max=2)


@pytest.mark.parametrize("giver", [{"when": "n > 0", "rate": 1}, {"rate": "n"}])
def test_a_branch_is_not_at_fault_where_another_module_blocks_it(giver):
    rules = handover()._branch("pass", "taker", rate=3, update="m += 1")
    assert rules._branch("pass", "giver", update="n -= 1", **giver).build().n_states == 3


@pytest.mark.parametrize(
    ("taker", "message"),
    [
        ({"rate": 1, "update": "m += 2"}, r"transitions\[1\].update .* m becomes 4 in the state"),
        ({"rate": "1 / m"}, r"transitions\[1\].rate .* divides by zero"),
        ({"rate": 1e-200}, "beyond the range of doubles in the state n=2"),
        ({"rate": 1, "update": "n = 0"}, "another module of its action sets n"),
    ],
)
def test_faults_of_an_action_name_the_branch(taker, message):
    rules = handover()._branch("pass", "giver", when="n > 0", rate=1e-200, update="n -= 1")
    with pytest.raises(smc.ModelError, match=message):
        rules._branch("pass", "taker", **taker).build()


def test_starts_in_wide_ranges():
    def wide():
        return smc.Rules().variable("x", size=3, min=-5, max=10**5).variable("on", initial=False)

    chain = wide()._start_where("x[2] == 7 and x[0] < -3 and x[1] == x[0]").build()
    columns = [column.tolist() for column in chain.variables.values()]
    assert columns == [[-5, -5, -4, -4], [-5, -5, -4, -4], [7] * 4, [False, True] * 2]
    one = wide()._start_where("on and x[0] == 1 and x[1] == 2 and x[2] == 3").build()
    assert one.initial.tolist() == [1]
    with pytest.raises(smc.ModelError, match="no state meets it"):
        wide()._start_where("x[0] < -5").build()
    with pytest.raises(smc.ModelError, match="Narrow their ranges"):
        smc.Rules().variable("x", max=10**15)._start_where("x > 0").build()
    with pytest.raises(smc.ModelError, match="more than max_states = 20 "):
        herman(7).build(max_states=20)
