import math
import pickle
import tomllib

import numpy as np
import pytest
from scipy import stats

import sparsemc as smc
from sparsemc.model_files import arrays
from sparsemc.model_files.laws import read_law
from sparsemc.model_files.table import Table


def table(text):
    return Table(tomllib.loads(text), "m.toml", {"n": 3, "mu": 0.5, "rates": [1, 2]})


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('[1, "2 * mu"]', [1, 1]),
        ('"rates"', [1, 2]),
        ('"[r / mu for r in rates]"', [2, 4]),
        ('{ size = "n", entry = "mu ** i" }', [1, 0.5, 0.25]),
        ("{ size = 2, entry = 7 }", [7, 7]),
        ('{ from = 0, to = "n", points = 4 }', [0, 1, 2, 3]),
        ("{ from = 1, to = 100, points = 3, log = true }", [1, 10, 100]),
    ],
)
def test_vector_forms(text, values):
    given = table(f"v = {text}")
    assert arrays.vector(given, "v") == pytest.approx(values)
    given.finish()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ('[[0, "mu"], "rates"]', [[0, 0.5], [1, 2]]),
        ("{ size = 2, entries = [[0, 1, 2], [0, 1, 3]] }", [[0, 5], [0, 0]]),
        ('{ size = 3, diagonals = { 1 = 4, -1 = "i * mu" } }', [[0, 4, 0], [0.5, 0, 4], [0, 1, 0]]),
        ("{ shape = [1, 3], diagonals = { 2 = 1, -5 = 1 }, entries = [[0, 2, 1]] }", [[0, 0, 2]]),
    ],
)
def test_matrix_forms(text, rows):
    given = table(f"m = {text}")
    assert arrays.matrix(given, "m").toarray().tolist() == rows
    given.finish()


def test_functions_broadcast_and_pickle():
    given = table('cost = "rates[k] + age"\nflat = 2\nhiding = "n"')
    cost = pickle.loads(pickle.dumps(given.function("cost", ["k", "age"])))
    assert cost(1, np.array([0.0, 0.5])).tolist() == [2, 2.5]
    flat = given.function("flat", ["k"])
    assert flat(np.arange(2)).tolist() == [2, 2] and not flat.uses
    assert given.function("hiding", ["n"])(10) == 10


def test_a_view_with_more_constants_shares_what_was_read():
    given = table('[part]\nrate = "mu * member"\nlist = "[member]"')
    views = [given.with_constants({"member": k}).table("part") for k in (1, 2)]
    assert [(view.number("rate"), *arrays.vector(view, "list")) for view in views] == [
        (0.5, 1),
        (1, 2),
    ]
    given.finish()


def test_case_counts_only_in_keys_of_one_letter():
    given = table("Rate = 2\nT = 1")
    assert given.number("rate") == 2
    assert "t" not in given


@pytest.mark.parametrize(
    ("text", "read", "message"),
    [
        ('x = "2 * nu"', Table.number, "m.toml: x is '2 * nu': the name 'nu' is unknown"),
        ('x = "n / 2"', Table.integer, "x is 'n / 2': That comes to 1.5. Give a whole number"),
        ("x = true", Table.number, "x is true"),
        ("x = nan", Table.number, "not a number"),
        ("x = inf", Table.number, "Give a finite number"),
        ("x = 1" + "0" * 400, Table.number, "too large"),
        ("x = 2020-01-01", Table.number, "Give one number"),
        ("x = 1", Table.flag, "Give true or false"),
        ("x = 1", Table.text, "Give text"),
        ("x = 1", Table.table, "Give a table"),
        ("y = 1", Table.number, "The key 'x' is missing"),
        ('x = [1, "1 / 0"]', arrays.vector, "x[1] is '1 / 0'"),
        ('x = { size = 3, entry = "1 / i" }', arrays.vector, "x.entry is '1 / i'"),
        ("x = { from = 0, to = 1, points = 2, log = true }", arrays.vector, "x.from is 0"),
        ("x = { from = 0, to = 1, pionts = 2 }", arrays.vector, "Did you mean 'points'?"),
        ("x = { size = 1e15, entry = 1 }", arrays.vector, "x.size"),
        ("x = [[1, 2], [3]]", arrays.matrix, "x[1]: This has 1 entries. Give 2"),
        ("x = []", arrays.matrix, "x: This has 0 entries"),
        ("x = { size = 2, entries = [[0, 2, 1]] }", arrays.matrix, "x.entries[0][1] is 2"),
        ("x = { size = 2, diagonals = { up = 1 } }", arrays.matrix, "offset"),
        ('x = "k + agee"', lambda t, key: t.function(key, ["k", "age"]), "Did you mean 'age'?"),
        ('x = { law = "erlnag" }', read_law, "Did you mean 'erlang'?"),
        ('x = { law = "exponential", rate = -1 }', read_law, "m.toml: x: "),
        ('x = { law = "gamma", a = -1 }', lambda t, k: read_law(t, k, general=True), "gamma"),
    ],
)
def test_errors_name_the_key_once(text, read, message):
    with pytest.raises(smc.ModelError) as caught, (given := table(text)).blame():
        read(given, "x")
    assert message in str(caught.value)
    assert str(caught.value).count("m.toml") == 1


def test_unknown_keys_are_found_at_any_depth():
    given = table("[[parts]]\nrate = 1\n[[parts]]\nrtae = 2")
    for part in given.tables("parts"):
        part.number("rate", 0)
    with pytest.raises(smc.ModelError, match=r"parts\[1\]: The key 'rtae' .* mean 'rate'"):
        given.finish()


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ('{ law = "erlang", k = "n", rate = "mu" }', 6),
        ('{ law = "hypoexponential", rates = "rates" }', 1.5),
        ("{ alpha = [1, 0], T = [[-2, 2], [0, -4]] }", 0.75),
        ('{ law = "weibull_min", c = 2, scale = 10 }', 10 * math.gamma(1.5)),
    ],
)
def test_laws(text, mean):
    given = table(f"x = {text}")
    law = read_law(given, "x", general=True)
    given.finish()
    assert law.mean() == pytest.approx(mean)
    assert isinstance(law, smc.PhaseType | type(stats.expon()))
