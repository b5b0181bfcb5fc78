import math
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse import csgraph

import sparsemc as smc
from sparsemc.building.search.state_table import StateTable
from sparsemc.core import rewards
from sparsemc.core.chain import parts_of
from sparsemc.kernels import rule_machine
from tests.random_expressions import condition, number, python_value


def by_values(chain, matrix=None):
    """The entries of a matrix, by the variables' values in the two states."""
    names = list(zip(*(column.tolist() for column in chain.variables.values()), strict=True))
    entries = (chain.matrix if matrix is None else matrix).todok().items()
    return {(names[i], names[j]): value for (i, j), value in entries if value}


def grid():
    rules = smc.Rules().variable("x", min=-2, max=3).variable("y", max=2)
    rules.transition(when="x < 3", rate=1, update="x += 1")
    return rules.transition(when="y < 2", rate=1, update="y += 1")


def test_a_queue_has_its_generator():
    rules = smc.Rules({"c": 2, "mu": [0, 3, 5]}).variable("n", max="c").label("full", "n == c")
    rules.transition(when="not full", rate=1.5, update="n += 1")
    chain = rules.transition(rate="mu[n]", update="n -= 1").reward("size", "n / c").build()
    assert chain.matrix.toarray().tolist() == [[-1.5, 1.5, 0], [3, -4.5, 1.5], [0, 5, -5]]
    assert chain.labels["full"].tolist() == [False, False, True]
    assert chain.rewards["size"].tolist() == [0, 0.5, 1]
    assert chain.initial.tolist() == [1, 0, 0]


@pytest.mark.parametrize("compiled", [False, True])
def test_the_machine_agrees_with_python_on_random_rules(compiled):
    rng, agreed, refused = random.Random(3), 0, 0
    points = [(x, y) for x in range(-2, 4) for y in range(3)]
    states = np.array([[x + 2 + 8 * y] for x, y in points])
    kernel = rule_machine.expand_batch
    expand = kernel.compiled if compiled else kernel._interpret
    for _ in range(250):
        guard, rate = condition(rng, 2), f"1 + abs({number(rng, 3)})"
        expected = [python_value(f"({rate}) if {guard} else 0", *point) for point in points]
        rules = smc.Rules().variable("x", min=-2, max=3).variable("y", max=2)
        successors = rules.transition(when=guard, rate=rate)._linked().successors()
        room = successors.room(len(points))
        at, outcome = expand(*successors.machine, states, *room)
        if None not in expected:
            found = np.zeros(len(points))
            found[np.diff(room.ends, prepend=0) > 0] = room.rates[: room.ends[-1]]
            assert (at, outcome) == (len(points), rule_machine.FINISHED)
            np.testing.assert_allclose(found, expected, 1e-12, err_msg=f"{guard}: {rate}")
            agreed += 1
        elif outcome != rule_machine.FINISHED:
            assert expected[at] is None
            with pytest.raises(smc.ModelError, match="divides by zero|has no value|has the index"):
                successors(states)
            refused += 1
    assert agreed > 80 and refused > 40


def test_a_repeated_term_is_computed_anew_in_each_state_where_it_counts():
    rng = random.Random(4)
    for _ in range(40):
        rules, shared = grid(), number(rng, 2)
        rate = f"(1 + abs({shared}) + abs(1 / x) + y)"
        guards = [f"x != 0 and ({condition(rng, 1)})" for _ in range(2)]
        guards += [f"{guards[0]} and {rate} > 3", guards[1]]
        for guard in guards:
            rules.transition(when=guard, rate=rate)
        total = " + ".join(f"({rate} if {guard} else 0)" for guard in guards)
        expected = {(x, y): python_value(total, x, y) for x in range(-2, 4) for y in range(3)}
        if None not in expected.values():
            chain = rules.build()
            states = zip(*chain.variables.values(), strict=True)
            assert dict(zip(states, parts_of(chain).loops, strict=True)) == pytest.approx(expected)


def test_the_machine_has_each_function():
    text = "5 + exp(x / 2) * log(y + 2) + sin(x) - cos(y) + max(x) + min(y)"
    successors = grid().transition(rate=text)._linked().successors()
    expected = 5 + math.exp(-1) * math.log(2) + math.sin(-2) - 1 - 2
    assert successors(successors.encoding.initial()).rates[-1] == pytest.approx(expected, 1e-14)


def test_families_give_what_plain_functions_do():
    rules = smc.Rules({"N": 3, "room": [2, 1, 3]}).formula("total", "sum(q)")
    rules.variable("q", size="N", max="room", initial=[1, 0, 0])
    rules.transition(when="q[0] < 2", rate="1 / (1 + total)", update="q[0] += 1")
    rules.transition(
        each="i in range(N), j in range(N) if i != j",
        when="q[j] < room[j]",
        rate="(j + 1) * q[i]",
        update="q[i] -= 1; q[j] += 1",
    )
    rules.transition(when="total > 3", rate=0.25, update="q = 0")

    def moves(q):
        if q[0] < 2:
            yield (q[0] + 1, *q[1:]), 1 / (1 + sum(q))
        for i, j in np.ndindex(3, 3):
            if i != j and q[j] < [2, 1, 3][j]:
                yield tuple(n - (k == i) + (k == j) for k, n in enumerate(q)), (j + 1) * q[i]
        if sum(q) > 3:
            yield (0, 0, 0), 0.25

    plain = smc.explore((1, 0, 0), moves, variables={f"{k}": lambda q, k=k: q[k] for k in range(3)})
    assert by_values(rules.build()) == pytest.approx(by_values(plain))


def test_assignments_are_simultaneous():
    rules = smc.Rules().variable("a", max=5, initial=1).variable("b", max=5, initial=4)
    chain = rules.transition(rate=1, update="a = b, b = a").build()
    assert [chain.variables[name].tolist() for name in "ab"] == [[1, 4], [4, 1]]


def test_constants_can_rule_out_a_member_whose_index_would_be_wrong():
    rules = smc.Rules().variable("x", size=3, max=1, initial=[1, 0, 0])
    rules.transition(
        each="i in range(3)", when="i < 2 and x[i] > x[i + 1]", rate=1, update="x[i]=0, x[i+1]=1"
    )
    assert rules.build().n_states == 3


def test_states_of_several_words():
    rules = smc.Rules().variable("on", size=130, initial=False)
    rules.variable("far", min=-(10**15), max=10**15, initial=0)
    rules.transition(
        each="i in range(130)", when="far == 0", rate="i + 1", update="on[i] = true, far = -i - 1"
    )
    chain = rules.build()
    assert chain.matrix[[0]].toarray()[0, 1:].tolist() == list(range(1, 131))
    assert chain.variables["far"].tolist() == list(range(0, -131, -1))
    assert np.flatnonzero(chain.variables["on[129]"]).tolist() == [130]


def test_a_large_chain_is_numbered_breadth_first_with_sorted_rows():
    rules = smc.Rules().variable("x", size=3, max=39)
    rules.transition(each="i in range(3)", when="x[i] < 39", rate=1, update="x[i] += 1")
    rules.transition(each="k in range(40)", when="x[0] == 39", rate=1, update="x[0] = (7 * k) % 40")
    chain = rules.build()
    assert chain.n_states == 40**3
    moves = parts_of(chain).rates.matrix
    assert moves.has_canonical_format and not moves.diagonal().any()
    assert (np.diff(csgraph.dijkstra(moves, indices=0, unweighted=True)) >= 0).all()
    below = sum(chain.variables[f"x[{i}]"] < 39 for i in range(3))
    assert (parts_of(chain).rates.exit == below + 39 * (chain.variables["x[0]"] == 39)).all()


def test_a_deep_chain():
    rules = smc.Rules().variable("n", max=200_000).transition(rate="n", update="n -= 1")
    chain = rules.transition(when="n < 200000", rate=2, update="n += 1").build()
    assert (chain.variables["n"] == np.arange(200_001)).all()
    assert (chain.matrix.diagonal(-1) == np.arange(1, 200_001)).all()


def test_a_search_can_be_made_of_batches_of_successors():
    successors, table, done = grid()._linked().successors(), StateTable(1), 0
    table.reserve(100)
    table.number(successors.encoding.initial())
    while done < table.count:
        batch, done = table.states[done : table.count], table.count
        table.number(successors(batch).targets)
    found = successors.encoding.columns(table.states[:done])
    assert all((found[name] == grid().build().variables[name]).all() for name in "xy")


def test_transition_rewards_on_shared_jumps_and_self_loops():
    rules = smc.Rules().variable("n", max=1).reward("cost", 100)
    rules.transition(when="n == 0", rate=1, update="n = 1", rewards={"cost": 8})
    rules.transition(when="n == 0", rate=3, update="n = 1")
    rules.transition(when="n == 1", rate=0.7, rewards={"cost": "-3 * n", "loops": 1})
    rules.transition(rate="n / 10", update="n -= 1", rewards={"cost": "3 / n"})
    rules.transition(when=False, rate=1, rewards={"disabled": 1})
    chain = rules.transition(when="n > 5", rate=1, rewards={"never": 1}).build()
    assert chain.transition_rewards["cost"].toarray().tolist() == [[0, 2], [3, -3]]
    assert rewards.reward_rates(parts_of(chain), "cost") == pytest.approx([108, 100 - 2.1 + 0.3])
    assert rewards.reward_rates(parts_of(chain), "loops").tolist() == [0, 0.7]
    assert chain.transition_rewards["never"].nnz == chain.transition_rewards["disabled"].nnz == 0


def test_discrete_time():
    rules = smc.Rules({"p": 0.1}, time="discrete").variable("n", max=2)
    rules.transition(when="n < 2", probability="p", update="n += 1")
    chain = rules.transition(when="n < 2", probability="1 - p", rewards={"waits": 1}).build()
    assert isinstance(chain, smc.DTMC)
    assert chain.matrix.toarray().tolist() == [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    assert rewards.reward_rates(parts_of(chain), "waits").tolist() == [0.9, 0.9, 0]


def test_one_state():
    assert smc.Rules().variable("n", max=0).build().matrix.toarray().tolist() == [[0]]


def test_questions_use_constants_and_formulas_after_pickling():
    rules = (
        smc.Rules({"N": 4}).variable("up", size="N", initial=True).formula("down", "N - sum(up)")
    )
    rules.transition(each="i in range(N)", when="up[i]", rate=0.5, update="up[i] = false")
    chain = pickle.loads(pickle.dumps(rules.build()))
    assert smc.expected_reward(chain, "down / N", 2).value == pytest.approx(1 - math.exp(-1))


def test_a_small_model_needs_no_compiler():
    code = (
        "import sys, sparsemc as smc\n"
        "rules = smc.Rules().variable('n', max=500)\n"
        "rules.transition(when='n < 500', rate=1, update='n += 1', rewards={'r': 1}).build()\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_subclass_may_have_constants_and_questions_of_its_own():
    class Own(smc.Rules):
        def __init__(self):
            super().__init__({"room": 2})
            self.constants, self.questions = "mine", []

    model = Own().variable("n", max="room").transition(when="n < room", rate=4, update="n += 1")
    assert model.constants == "mine"
    assert smc.absorption_time(model).value == pytest.approx(0.5)
