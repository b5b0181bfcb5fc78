"""Rules keep their constants open, stop at a target, and run again on stored states."""

import pickle

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.building.search import breadth_first
from tests.building.test_rules import by_values


def plant(**constants):
    given = {"N": 2, "fail": "[(i + 1) / 8 for i in range(N)]", "room": "N + 1", "mend": 1}
    rules = smc.Rules(given | constants).variable("up", size="N", initial=True)
    rules.variable("spares", max="room", initial="room").label("all down", "not any(up)")
    rules.transition(each="i in range(N)", when="up[i]", rate="fail[i]", update="up[i] = false")
    return rules.transition(
        each="i in range(N)",
        when="spares > 0 and not up[i]",
        rate="mend",
        update="up[i] = true, spares -= 1",
        rewards={"cost": "mend + i"},
    )


def test_derived_constants_sizes_and_ranges_follow():
    small = plant()
    large = small.with_constants({"N": 3})
    assert isinstance(large, smc.Rules) and isinstance(large, smc.Model)
    assert large.constants == {"N": 3, "fail": [0.125, 0.25, 0.375], "room": 4, "mend": 1}
    assert by_values(large.build()) == by_values(plant(N=3).build())
    assert small.constants["room"] == 3 and small.build().n_states == 16
    assert small.with_constants({"fail[1]": 2}).constants["fail"] == [0.125, 2]
    assert pickle.loads(pickle.dumps(small)).with_constants({"N": 3}).build().n_states == 40


def test_the_rest_of_a_list_still_follows_once_an_entry_is_set():
    changed = plant().with_constants({"fail[0]": 9})
    assert changed.with_constants({"N": 3}).constants["fail"] == [9, 0.25, 0.375]
    assert changed.with_constants({"fail": [1, 2]}).constants["fail"] == [1, 2]
    grid = smc.Rules({"m": [[1, 2]]})
    for setting in {"m[0][1]": 3}, {"m[0]": [4, 5]}, {"m[0][1]": 6}:
        grid = grid.with_constants(setting)
    assert grid.constants == {"m": [[4, 6]]}


def test_models_share_nothing_with_each_other_or_the_caller():
    tops, rates = [1, 2], np.array([1.0, 2.0])
    first = smc.Rules({"rates": rates}).variable("x", size=2, max=tops)
    first.transition(each="i in range(2)", when="x[i] < 1", rate="rates[i]", update="x[i] += 1")
    tops[0], rates[0] = 0, 9
    first.constants["rates"][0] = 9
    second = first.with_constants({}).variable("y", max=1).transition(rate=1, update="y = 1")
    assert first.constants == second.constants == {"rates": [1, 2]}
    assert (first._chain().n_states, second._chain().n_states) == (4, 8)
    assert first.transition(rate=1, update="x[1] = 2")._chain().n_states == 6


@pytest.mark.parametrize(
    ("constants", "message"),
    [({"n": 3}, "no 'n' to set"), ({"N": 0}, "up.size is 0"), ({"N": "room"}, "defined by itself")],
)
def test_bad_constants_are_refused_at_once(constants, message):
    with pytest.raises(smc.ModelError, match=message):
        plant().with_constants(constants)


def test_rules_that_were_pickled_as_numbers_still_build():
    state = {k: v for k, v in vars(plant()).items() if k not in ("_written", "_declared")}
    old = object.__new__(smc.Rules)
    old.__setstate__(state)
    assert old.constants["room"] == 3 and old.variable("z", max=1).build().n_states == 16
    with pytest.raises(smc.ModelError, match="earlier release"):
        old.with_constants({"N": 3})


def test_the_search_stops_at_a_target(monkeypatch):
    monkeypatch.setattr(breadth_first, "_SCOUT_ABOVE", 10)
    walk = smc.Rules().variable("n", max=10**9).label("far away", "n == 5000")
    walk.transition(rate=2, update="n += 1", rewards={"steps": 1})
    for target in "far away", "n >= 5000":
        chain = walk._chain(target)
        assert chain.n_states == 5001 and chain.transition_rewards["steps"].sum() == 5000
        assert smc.absorption_time(chain, target).value == pytest.approx(2500)
    with pytest.raises(smc.ModelError, match="divides by zero where n=3"):
        walk._chain("1 / (n - 3) > 1")


@pytest.mark.parametrize("target", [3, [1, 2], "no such", "spares", "pi > 3", "spares=0, up[0]"])
def test_any_other_set_gets_the_whole_chain(target):
    assert plant().reward("pi", "spares")._chain(target).n_states == 16


def test_rates_are_evaluated_again_on_stored_states():
    stored = plant().build()
    for constants in {"mend": 3}, {"mend": 0}, {"room": 3, "fail": [0, 1]}:
        again, fresh = plant(**constants)._chain_on(stored), plant(**constants).build()
        assert all((again.variables[k] == column).all() for k, column in stored.variables.items())
        assert by_values(fresh).items() <= by_values(again).items()
    paid = plant(mend=3)._chain_on(stored).transition_rewards["cost"]
    assert set(paid.data) == {3, 4}


def test_states_that_only_new_rates_reach_are_appended():
    stored = plant(mend=0).build()
    again = plant()._chain_on(stored)
    assert (stored.n_states, again.n_states) == (4, 16)
    assert (again.variables["up[0]"][:4] == stored.variables["up[0]"]).all()
    assert by_values(again) == by_values(plant().build())
    assert plant(room=5)._chain_on(stored).initial[4] == 1
    for constants in {"room": 1}, {"N": 3}:
        with pytest.raises(smc.ModelError, match="Build anew"):
            plant(**constants)._chain_on(stored)
