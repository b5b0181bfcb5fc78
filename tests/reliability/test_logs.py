"""``estimate_rates`` on logs as people keep them."""

import io

import numpy as np
import pandas as pd
import pytest

from sparsemc import CTMC, ModelError, transient
from sparsemc.reliability import FailureModel, estimate_rates

pytestmark = pytest.mark.filterwarnings("error")

LOG = "state,hours,failure\n{a},1,\n{b},0.5,{x}\n{a},3,\n{b},1.5,{y}\n{c},2,\n"
READINGS = [{}, {"keep_default_na": False}, {"dtype_backend": "numpy_nullable"}, {"dtype": str}]


@pytest.mark.parametrize("reading", READINGS, ids=str)
@pytest.mark.parametrize(
    ("codes", "states", "types"),
    [
        (["good", "worn", "poor", "leak", " jam"], ["good", "worn", "poor"], ["leak", "jam"]),
        ([0, 1, 2, 0, 1], 3, 2),
        ([0, 1, 2, 0, 1], ["good", "worn", "poor"], [0, 1]),
        ([1, 2, 3, 1, 2], [1, 2, 3], [1, 2]),
        ([1, 2, 3, 10, 20], ["1", "2", "3"], ["10", "20"]),
    ],
)
def test_blanks_and_codes(reading, codes, states, types):
    log = pd.read_csv(io.StringIO(LOG.format(**dict(zip("abcxy", codes, strict=True)))), **reading)
    fit = estimate_rates(log.state, log.hours, log.failure, states=states, failure_types=types)
    assert fit.rates.toarray().tolist() == [[-0.5, 0.5, 0], [0, -1, 0], [0, 0, 0]]
    assert fit.failure_rates.toarray().tolist() == [[0, 0], [0.5, 0.5], [0, 0]]


def test_integers_that_could_be_names_stay_indices_with_a_warning():
    rest, names = ([1, 0.5, 3], [None, 0, None]), {"states": [1, 2, 3], "failure_types": 1}
    with pytest.warns(UserWarning, match="indices: 1 means the state 2"):
        assert estimate_rates([1, 2, 1], *rest, **names).time_in_state.tolist() == [0, 4, 0.5]
    assert estimate_rates(list("121"), *rest, **names).time_in_state.tolist() == [4, 0.5, 0]
    with pytest.warns(UserWarning, match="1 means the state 2"):
        FailureModel([[-1, 1], [0, -1]], [0, 1], states=[1, 2])


def test_a_stay_of_no_length_keeps_its_jump_unless_its_state_is_critical():
    def rate(durations, **more):
        log = [0, 1, 2, 0, 1, 2], durations, [None, None, 0] * 2
        return estimate_rates(*log, states=3, failure_types=1, **more).rates[1, 2]

    with pytest.warns(UserWarning, match="length 0 count as jumps"):
        assert rate([1, 0, 1, 1, 2, 1]) == 1
    assert rate([1, 0, 1, 1, 2, 1], critical=[]) == 1
    assert rate([1, 0, 1, 1, 2, 1], critical=[1]) == 0.5
    with pytest.warns(UserWarning, match="taken for preventive actions"):
        assert rate([1, 0, 1, 1, 0, 1]) == 0
    assert rate([1, 0, 1, 1, 0, 1], critical=np.array([False, True, False])) == 0


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 2, 1, 3], [2, 0, 1, 3]])
def test_units_are_not_joined(order):
    log = pd.DataFrame({"unit": list("aabb"), "state": [0, 1, 0, 1], "hours": [1, 2, 3, 4]})
    log = log.iloc[order]
    fit = estimate_rates(log.state, log.hours, [""] * 4, states=2, failure_types=1, units=log.unit)
    assert fit.rates.toarray().tolist() == [[-0.5, 0.5], [0, 0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"visited": [0, np.nan]}, r"visited\[1\] is blank"),
        ({"visited": [0, 0.5]}, "state 0.5"),
        ({"durations": [1, pd.NA]}, r"durations\[1\] is blank"),
        ({"durations": pd.to_timedelta([1, 2], "h")}, "time spans"),
        ({"failures": [0.0, 1.0]}, "0.0, which is not the name"),
        ({"units": ["a", None]}, r"units\[1\] is blank"),
        ({"units": ["a"]}, "1 units for 2 stays"),
    ],
)
def test_bad_logs(changes, message):
    log = {"visited": [0, 1], "durations": [1, 2], "failures": [None, None]} | changes
    with pytest.raises(ModelError, match=message):
        estimate_rates(**log, states=2, failure_types=[1, 2])


@pytest.mark.parametrize("blank", [np.nan, pd.NA])
def test_a_blank_among_the_names_is_no_failure(blank):
    ends = pd.Series([blank, "jam", blank], dtype=object)
    fit = estimate_rates([0, 1, 0], [1, 1, 1], ends, states=2, failure_types=ends.unique())
    assert fit.rates[0, 1] == 0.5 and fit.failure_rates.toarray().tolist() == [[0, 0], [0, 1]]


def test_empty_text_among_the_names_gets_a_warning():
    with pytest.warns(UserWarning, match="Empty text in failures is taken for a failure type"):
        estimate_rates([0, 1], [1, 1], ["", "jam"], states=2, failure_types=["", "jam"])


def test_signs_of_a_join_get_a_warning_unless_units_are_given():
    log, sizes = pd.concat([pd.Series([0, 1])] * 2), {"states": 2, "failure_types": 1}
    for visited, sign in ((log, "index came before"), ([0, 1, 1, 0], "same state")):
        with pytest.warns(UserWarning, match=rf"visited\[2\] may begin another.*{sign}"):
            estimate_rates(visited, [1] * 4, [None] * 4, **sizes)
        assert estimate_rates(visited, [1] * 4, [None] * 4, **sizes, units=[7] * 4).rates[1, 0] > 0


def test_results_and_series_are_matched_to_a_failure_models_states():
    def model(states, initial="new"):
        rates, failing = np.array([[-2, 2], [0, -4]]), np.array([[0], [4]])
        order = [["new", "old"].index(name) for name in states]
        return FailureModel(rates[np.ix_(order, order)], failing[order], initial, states=states)

    lives = model(["new", "old"]).mean_life(all_states=True)
    income = model(["old", "new"]).income_until_failure(lives)
    assert income.value == pytest.approx(0.75 / 2 + 0.25 / 4)
    law = transient(CTMC.from_rates([[0, 1], [0, 0]], states=["new", "old"]), 2)
    for start in law, law.to_pandas():
        life = model(["old", "new"], start).mean_life()
        assert life.value == pytest.approx(0.25 + 0.5 * np.exp(-2))
