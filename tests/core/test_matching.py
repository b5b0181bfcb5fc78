"""A result that comes back in means the states that it was found on, in whatever order."""

import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc

RATES = np.array([[0, 1, 0.5, 0], [2, 0, 1, 0], [0, 0.3, 0, 4], [1, 0, 0, 0]])
NAMES = np.array(["a", "b", "c", "d"])
COLUMNS = {"x": np.array([0, 0, 7, 7]), "y[0]": np.array([False, True, False, True])}


def permuted(order, *, names=False, variables=False):
    return smc.CTMC.from_rates(
        RATES[np.ix_(order, order)],
        states=NAMES[order] if names else None,
        variables={name: column[order] for name, column in COLUMNS.items()} if variables else None,
    )


@given(st.permutations(range(4)), st.sampled_from([(True, False), (False, True), (True, True)]))
def test_results_follow_their_states(order, described):
    how = dict(zip(("names", "variables"), described, strict=True))
    one, other = permuted(list(range(4)), **how), permuted(order, **how)
    law = pickle.loads(pickle.dumps(smc.transient(one, 0.4)))
    assert other.with_initial(law).initial == pytest.approx(law.value[order])
    laws = smc.transient(one, [0.1, 0.4])
    by_state = smc.marginal(other, laws, np.array(order))
    assert by_state.value == pytest.approx(laws.value)
    times = smc.absorption_time(one, [3], all_states=True)
    assert smc.expected_reward(other, times, 0).value == pytest.approx(times.value[order[0]])


def test_variables_come_before_names():
    one = smc.CTMC.from_rates([[0, 1], [0, 0]], states=["s0", "s1"], variables={"up": [1, 0]})
    two = smc.CTMC.from_rates([[0, 0], [1, 0]], states=["s0", "s1"], variables={"up": [0, 1]})
    later = smc.expected_reward(two.with_initial(smc.transient(one, 0.1)), "up", 0.1)
    assert later.value == pytest.approx(math.exp(-0.2))


def test_names_serve_where_variables_tell_no_states_apart():
    described = {"variables": {"cost": [1, 1]}, "R": [[0, 1], [0, 0]]}
    law = smc.transient(smc.CTMC.from_rates(states=["a", "b"], **described), 1)
    turned = smc.CTMC.from_rates(states=["b", "a"], **described)
    assert turned.with_initial(law).initial[1] == pytest.approx(math.exp(-1))


def test_names_that_a_file_made_text_are_matched():
    law = smc.transient(smc.CTMC.from_rates([[0, 1], [0, 0]], states=[5, 7]), 1)
    text = smc.CTMC.from_rates([[0, 1], [0, 0]], states=["7", "5"])
    assert text.with_initial(law).initial[1] == pytest.approx(math.exp(-1))
    law = smc.transient(smc.CTMC.from_rates([[0, 1], [0, 0]], variables={"n": [5, 7]}), 1)
    printed = smc.CTMC.from_rates([[0, 1], [0, 0]], states=["n=7", "n=5"])
    assert printed.with_initial(law).initial[1] == pytest.approx(math.exp(-1))


def test_positions_count_where_there_is_nothing_to_match():
    law = smc.transient(permuted([0, 1, 2, 3], names=True), 0.4)
    for chain in permuted([3, 2, 1, 0]), permuted([3, 2, 1, 0], variables=True):
        assert chain.with_initial(law).initial == pytest.approx(law.value)


def counter(most):
    return (
        smc.Rules()
        .variable("n", max=most)
        .transition(when=f"n < {most}", rate=1, update="n += 1")
        .build()
    )


def test_a_law_is_zero_on_the_states_that_it_lacks():
    start = counter(3).with_initial(smc.transient(counter(1), 1)).initial
    assert start == pytest.approx([math.exp(-1), 1 - math.exp(-1), 0, 0])


def test_a_marginal_starts_the_chain_of_its_variables():
    law = smc.marginal(permuted([0, 1, 2, 3], variables=True), [0.1, 0.2, 0.3, 0.4], "x")
    small = smc.CTMC.from_rates([[0, 1], [1, 0]], variables={"x": [7, 0]})
    assert small.with_initial(law).initial == pytest.approx([0.7, 0.3])


def test_states_that_do_not_correspond_are_refused():
    with pytest.raises(smc.ModelError, match=r"probability to the state 'n=2'.*\.value"):
        counter(1).with_initial(smc.transient(counter(3), 1))
    with pytest.raises(smc.ModelError, match="no value for the state 'n=2'"):
        smc.long_run_reward(counter(3), smc.absorption_time(counter(1), all_states=True))
    with pytest.raises(smc.ModelError, match="'n=0', which cannot be matched"):
        permuted([0, 1, 2, 3], variables=True).with_initial(smc.stationary(counter(3)))
    renamed = smc.CTMC.from_rates(RATES, states=list("abcz"))
    with pytest.raises(smc.ModelError, match="state 'z'"):
        smc.marginal(permuted([0, 1, 2, 3], names=True), smc.stationary(renamed), [0, 0, 1, 1])


@pytest.mark.parametrize("rtol", [1e-8, 1e-6, 1e-3, 0.1])
@pytest.mark.parametrize("method", ["auto", "uniformization", "krylov", "shift-invert", "squaring"])
def test_every_law_serves_as_a_start_and_keeps_its_bound(rtol, method):
    from scipy.linalg import expm

    chain = smc.CTMC.from_rates(sp.diags_array([[1.0] * 59, [0.7] * 59], offsets=[1, -1]))
    for t in 0.3, 24:
        law = smc.transient(chain, t, rtol=rtol, method=method)
        miss = np.abs(law.value - expm(chain.matrix.toarray() * t)[0]).sum()
        assert miss - 1e-13 <= law.error <= rtol + 1e-15
        for start in law, law.value:
            assert chain.with_initial(start).initial == pytest.approx(law.value, abs=1e-7)


@pytest.mark.parametrize("law", [[0.5, 0.4999], [0.5, 0.500001], [1.000001, -0.000001]])
def test_a_mistaken_law_is_refused(law):
    with pytest.raises(smc.ModelError, match="initial"):
        counter(1).with_initial(law)


def test_states_are_printed_by_their_variables_and_taken_back():
    chain = permuted([0, 1, 2, 3], variables=True)
    law = smc.stationary(chain)
    assert law.states is None
    names = [line.split("  ")[0] for line in str(law).splitlines()[2:]]
    assert names == ["x=0, y=[False]", "x=0, y=[True]", "x=7, y=[False]", "x=7, y=[True]"]
    for i, name in enumerate(names):
        assert chain.index(name) == chain.with_initial(name.lower()).initial.argmax() == i
        for target in name, [name], {name: True}:
            assert smc.long_run_reward(
                smc.CTMC.from_rates(RATES, variables=COLUMNS, labels={"it": target}), "it"
            ).value == pytest.approx(law.value[i])
    with pytest.raises(smc.ModelError, match="no state has these values"):
        smc.absorption_time(chain, "x=3, y=[True]")


def test_closed_classes_are_printed_after_their_least_state():
    R = [[0, 1, 3, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    found = smc.absorption_probabilities(smc.CTMC.from_rates(R, states=NAMES))
    rows = [line.split("  ")[0] for line in str(found).splitlines()[1:]]
    assert rows == ["class", "b", "c and 1 more"] and found.states is None


def test_a_tuple_is_taken_back_as_it_is_printed():
    chain = smc.explore((0, 0), lambda s: [(((s[0] + 1) % 3, 0), 1)])
    assert smc.absorption_time(chain, "(2, 0)").value == pytest.approx(2)


@pytest.mark.parametrize("states", [[1, 2, 3], ["1", "2", "3"]])
def test_an_index_that_names_another_state_draws_a_warning(states):
    with warnings.catch_warnings(action="error"):
        chain = smc.CTMC.from_rates([[0, 1, 0], [0, 0, 1], [0, 0, 0]], states=states)
        second = chain.index(states[1])
        assert smc.absorption_time(chain, second).value == pytest.approx(1)
        assert smc.absorption_time(chain.with_initial(second), [chain.index(states[2])]).value == 1
        assert smc.absorption_time(chain, 0).value == 0
    for target in 2, [2], np.array([2]), range(2, 3):
        with pytest.warns(UserWarning, match=r"index.*named '?3.*chain\.index") as caught:
            assert smc.absorption_time(chain, target).value == pytest.approx(2)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="initial holds 1"):
        chain.with_initial(1)


def queue(phases, **options):
    stay, turn = np.eye(phases), np.roll(np.eye(phases), 1, axis=1)
    return smc.LevelChain(
        lambda k: {k + 1: 0.8 * stay, k: turn} | ({k - 1: stay} if k else {}), **options
    )


def test_the_law_of_a_level_chain_is_matched_by_level_and_phase():
    law = pickle.loads(pickle.dumps(smc.transient(queue(2), 1)))
    n = law.value.size
    longer = queue(2).truncated(n)
    assert longer.with_initial(law).initial == pytest.approx(np.pad(law.value, (0, n)))
    place = np.arange(n)[::-1]
    turned = smc.CTMC.from_rates(
        np.ones((n, n)) - np.eye(n), variables={"level": place // 2, "phase": place % 2}
    )
    assert turned.with_initial(law).initial == pytest.approx(law.value[::-1])
    back = smc.marginal(queue(2), smc.transient(turned.with_initial(law), 0), "level")
    assert back.value == pytest.approx(law.value.reshape(-1, 2).sum(axis=1))
    with pytest.raises(smc.ModelError, match="phase=1"):
        smc.marginal(queue(1), law, "level")
    other = smc.CTMC.from_rates(np.zeros((n, n)), variables={"x": place})
    assert other.with_initial(law).initial == pytest.approx(law.value)


def test_a_tolerance_that_is_only_just_in_reach_is_met():
    short = queue(1, max_levels=40)
    law = smc.transient(short, 200, rtol=5e-4)
    assert 0.45 * 5e-4 < law.error <= 5e-4
    assert short.truncated(40).with_initial(law).initial == pytest.approx(law.value, rel=1e-3)
    with pytest.raises(smc.ConvergenceError, match=r"0\.0001 was asked for"):
        smc.transient(short, 200, rtol=1e-4)
