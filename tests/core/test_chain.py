"""What a chain accepts, what it keeps, and what it says of bad input."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc

Q = [[-3, 1, 2], [4, -4, 0], [0, 5, -5]]
FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32, np.float64, np.longdouble])
@pytest.mark.parametrize("form", [*FORMATS, "dense"])
def test_every_format_and_dtype_gives_the_same_matrix(form, dtype):
    given = np.array(Q, dtype)
    matrix = smc.CTMC(given if form == "dense" else sp.coo_matrix(given).asformat(form)).matrix
    assert isinstance(matrix, sp.csr_array)
    assert matrix.toarray().tolist() == Q


def test_duplicates_add_without_overflow_and_the_input_is_untouched():
    data, indices = np.array([100, 0, 100, 7], np.int8), np.array([1, 2, 1, 0], np.int32)
    for values in (data, data.astype(float)):
        given = sp.csr_array((values.copy(), indices.copy(), [0, 3, 4, 4]), shape=(3, 3))
        chain = smc.CTMC.from_rates(given)
        assert chain.matrix.toarray().tolist() == [[-200, 200, 0], [7, -7, 0], [0, 0, 0]]
        assert given.data.tolist() == data.tolist()
        assert given.indices.tolist() == indices.tolist()
        assert len(smc.classify(chain).closed) == 2  # The stored zero is no edge.


def test_a_chain_shares_nothing_with_its_caller():
    matrix, reward, mask = sp.csr_array(np.array(Q, float)), np.ones(3), np.ones(3, bool)
    chain = smc.CTMC(matrix, rewards={"r": reward}, labels={"all": mask})
    matrix.data[:], reward[:], mask[:], chain.matrix.data[:] = 0, 0, False, 0
    assert chain.matrix.toarray().tolist() == Q
    assert chain.rewards["r"].all()
    assert chain.labels["all"].all()
    for array in (chain.initial, chain.rewards["r"], chain.labels["all"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(TypeError):
        chain.labels["new"] = mask


def test_a_dtmc_has_a_self_loop_only_where_its_input_does():
    thirds = np.array([[0, 1 / 3, 1 / 3, 1 / 3], *[[1, 0, 0, 0]] * 3], np.float32)
    chain = smc.DTMC(thirds)
    assert not chain.matrix.diagonal().any()
    assert smc.classify(chain).periods == [2]
    assert smc.stationary(chain).value == pytest.approx([1 / 2, 1 / 6, 1 / 6, 1 / 6], rel=1e-14)


def test_the_smallest_exit_probability_survives_its_diagonal():
    assert float(smc.absorption_time(smc.DTMC([[1, 2.0**-80], [0, 1]]))) == 2.0**80


@pytest.mark.parametrize(
    ("initial", "law"),
    [
        (2, [0, 0, 1]),
        ("b", [0, 1, 0]),
        ("a", [0, 0, 1]),  # The label wins over the state name.
        ((1, 2), [0, 0, 1]),
        ([0.5, 0.5, 0], [0.5, 0.5, 0]),
        (np.array([0, 1, 0]), [0, 1, 0]),
    ],
)
def test_ways_to_give_a_start(initial, law):
    chain = smc.CTMC(Q, initial=initial, states=["a", "b", (1, 2)], labels={"a": [2]})
    assert chain.initial.tolist() == law


def test_integers_are_indices_even_where_states_are_named_by_integers():
    with pytest.warns(UserWarning, match="taken for an index"):
        chain = smc.CTMC(Q, states=[2, 0, 1], labels={"set": [0]}, initial=0)
    assert chain.labels["set"].tolist() == [True, False, False]
    assert chain.index(0) == 1


def test_transition_rewards_count_per_jump_with_self_loops():
    chain = smc.CTMC.from_rates(
        [[2, 1], [3, 0]], rewards={"c": [1, 0]}, transition_rewards={"c": [[10, 100], [1000, 5]]}
    )
    rate = 0.75 * (1 + 2 * 10 + 1 * 100) + 0.25 * 3 * 1000
    assert float(smc.long_run_reward(chain, "c")) == pytest.approx(rate, rel=1e-14)
    per_state = smc.DTMC([[0.5, 0.5], [1, 0]], transition_rewards={"c": [3, 0]})
    assert per_state.transition_rewards["c"].toarray().tolist() == [[3, 3], [0, 0]]
    assert float(smc.long_run_reward(per_state, "c")) == pytest.approx(2, rel=1e-14)


def test_an_income_that_the_cost_per_jump_nearly_cancels():
    rates = [[0, 0.125, 0.2], [1, 0, 0], [1, 0, 0]]
    chain = smc.CTMC.from_rates(
        rates, rewards={"c": [325_000.001, 0, 0]}, transition_rewards={"c": [-1e6, 0, 0]}
    )
    leaving = Fraction(0.125) + Fraction(0.2)
    truth = (Fraction(325_000.001) - 10**6 * leaving) / (1 + leaving)
    found = smc.long_run_reward(chain, "c")
    assert abs(Fraction(found.value) - truth) <= found.error


def test_a_reward_rate_that_underflows_is_refused():
    chain = smc.CTMC.from_rates([[0, 1e-200], [0, 0]], transition_rewards={"c": [1e-150, 0]})
    with pytest.raises(smc.ModelError, match="another unit"):
        smc.accumulated_reward(chain, "c")


def test_an_open_start_is_needed_only_where_it_matters():
    assert float(smc.long_run_reward(smc.CTMC(Q, initial=None), [1, 1, 1])) == pytest.approx(1)
    with pytest.raises(smc.ModelError, match="needs a start"):
        smc.stationary(smc.DTMC(np.eye(2), initial=None))


def out_of_range():
    matrix = sp.csr_array(np.eye(2))
    matrix.indices[1] = 7
    return matrix


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smc.CTMC([[-1, 1], [np.nan, 0]]), r"Row 1 of Q has nan in column 0"),
        (lambda: smc.CTMC([[-np.inf, 1], [0, 0]]), r"Row 0 of Q has -inf in column 0"),
        (lambda: smc.CTMC([[1, -1], [0, 0]], states="ab"), r"states is 'ab'"),
        (lambda: smc.CTMC([[1, -1], [0, 0]], states=["a", "b"]), r"state 'a'.*-1 in column 1"),
        (lambda: smc.CTMC([[-1, 1], [2, -1.5]]), r"Row 1 of Q sums to 0.5.*from_rates"),
        (lambda: smc.CTMC(np.transpose(Q)), r"transpose"),
        (lambda: smc.CTMC([[0.5, 0.5], [1, 0]]), r"may be a DTMC"),
        (lambda: smc.CTMC([[-1e-30, 2e-30], [0, 0]]), r"Row 0 of Q sums to 1e-30"),
        (lambda: smc.CTMC.from_rates([[0, 1e308, 1e308]] + [[0] * 3] * 2), r"Row 0.*largest"),
        (lambda: smc.DTMC([[0.5, 1], [0.5, 0]]), r"Row 0 of P sums to 1.5.*transpose"),
        (lambda: smc.DTMC([[0.333, 0.666], [0, 1]]), r"Row 0 of P sums to 0.999"),
        (lambda: smc.DTMC([[-1, 2], [0, 1]]), r"Row 0 of P has -1 in column 0"),
        (lambda: smc.DTMC(np.ones((2, 3)) / 3), r"shape \(2, 3\).*square"),
        (lambda: smc.DTMC([]), r"empty"),
        (lambda: smc.DTMC(sp.csr_array((0, 0))), r"empty"),
        (lambda: smc.DTMC([[1], [0.5, 0.5]]), r"equal length"),
        (lambda: smc.DTMC([[1j]]), r"real numbers"),
        (lambda: smc.DTMC(out_of_range()), r"index 7"),
        (lambda: smc.CTMC(Q, initial=3), r"index 3.*0 to 2"),
        (lambda: smc.CTMC(Q, initial=-1), r"index -1"),
        (lambda: smc.CTMC(Q, initial=[0.5, 0.4, 0]), r"sums to 0.9"),
        (lambda: smc.CTMC(Q, initial=[1.5, -0.5, 0]), r"-0.5 in state 1"),
        (lambda: smc.CTMC(Q, initial=[1, 0]), r"needs 3 entries"),
        (lambda: smc.CTMC(Q, initial="two", labels={"two": [0, 1]}), r"holds 2 states"),
        (lambda: smc.CTMC(Q, labels={"x": [True, False]}), r"'x' is a mask"),
        (lambda: smc.CTMC(Q, labels={"x": [0.5]}), r"holds 0.5"),
        (lambda: smc.CTMC(Q, rewards={"r": [0, np.inf, 0]}), r"'r' is inf at index 1"),
        (lambda: smc.CTMC(Q, transition_rewards={"r": np.eye(2)}), r"3 by 3"),
        (lambda: smc.CTMC(Q, states=["a", "b", "a"]), r"0 and 2 are both named 'a'"),
        (lambda: smc.absorption_time(smc.CTMC(Q, labels={"down": [1]}), "dwon"), r"mean 'down'"),
        (lambda: smc.long_run_reward(smc.CTMC(Q, labels={"down": [1]}), "Down"), r"mean 'down'"),
        (lambda: smc.absorption_time(smc.CTMC(Q), [1], moment=1.5), r"moment is 1.5"),
        (lambda: smc.stationary(smc.CTMC(Q), method="gthh"), r"mean 'gth'"),
        (lambda: smc.stationary(smc.CTMC(Q), rtol=-1), r"rtol is -1"),
        (lambda: smc.stationary(smc.CTMC(Q), rtol=0, atol=0), r"both 0"),
        (lambda: smc.stationary(np.array(Q)), r"Wrap a matrix"),
    ],
)
def test_bad_input_names_the_place_and_the_fix(make, message):
    with pytest.raises(smc.ModelError, match=message):
        make()
