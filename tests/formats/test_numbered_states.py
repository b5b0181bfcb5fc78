"""States named by numbers, beside words for totals, under titles, and in every format."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparsemc as smc
from tests.formats.chains import dense


def counts(n):
    names = [10 * (k + 1) for k in range(n)]
    return pd.DataFrame(np.random.default_rng(n).integers(1, 40, (n, n)), names, names)


def shares(table):
    return table.div(table.sum(axis=1), axis=0).to_numpy()


@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("sides", ["row", "column", "row and column"])
@pytest.mark.parametrize(
    "style", [{"sep": ";"}, {"index_label": "before"}, {"sep": " ", "index_label": False}]
)
def test_totals_beside_numbered_states(tmp_path, n, sides, style):
    table = counts(n)
    if "column" in sides:
        table["Summe"] = table.sum(axis=1)
    if "row" in sides:
        table.loc["Summe"] = table.sum()
    table.to_csv(tmp_path / "a.csv", **style)
    with pytest.warns(UserWarning, match="left out as totals"):
        chain = smc.read(tmp_path / "a.csv", normalize=True)
    assert chain.states == tuple(map(str, counts(n).index))
    np.testing.assert_allclose(dense(chain), shares(counts(n)))


def test_a_title_to_the_left_of_the_table(tmp_path):
    (tmp_path / "a.csv").write_text("Pump 7;;;\n;;;\n;;up;down\n;up;0,9;0,1\n;down;0,5;0,5\n")
    chain = smc.read(tmp_path / "a.csv")
    assert (chain.states, dense(chain).tolist()) == (("up", "down"), [[0.9, 0.1], [0.5, 0.5]])


def test_the_header_of_pandas_over_many_probabilities(tmp_path):
    P = shares(counts(12))
    pd.DataFrame([(i, j, p) for (i, j), p in np.ndenumerate(P)]).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.warns(UserWarning, match="read as a header"):
        np.testing.assert_allclose(dense(smc.read(tmp_path / "a.csv", kind="dtmc")), P)


@pytest.mark.parametrize("suffix", ["npz", "tra", "drn", "umb", "mtx", "csv"])
@pytest.mark.parametrize("states", [(2, 0, 1), ("1", "2", "3")])
@pytest.mark.parametrize("start", range(3))
def test_a_stored_start_is_not_taken_for_a_name(tmp_path, suffix, states, start):
    rates = np.array([[0, 2.5, 0], [0, 0, 3], [4, 1, 0]])
    chain = smc.CTMC.from_rates(rates, states=states, initial=np.eye(3)[start])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        smc.write(chain.with_initial(chain.index(states[start])), tmp_path / f"a.{suffix}")
        assert smc.read(tmp_path / f"a.{suffix}").n_states == 3
    assert not [w for w in caught if "taken for an index" in str(w.message)]


@pytest.mark.parametrize("n", [2, 4])
def test_the_margin_of_a_crosstab_normalized_by_rows(tmp_path, n):
    pairs = counts(n).stack()
    before, after = map(pd.Series, zip(*pairs.index.repeat(pairs), strict=True))
    table = pd.crosstab(before, after, margins=True, normalize="index")
    table.to_csv(tmp_path / "a.csv")
    for read, source in (smc.read, tmp_path / "a.csv"), (smc.from_pandas, table):
        with pytest.warns(UserWarning, match="'All' left out as totals"):
            np.testing.assert_allclose(dense(read(source, kind="dtmc")), shares(counts(n)))
