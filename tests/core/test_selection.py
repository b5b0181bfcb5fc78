"""Sets, rewards and starts that name their states mean those states, in whatever order."""

import numpy as np
import pytest

import sparsemc as smc

pd = pytest.importorskip("pandas")

# The long-run law is (10, 5, 1) / 16, and the mean time from a to c is 4.
CHAIN = smc.CTMC([[-1, 1, 0], [2, -3, 1], [0, 5, -5]], states=["a", "b", "c"])


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_values_by_name_are_matched_by_name(form):
    reward = form({"c": 16, "a": 0, "b": 0})
    assert smc.long_run_reward(CHAIN, reward).value == pytest.approx(1)
    target = form({"c": True, "b": False, "a": False})
    assert smc.absorption_time(CHAIN, target).value == pytest.approx(4)
    law = form({"c": 0.75, "b": 0.25, "a": 0})
    assert CHAIN.with_initial(law).initial.tolist() == [0, 0.25, 0.75]
    assert smc.marginal(CHAIN, law, reward).value.tolist() == [0.25, 0.75]


def test_a_series_is_a_mask_or_a_list_of_states():
    mask = pd.Series({"c": True, "b": False, "a": False}, dtype="boolean")
    for target in mask, pd.Series(["c"]), pd.Series([2], index=[7]):
        assert smc.absorption_time(CHAIN, target).value == pytest.approx(4)
    with pytest.raises(smc.ModelError, match="no entry for the state 'c'"):
        smc.long_run_reward(CHAIN, pd.Series({"a": 1, "b": 2, "d": 3}))


def test_a_dict_leaves_the_other_states_at_zero():
    assert smc.long_run_reward(CHAIN, {"b": 16}).value == pytest.approx(5)
    with pytest.raises(smc.ModelError, match="dict of numbers"):
        smc.absorption_time(CHAIN, {"a": 0, "c": 1})


def test_a_result_serves_as_a_start():
    started = CHAIN.with_initial(smc.stationary(CHAIN))
    assert started.initial == pytest.approx(np.array([10, 5, 1]) / 16)


def test_a_tuple_that_names_no_state_is_not_taken_for_indices():
    chain = smc.explore((0, 0), lambda s: [(((s[0] + 1) % 3, 0), 1)])
    assert smc.absorption_time(chain, (2, 0)).value == pytest.approx(2)
    assert smc.absorption_time(chain, ((2, 0), (1, 0))).value == pytest.approx(1)
    with pytest.raises(smc.ModelError, match=r"No state is named \(2, 1\)"):
        smc.absorption_time(chain, (2, 1))


def test_a_mask_of_integers_is_indices_with_a_warning():
    with pytest.warns(UserWarning, match="Boolean dtype"):
        assert smc.absorption_time(CHAIN, [0, 0, 1]).value == 0


@pytest.mark.parametrize("question", [smc.long_run_reward, smc.absorption_time])
def test_a_function_is_told_what_to_become(question):
    with pytest.raises(smc.ModelError, match=r"is a function.*for state in chain\.states"):
        question(CHAIN, lambda state: state == "c")


def test_a_factors_columns_are_matched_to_its_rows():
    factor = pd.DataFrame({"down": [1, 0], "up": [0, 2]}, index=["up", "down"])
    assert smc.kron(factor, [[1]]).tocsr().toarray().tolist() == [[0, 1], [2, 0]]


def test_an_integer_that_is_a_name_is_pointed_to_index():
    chain = smc.CTMC.from_rates([[0, 1], [2, 0]], states=[5, 7])
    with pytest.raises(smc.ModelError, match=r"index 7.*chain\.index"):
        smc.absorption_time(chain, 7)
