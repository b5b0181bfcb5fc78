import decimal
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.display.digits import supported

STATES = ("up", "<b>down</b> $x$", "\x1b[31mred")


def law(**more):
    return smc.Result(np.array([0.7123456, 0.2876544, 1e-30]), 2e-4, True, "gth", **more)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.123456789, 1e-4, ("0.1235", "0.0002")),
        (0.8, 1e-12, ("0.8", "2e-12")),
        (-1234567.891, 300.0, ("-1.2346e+06", "4e+02")),
        (1.23456789e-12, 2e-18, ("1.234568e-12", "3e-18")),
        (0.99999999, 1e-3, ("1", "0.002")),
        (1 / 3, 1e-300, ("0.333333333333333", "4e-16")),
        (3e-20, 1e-15, ("~0", "2e-15")),
        (0.0, 0.0, ("0", "0")),
        (math.inf, 0.0, ("inf", "0")),
        (0.4321, math.inf, ("0.4", "inf")),
    ],
)
def test_digits_stop_where_the_error_starts(value, error, shown):
    assert supported(value, error) == shown


@settings(max_examples=300)
@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_the_printed_interval_covers_the_true_one(value, error):
    text, bound = supported(value, error)
    cut = abs(Fraction(text.lstrip("~")) - Fraction(value))
    assert cut + Fraction(repr(error)) <= Fraction(bound)


def test_printing_ignores_the_decimal_context():
    with decimal.localcontext(prec=2, traps=[decimal.Inexact]):
        assert supported(0.123456789, 3e-5) == ("0.12346", "4e-05")


def test_a_number_prints_with_its_status():
    result = smc.Result(0.123456789, 3e-5, False, "krylov")
    assert str(result) == f"{result}" == "0.12346 ± 4e-05 (estimated, krylov)"
    assert f"{result:.2f}" == "0.12"


def test_names_stay_text():
    result = law(states=STATES)
    assert "\x1b" not in repr(result) and "\\x1b[31mred" in repr(result)
    assert "0.7123 " in repr(result) and "0.71234" not in repr(result)
    page = result._repr_html_()
    assert "<b>" not in page and "&lt;b&gt;down" in page and "$x$" not in page


def test_entries_with_a_relative_bound_show_in_full():
    assert "1e-30" not in repr(law())
    assert "1e-30" in repr(law(stats={"entrywise": 1e-8}))


def test_a_long_law_shows_its_likeliest_states():
    value = np.full(10**6, 1e-7)
    value[765_432] = 0.9
    lines = repr(smc.Result(value, 1e-9, True, "m")).splitlines()
    assert lines[2].split()[:2] == ["765432", "0.9"]
    assert len(lines) < 25 and "1,000,000" in lines[-1]


@pytest.mark.parametrize(("times", "states"), [(2, 3), (2, 50), (50, 3), (50, 50), (0, 3)])
def test_each_cell_is_under_its_time_and_state(times, states):
    t = np.arange(times) + 100.0
    value = t[:, None] + np.arange(states) / 100
    names = [f"s{i}" for i in range(states)]
    text = repr(smc.Result(value, np.full(times, 1e-9), True, "m", states=names, times=t))
    header, *rows = (line.replace("t = ", "").split() for line in text.splitlines()[1:])
    for row in (row for row in rows if row[0] != "Shown:"):
        for column, cell in zip(header[1:], row[1:], strict=True):
            time, state = sorted([row[0], column])
            assert float(cell) == pytest.approx(float(time) + int(state[1:]) / 100)


def test_to_pandas_keeps_names_times_and_bounds():
    series = law(states=[(0, 0), (0, 1), (1, 0)]).to_pandas()
    assert series[(0, 1)] == 0.2876544
    assert series.attrs == {"error": 2e-4, "proved": True, "method": "gth"}
    result = smc.Result(np.eye(2), np.zeros(2), True, "m", states=("a", "b"), times=[5.0, 1.0])
    frame = result.to_pandas()
    assert frame.loc[1.0, "b"] == 1 and frame.index.name == "t"
    frame.loc[1.0, "b"] = 7
    assert result.value[1, 1] == 1
    assert smc.Result(0.5, 0.0, True, "m").to_pandas().tolist() == [0.5]


def explicit():
    return smc.CTMC(
        [[-1, 1], [4, -4]],
        states=["up", "down"],
        labels={"bad": ["down"]},
        rewards={"r": [1, 2]},
        transition_rewards={"r": [[0, 3], [0, 0]]},
    )


def matrix_free():
    unit = np.array([[0, 1.0], [4, 0]])
    return smc.CTMC.from_rates(smc.kronsum(unit, unit, unit), rewards={"r": np.arange(8)})


def discrete():
    return smc.DTMC([[0.9, 0.1], [0.5, 0.5]], initial=[0.5, 0.5])


def explored():
    return smc.explore(0, lambda k: [((k + 1) % 3, k + 1.0)], rewards={"r": lambda k: k})


@pytest.mark.parametrize("make", [explicit, discrete, matrix_free, explored])
def test_chains_and_results_pickle_after_use(make):
    chain = make()
    results = [smc.stationary(chain), smc.transient(chain, [1, 2])]
    twin, copies = pickle.loads(pickle.dumps((chain, results)))
    assert list(map(repr, copies)) == list(map(repr, results))
    assert np.allclose(smc.transient(twin, [1, 2]), results[1], rtol=0, atol=1e-8)
    for name in chain.rewards:
        assert smc.long_run_reward(twin, name).value == pytest.approx(
            smc.long_run_reward(chain, name).value
        )


def test_the_vars_of_a_result_are_its_public_fields():
    found = smc.stationary(smc.CTMC([[-1, 1], [3, -3]], variables={"n": [4, 5]}))
    assert smc.Result(**vars(found)).value.tolist() == [0.75, 0.25]
    assert "n=4" in str(pickle.loads(pickle.dumps(found)))
