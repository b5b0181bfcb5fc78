import math
import pickle
import random

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core import rewards, selection
from sparsemc.core.chain import parts_of
from sparsemc.language import Expression, resolve_constants
from tests.random_expressions import number, python_value

X = np.arange(4)


def evaluate(text, scope=None, where="The expression"):
    return Expression(text, where).evaluate(scope or {})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3", 7),
        ("10 - 3 - 2", 5),
        ("-2 ** 2", -4),
        ("2 ^ 3 ^ 2", 512),
        ("2 ** -1", 0.5),
        ("2 ** 100", 2.0**100),
        ("6 / 3", 2.0),
        ("12 / 2 * 3", 18.0),
        ("-7 // 2", -4),
        ("mod(-7, 3)", 2),
        ("round(2.5) + ceil(0.1) + floor(-0.1)", 3),
        ("log(8, 2)", 3.0),
        ("1_000 + .5e1", 1005.0),
        ("1 = 1 & !(2 < 1) | false", True),
        ("not 1 == 2", True),
        ("3 > 2 > 2", False),
        ("false ? 1 : true ? 2 : 3", 2),
        ("1 / 0 if false else 5", 5),
        ("true + true", 2),
        ("2 in [1, 2]", True),
        ("prod(range(1, 6))", 120),
        ("len([i for i in range(9) if i % 2 == 0])", 5),
        ("[[i * j for j in range(2)] for i in range(1, 3)]", [[0, 1], [0, 2]]),
        ("exp(-inf) + cos(pi)", -1.0),
        ("1\n  + 2", 3),
    ],
)
def test_values_and_their_types(text, value):
    assert evaluate(text) == value
    assert type(evaluate(text)) is type(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends where a value"),
        ("(1 + 2", r"ends where '\)'"),
        ("1 2", "column 3 has '2'"),
        ("rate * x", "'rate' is unknown. Did you mean 'rates'"),
        ("1 if true else rat", "'rat' is unknown"),
        ("flor(x)", "no function 'flor'. Did you mean 'floor'"),
        ("abs(1, 2)", "has 2 arguments"),
        ("x and true", "x is a number where a condition belongs"),
        ("rates + 1", "a list where one value belongs"),
        ("x[0]", "x is a single value"),
        ("rates[-1]", "the index -1"),
        ("rates[x]", "the index 2 where x=2"),
        ("6 / (x - 1)", "divides by zero where x=1"),
        ("sqrt(1 - x)", "has no value for -1 where x=2"),
        ("inf - inf", "has no value"),
        ("exp(1000)", "past the largest double"),
        ("9 ** 9 ** 9 ** 9", "past the largest double"),
        ("x * 4503599627370496", r"passes 2\*\*53, the limit for integers where x=2"),
        ("3 ** 40 % 7", r"passes 2\*\*53"),
        ("9007199254740993", r"not below 2\*\*53"),
        ("range(x)", "x varies"),
        ("range(0.5)", "whole numbers"),
        ("min([])", "no items"),
        ("__import__('x')", "no function '__import__'"),
        ("x.__class__", r"column 2 has '\.'"),
        ("lambda: 1", "column 7 has ':'"),
        ("1" + " + 1" * 3000, "the limit is 10,000"),
        ("(" * 101 + "1" + ")" * 101, "more than 100 deep"),
        ("-" * 5000 + "1", "more than 100 deep"),
        ("1" + "/1" * 4000, "more than 100 deep"),
        ("sum(range(10 ** 12))", "more than 100,000 operations"),
        ("[[[0 for i in range(99)] for j in range(99)] for k in range(99)]", "100,000 operations"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_name_the_place_and_the_cause(text, message):
    with pytest.raises(smc.ModelError, match=f"(?s)^a.toml: cost is .*{message}"):
        evaluate(text, {"x": X, "rates": [1, 2]}, "a.toml: cost")


def test_arrays_broadcast_and_small_integers_do_not_wrap():
    small = np.array([100, 120], np.int8)
    assert evaluate("a * a - b", {"a": small, "b": X[:2, None]}).tolist() == [
        [10000, 14400],
        [9999, 14399],
    ]
    assert evaluate("a - 1", {"a": np.zeros(1, np.uint8)}).tolist() == [-1]
    with pytest.raises(smc.ModelError, match="passes 2"):
        evaluate("a > 0", {"a": np.array([2**60])})
    with pytest.raises(smc.ModelError, match="shapes"):
        evaluate("a + b", {"a": small, "b": X})


def test_a_long_array_is_evaluated_to_its_end_and_left_alone():
    x = np.arange(100_000.0)
    result = evaluate("x", {"x": x})
    result += 1
    assert x[-1] == 99_999
    with pytest.raises(smc.ModelError, match="where x=99999"):
        evaluate("1 / (x - 99999)", {"x": x})


def test_formulas_and_lists_that_double_are_stopped():
    scope = {"f0": X} | {f"f{k + 1}": Expression(f"f{k} + f{k}") for k in range(40)}
    assert evaluate("f3", scope).tolist() == (8 * X).tolist()
    with pytest.raises(smc.ModelError, match="100,000 operations"):
        evaluate("f40", scope)
    with pytest.raises(smc.ModelError, match="100,000 operations"):
        resolve_constants({"c0": 1} | {f"c{k + 1}": f"[c{k}, c{k}]" for k in range(40)})
    with pytest.raises(smc.ModelError, match="deep"):
        evaluate("g0", {f"g{k}": Expression(f"g{k + 1}") for k in range(2000)} | {"g2000": 1})


def test_long_runs_of_for_clauses_are_stopped():
    clauses = " for i in [1]" * 90
    scope = {f"f{k}": Expression(f"[1{clauses} for i in f{k + 1}]") for k in range(40)}
    with pytest.raises(smc.ModelError, match="deep"):
        evaluate("f0", scope | {"f40": [1]})


def test_constants_come_in_any_order():
    given = {"area": "pi * r ** 2", "r": "sizes[1]", "sizes": [1, "n + 1"], "n": np.int8(1)}
    assert resolve_constants(given) == {"area": 4 * math.pi, "r": 2, "sizes": [1, 2], "n": 1}
    with pytest.raises(smc.ModelError, match="a -> b -> a"):
        resolve_constants({"a": "b", "b": "a + 1"})
    with pytest.raises(smc.ModelError, match="named 'in'"):
        resolve_constants({"in": 1})


def test_random_expressions_agree_with_python():
    rng, defined = random.Random(1), 0
    x, y = (grid.ravel() for grid in np.mgrid[-2:4, 0:3])
    for _ in range(400):
        text = number(rng, 3)
        expected = [
            python_value(text, *point) for point in zip(x.tolist(), y.tolist(), strict=True)
        ]
        if None in expected:
            continue
        defined += 1
        np.testing.assert_allclose(evaluate(text, {"x": x, "y": y}), expected, 1e-12, err_msg=text)
    assert defined > 150


def test_fuzzed_text_gives_a_value_or_a_model_error():
    rng, outcomes = random.Random(2), set()
    pieces = "( ) [ ] , ? : + - * / // % ** < = != ! & | if else for in x y v i 0 2 1e308 0.5 inf"
    pieces = [*pieces.split(), *["sum(", "range(", "len(", "log(", "'", '"x"', "é", "\0", "²", "٣"]]
    for _ in range(6000):
        words = number(rng, 2).split() if rng.random() < 0.7 else ["v"]
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(words) + 1)
            words[at : at + rng.randrange(2)] = [rng.choice(pieces)]
        try:
            value = evaluate(" ".join(words), {"x": X, "y": 2, "v": [[1, 2], [3, 4]]})
            outcomes.add(type(value))
        except smc.ModelError:
            outcomes.add(None)
    assert {None, np.ndarray, int, float} <= outcomes


@pytest.fixture
def chain():
    variables = {"n": [0, 1, 2], "up[0]": [True, True, False], "up[1]": [True, False, False]}
    labels = {"empty": "n == 0", "nearly full": [1]}
    paid = {"rewards": {"cost": [5, 0, 1], "fee": X[:3]}, "transition_rewards": {"fee": X[:3]}}
    return smc.CTMC.from_rates(np.ones((3, 3)), variables=variables, labels=labels, **paid)


def test_a_chain_takes_expressions_as_sets_rewards_and_starts(chain):
    chain = pickle.loads(pickle.dumps(chain))
    assert selection.state_set(parts_of(chain), "!empty & any(up)", "target").tolist() == [0, 1, 0]
    assert selection.state_set(parts_of(chain), "not 'nearly full'", "target").tolist() == [1, 0, 1]
    assert selection.state_set(parts_of(chain), "true", "target").all()
    assert rewards.reward_rates(parts_of(chain), "n + sum(up) / 2").tolist() == [1, 1.5, 2]
    assert rewards.reward_rates(parts_of(chain), "n - cost").tolist() == [-5, 1, 1]
    assert chain.with_initial("n = 2").initial.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("emtpy", "no label or state. Did you mean 'empty'"),
        ("nearly ful", "Did you mean 'nearly full'"),
        ("n + 1", "gives numbers"),
        ("up", "gives a list"),
        ("fee > 1", "paid per jump"),
        ("m > 1", "'m' is unknown"),
    ],
)
def test_bad_sets(chain, text, message):
    with pytest.raises(smc.ModelError, match=message):
        selection.state_set(parts_of(chain), text, "target")
