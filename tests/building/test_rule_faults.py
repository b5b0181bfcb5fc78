import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.building.search import breadth_first, scouting
from sparsemc.core import memory


def counter(**options):
    rules = smc.Rules({"c": 3}, **options).variable("n", max="c")
    return rules.variable("up", size=2, initial=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"update": "n += 1"}, r"update is 'n \+= 1': n becomes 4 in the state n=3, up\[0\]=true"),
        ({"update": "n = 1 / 2"}, "n becomes 0.5 .* whole numbers from 0 to 3"),
        (
            {"rate": "1 - 2 * n", "update": "n = 1"},
            r"rate is '1 - 2 \* n': it is -1 in the state n=1",
        ),
        ({"rate": float("inf")}, "it is inf"),
        ({"rate": float("nan")}, "rate is nan"),
        ({"rate": "1 / n"}, "divides by zero where n=0"),
        ({"rate": "[1][n]", "update": "n = 1"}, "has the index 1 where n=1"),
        ({"rewards": {"r": "log(n)"}}, "rewards.r is .* no value for 0"),
        ({"rewards": {"r": "inf"}}, "rewards.r is 'inf': it is infinite"),
        ({"rewards": 3}, "amounts by reward name"),
        ({"when": "n"}, "when is 'n': n is a number where a condition"),
        ({"when": "false", "rate": "upp"}, "'upp' is unknown. Did you mean 'up'"),
        ({"update": "nn = 1"}, "Did you mean 'n'"),
        ({"update": "c = 1"}, "c is no variable"),
        ({"update": "n = 1, n = 2"}, "sets n twice"),
        ({"update": "n = 1 and up[0] = false"}, "Separate assignments with commas"),
        ({"update": "n + 1"}, "'=', '[+]=' or '-='"),
        ({"update": "up[0] = 2"}, "is Boolean"),
        ({"update": "up[n] = false"}, "depends on the state"),
        ({"update": "up = [true]"}, "a family of 2 is given 1"),
        ({"update": {"n": 1}}, "Give a string"),
        ({"each": "i in range(3)", "update": "up[i] = false"}, r"update \(i=2\) is .* index 2"),
        ({"each": "n in range(3)"}, "'n' is taken"),
        ({"each": "i in 3"}, "single value"),
        ({"each": "i in range(1000), j in range(1000)"}, "100,000 operations"),
        ({"probability": 1}, "needs a rate, and only that"),
    ],
)
def test_a_bad_transition_is_named(keys, message):
    with pytest.raises(smc.ModelError, match=rf"^transitions\[1\].*{message}"):
        counter().transition(rate=1).transition(**{"rate": 1, **keys}).build()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.variable("m"), "variables.m has no max"),
        (lambda r: r.variable("m", min=2, max=1), "below the min"),
        (lambda r: r.variable("m", max="c / 2"), "max is 1.5"),
        (lambda r: r.variable("m", max=float("inf")), "max is inf"),
        (lambda r: r.variable("m", max="n"), "'n' is unknown"),
        (lambda r: r.variable("m", max=2, initial=3), "initial is 3"),
        (lambda r: r.variable("m", size=2, max=[1]), "has 1 entries"),
        (lambda r: r.variable("m", size=10**9, max=1), "size is 1,000,000,000"),
        (lambda r: r.variable("a b", max=1), "named 'a b'"),
        (lambda r: r.variable("c", max=1), "has the name of a constant"),
        (lambda r: r.label("n", "true"), "has the name of a variable"),
        (lambda r: r.label("big", "n + 1"), "labels.big is .* a number"),
        (lambda r: r.reward("r", "1 / n"), "rewards.r is .* where n=0"),
        (lambda r: r.formula("f", "g").formula("g", "f + 1"), "g -> f -> g"),
        (lambda r: r.formula("f", "g").formula("g", "zz"), "formulas.g is 'zz'"),
        (lambda r: r.transition(each="i in [1, 2]", rate=1e308), "n=0, .* past the largest"),
        (lambda r: r.build(max_states=0.5), "max_states is 0.5"),
        (lambda r: smc.Rules(), "no variables"),
        (lambda r: smc.Rules(time="discreet"), "Did you mean 'discrete'"),
    ],
)
def test_a_bad_declaration_is_named(change, message):
    with pytest.raises(smc.ModelError, match=message):
        change(counter()).build()


def test_probabilities_must_sum_to_one():
    rules = counter(time="discrete").transition(when="n < 3", probability=0.5, update="n += 1")
    with pytest.raises(smc.ModelError, match=r"in the state n=2, .* sum to 0\.5\."):
        rules.transition(when="n < 2", probability=0.5).build()


def test_a_fault_deep_in_a_large_model_names_its_state():
    rules = smc.Rules().variable("n", max=10**6).transition(rate="300000.5 - n", update="n += 1")
    with pytest.raises(smc.ModelError, match=r"it is -0\.5 in the state n=300001\."):
        rules.build()


def switches(size):
    rules = smc.Rules().variable("on", size=size, initial=False)
    return rules.transition(each=f"i in range({size})", rate=1, update="on[i] = not on[i]")


def test_max_states_is_exact_and_gives_the_size():
    assert switches(5).build(max_states=32).n_states == 32
    with pytest.raises(smc.ModelError, match="more than max_states = 31 states .* allow 32"):
        switches(5).build(max_states=31)
    with pytest.raises(smc.ModelError, match="100,000 states .* about 1e30"):
        switches(100).build(max_states=1e5)


def test_a_model_too_large_for_memory_is_refused_early(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    with pytest.raises(smc.ModelError, match=r"at least \d{3},\d{3} states .* 0.2 GB are free"):
        switches(50).build()


@pytest.mark.parametrize("size", [1, 2, 30])
def test_a_runaway_is_refused_before_it_is_searched(size, monkeypatch):
    monkeypatch.setattr(breadth_first, "_SCOUT_ABOVE", 100)
    rules = smc.Rules().variable("n", size=size, max=10**9)
    rules.transition(each=f"i in range({size})", rate="n[i]", update="n[i] -= 1")
    rules.transition(each=f"i in range({size})", rate=1, update="n[i] += 1")
    linked = rules._linked()
    runaway = breadth_first.Search(linked.successors(), linked.starts(), 10**6)
    with pytest.raises(smc.ModelError, match="more than max_states = 1,000,000"):
        runaway.run()
    assert runaway.table.count < 10**5


UPDATES = [
    "a += 1",
    "a -= 1, b += 2",
    "b -= 1",
    "a = 0",
    "a = b, b = a",
    "on = not on",
    "a = (a + 1) % 8, b += a == 7",
    "a = 7 - a, on = true",
]
GUARDS = ["true", "on", "a != 3", "a + b < 6", "b % 2 == 0"]


@given(st.lists(st.tuples(st.sampled_from(GUARDS), st.sampled_from(UPDATES)), min_size=1))
def test_scouting_never_counts_more_states_than_there_are(transitions):
    rules = smc.Rules().variable("a", max=7, initial=1).variable("b", max=7)
    rules.variable("on", initial=False)
    in_range = {"a += 1": "a < 7", "a -= 1, b += 2": "a > 0 and b < 6", "b -= 1": "b > 0"}
    for guard, update in transitions:
        rules.transition(when=f"{guard} and {in_range.get(update, 'b < 7')}", rate=1, update=update)
    linked = rules._linked()
    assert (
        scouting.least_states(linked.successors(), linked.starts()[0], 127)
        <= rules.build().n_states
    )
