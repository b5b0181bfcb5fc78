"""Arithmetic and comparisons of results, against exact fractions."""

import dataclasses
import itertools
import json
import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.answers.axes import axes_of
from sparsemc.numerics.bounded import Bounded

OPERATIONS = [operator.add, operator.sub, operator.mul, operator.truediv]
ORDERS = [operator.lt, operator.le, operator.gt, operator.ge]
EXTREMES = [5e-324, 1e-320, 3e-308, 1e-160, 1e160, 1.7e308]
VALUES = st.floats(-4, 4) | st.floats(allow_nan=False, allow_infinity=False)
VALUES |= st.sampled_from(EXTREMES)
ERRORS = st.just(0.0) | st.floats(0, 1e-3) | VALUES.map(abs)
seeded = settings(max_examples=400, derandomize=True, deadline=None)
RATES = [[0, 1, 0], [2, 0, 1], [0, 3, 0]]
CHAIN = smc.CTMC.from_rates(RATES, states=["a", "b", "c"], variables={"n": [0, 1, 2]})


def result(value, error=0.0, proved=True):
    return smc.Result(value, error, proved, "x")


def ends(value, *errors):
    reach = sum(map(Fraction, errors))
    return Fraction(value) - reach, Fraction(value) + reach


@seeded
@given(VALUES, ERRORS, VALUES, ERRORS)
def test_the_bound_holds_at_every_corner(a, d, b, e):
    for operation in OPERATIONS:
        found = operation(result(a, d), result(b, e))
        assert found.proved == math.isfinite(found.error)
        if operation is operator.truediv and abs(b) <= e:
            assert found.error == math.inf
        elif found.proved:
            least, most = ends(found.value, found.error)
            assert found.lower <= least and most <= found.upper
            for x, y in itertools.product(ends(a, d), ends(b, e)):
                assert least <= operation(x, y) <= most


@seeded
@given(VALUES, ERRORS, ERRORS, VALUES, ERRORS, ERRORS)
def test_own_and_inherited_errors_cover_the_truth_together(a, d, i, b, e, j):
    for operation in OPERATIONS:
        with np.errstate(all="ignore"):
            found = operation(Bounded(a, d, i), Bounded(b, e, j))
        assert i or j or found.input_error == 0
        if np.isfinite(found.error) and np.isfinite(found.input_error):
            least, most = ends(found.value, found.error, found.input_error)
            for x, y in itertools.product(ends(a, d, i), ends(b, e, j)):
                assert least <= operation(x, y) <= most


@seeded
@given(VALUES, ERRORS, VALUES, ERRORS)
def test_a_comparison_answers_only_what_holds_everywhere(a, d, b, e):
    for order in ORDERS:
        truths = {order(x, y) for x, y in itertools.product(ends(a, d), ends(b, e))}
        try:
            assert {order(result(a, d), result(b, e))} == truths
        except smc.ConvergenceError:
            assert d or e


@seeded
@given(st.lists(VALUES, min_size=3, max_size=3), ERRORS, VALUES, ERRORS)
def test_the_norm_of_a_law_holds_at_every_corner(law, d, b, e):
    def corners(values, error):
        for i, sign in itertools.product(range(3), (-1, 1)):
            yield [Fraction(v) + sign * Fraction(error) * (k == i) for k, v in enumerate(values)]

    for operation in OPERATIONS:
        summing = operation in (operator.add, operator.sub)
        other = np.array([b, law[0], -b]) if summing else b
        found = operation(result(np.array(law), d), result(other, e))
        assert axes_of(found).law and np.ndim(found.error) == 0
        others = corners(other, e) if summing else ([y] * 3 for y in ends(b, e))
        for xs, ys in itertools.product(corners(law, d), others) if found.proved else ():
            pairs = zip(map(operation, xs, ys), map(Fraction, found.value), strict=True)
            assert sum(abs(truth - value) for truth, value in pairs) <= found.error


def test_bounds_are_tight_and_estimates_spread():
    found = 3 * result(2.0, 0.125) - 1
    assert (found.value, found.proved) == (5, True) and 0.375 <= found.error < 0.3750001
    assert (result(2.0, 0.5).lower, result(2.0, 0.5).upper) == (1.5, 2.5)
    assert (-found).error == found.error and (-found).value == -5
    assert not (found + result(1.0, 0.1, proved=False)).proved
    assert sum([found, found]).value == 10 and type(found.value) is type(found.error) is float


@pytest.mark.parametrize("number", [Fraction(1, 3), 2**60 + 1])
def test_a_number_that_is_no_double_is_rounded(number):
    found = number - result(float(number))
    assert found.lower <= number - Fraction(float(number)) <= found.upper


def test_infinite_values_and_overflow():
    endless, two, nil = result(math.inf), result(2.0, 0.1), result(0.05, 0.1)
    sure = [endless + two, two - endless, endless * two, endless / -two, nil / endless]
    assert [found.value for found in sure] == [math.inf, -math.inf, math.inf, -math.inf, 0]
    assert all(found.proved and found.error == 0 for found in sure)
    huge = result(1e308)
    for found in (endless - endless, endless * nil, endless / nil, endless * 0, two / 0, huge * 9):
        assert not found.proved and (found.lower, found.upper) == (-math.inf, math.inf)
    assert endless > 1e308 and endless >= endless and two < math.inf


def test_comparisons():
    two = result(2.0, 0.5)
    assert (two <= 2.5, two > 2.5, two > 1, two < result(3.0, 0.25)) == (True, False, True, True)
    assert (result(np.array([1.0, 3.0]), np.full(2, 0.5)) < 2).tolist() == [True, False]
    with pytest.raises(smc.ConvergenceError, match="does not decide whether 2 ± 0.5 .* < 2.5"):
        assert two < 2.5
    assert two != result(2.0, 0.5) and len({two, two}) == 1


def test_numpy_operands_give_plain_values():
    law, two = smc.stationary(CHAIN), result(2.0, 1.0)
    for operation in OPERATIONS + ORDERS:
        for x, y in ((law, np.ones(3)), (two, np.float64(2.5)), (two, np.int64(2))):
            for found, plain in (
                (operation(x, y), operation(x.value, y)),
                (operation(y, x), operation(y, x.value)),
            ):
                assert isinstance(found, np.ndarray | np.generic) and np.array_equal(found, plain)
    with pytest.raises(TypeError):
        two + "1"


def test_states_are_matched_and_times_are_kept():
    turned = smc.CTMC.from_rates(np.flip(RATES), states=["c", "b", "a"])
    laws, limit = smc.transient(CHAIN, [1, 2, 3]), smc.stationary(turned)
    gap = laws - limit
    assert gap.states == CHAIN.states and gap.times.tolist() == [1, 2, 3]
    assert np.array_equal(gap.value, laws.value - limit.value[::-1]) and gap.error.shape == (3,)
    mean = smc.expected_reward(CHAIN, "n", [1, 2, 3])
    assert np.array_equal((laws / mean).value, laws.value / mean.value[:, None])
    for other in (
        limit,
        smc.expected_reward(CHAIN, "n", [1, 2, 4]),
        result(np.ones(2), np.ones(2)),
    ):
        with pytest.raises(smc.ModelError, match="times|shapes"):
            mean + other


def test_no_state_is_dropped():
    fewer = smc.stationary(smc.CTMC.from_rates([[0, 1], [1, 0]], states=["a", "b"]))
    with pytest.raises(smc.ModelError, match="2 states, and the other 3"):
        fewer - smc.stationary(CHAIN)


def test_a_law_stays_one_only_under_linear_operations():
    first, last = smc.transient(CHAIN, 1), smc.stationary(CHAIN)
    mixture = 0.25 * first + 0.75 * last
    assert mixture.error <= 1.001 * (first.error + last.error) + 1e-15
    assert smc.marginal(CHAIN, mixture, "n").value == pytest.approx(mixture.value)
    for found in (1 - first, first * last, 1 / first):
        assert not axes_of(found).law and found.error.shape == (3,)


def test_small_entries_keep_their_relative_bounds():
    law = smc.stationary(smc.CTMC.from_rates([[0, 1e-30], [1, 0]]), atol=0)
    assert 0.999e-30 < law.lower[1] <= 1e-30 <= law.upper[1] < 1.001e-30


def test_the_axes_are_no_field():
    law = smc.stationary(CHAIN)
    assert len(dataclasses.astuple(result(1.0))) == 7
    assert not axes_of(dataclasses.replace(law, error=np.zeros(3))).law


def test_to_dict():
    laws = smc.marginal(CHAIN, smc.transient(CHAIN, [1, 2]), "n", "n > 0")
    found = json.loads(json.dumps(laws.to_dict(), allow_nan=False))
    assert found == laws.to_dict() and found["value"] == laws.value.tolist()
    assert found["times"] == [1, 2] and found["variables"] == ["n", "n > 0"]
    assert found["states"] == [[0, False], [1, True], [2, True]]
    endless = {"value": "inf", "error": 0.0, "proved": True, "method": "x", "seconds": None}
    assert result(math.inf).to_dict() == endless
