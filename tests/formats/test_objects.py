"""pandas and networkx objects make chains, and names decide over positions."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import sparsemc as smc
from tests.formats.chains import as_lists, assert_same_moves, assert_same_rewards, chains, dense

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = [[0.9, 0.1], [0.5, 0.5]]
NAMES = ["dry", "wet"]
SWAPPED = pd.DataFrame(P, NAMES, NAMES)[["wet", "dry"]]


@pytest.mark.parametrize("frame", [SWAPPED, SWAPPED.astype(pd.SparseDtype(float, 0))])
@pytest.mark.parametrize("make", [smc.DTMC, smc.from_pandas])
def test_columns_are_matched_to_rows(frame, make):
    chain = make(frame)
    assert (chain.states, dense(chain).tolist()) == (("dry", "wet"), P)
    assert list(frame.columns) == ["wet", "dry"]


def test_generators_and_rates():
    generator = pd.DataFrame([[2, -2], [-3, 3]], [7, 5], ["5", "7"])
    for chain in smc.CTMC(generator), smc.CTMC.from_rates(generator.clip(lower=0)):
        assert (chain.states, dense(chain).tolist()) == ((7, 5), [[-2, 2], [3, -3]])


def test_given_states_reorder_a_labelled_frame_and_name_a_plain_one():
    assert dense(smc.DTMC(SWAPPED, states=["wet", "dry"])).tolist() == [[0.5, 0.5], [0.1, 0.9]]
    assert smc.DTMC(pd.DataFrame(P), states=NAMES).states == ("dry", "wet")
    assert smc.DTMC(pd.DataFrame(P)).states is None
    assert dense(smc.DTMC(pd.DataFrame(P)[[1, 0]])).tolist() == P


def test_series_are_matched_too():
    law = pd.Series({"wet": 0.75, "dry": 0.25})
    labels = {"likely": law > 0.5, "listed": pd.Series(["wet"])}
    chain = smc.DTMC(
        SWAPPED, initial=law, labels=labels, rewards={"r": law}, transition_rewards={"t": SWAPPED}
    )
    assert chain.initial.tolist() == chain.rewards["r"].tolist() == [0.25, 0.75]
    assert as_lists(chain.labels) == {"likely": [False, True], "listed": [False, True]}
    assert chain.transition_rewards["t"].toarray().tolist() == P


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame(P, NAMES, ["dry", "damp"]), "no column for the state 'wet'.*'damp'"),
        (pd.DataFrame(P, ["a", "a"], ["a", "a"]), "more than one row named 'a'"),
        (SWAPPED.replace(0.1, np.nan), "state 'dry'.*nan.*fillna"),
        (SWAPPED.astype(str).replace("0.1", "x"), "no array of numbers"),
        (pd.DataFrame(), "empty"),
    ],
)
def test_frames_that_do_not_match(frame, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.DTMC(frame)


def test_edge_lists():
    edges = pd.DataFrame({"Rate": [3, 1, 1], "To": ["a", "b", "b"], "From": ["b", "a", "a"]})
    chain = smc.from_pandas(edges, initial="a")
    assert (chain.states, dense(chain).tolist()) == (("b", "a"), [[-3, 3], [2, -2]])
    assert chain.initial.tolist() == [0, 1]
    edges = pd.DataFrame({"u": [1, 0, 0], "v": [0, 1, 0], "seen": [3, 1, 3], "id": [7, 8, 9]})
    chain = smc.from_pandas(edges, source="u", target="v", value="seen", normalize=True)
    assert (chain.states, dense(chain).tolist()) == (None, [[0.75, 0.25], [1, 0]])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"u": [0], "v": [1], "w": [1]}, {}, "source= and target="),
        ({"from": [0], "to": [1], "rate": [1]}, {"value": "rat"}, "Did you mean 'rate'"),
        ({"from": ["a", None], "to": ["b", "a"], "rate": [1, 1]}, {}, "in row 1"),
        (
            {"from": ["a"], "to": ["b"], "rate": ["fast"]},
            {},
            "row 0: 'fast' is not a finite number",
        ),
        ({"from": ["a"], "to": ["b"], "count": [5]}, {}, "normalize=True"),
        ({"from": [], "to": [], "rate": []}, {}, "no states"),
    ],
)
def test_bad_edge_lists(columns, options, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.from_pandas(pd.DataFrame(columns), **options)


@given(chain=chains())
def test_a_graph_holds_the_whole_chain(chain):
    found = smc.from_networkx(smc.to_networkx(chain))
    assert_same_moves(found, chain)
    if smc.to_networkx(chain).edges:
        assert_same_rewards(found, chain)
    assert found.initial.tolist() == chain.initial.tolist()
    assert as_lists(found.labels) == as_lists(chain.labels)
    assert as_lists(found.variables) == as_lists(chain.variables)


def test_foreign_graphs():
    graph = nx.MultiDiGraph([((0, 1), "b", {"rate": 1}), ((0, 1), "b", {"rate": 2})])
    chain = smc.from_networkx(graph)
    assert (chain.states, dense(chain).tolist()) == (((0, 1), "b"), [[-3, 3], [0, 0]])
    graph.add_edge("b", "c")
    with pytest.raises(smc.ModelError, match="from 'b' to 'c' has no attribute 'rate'"):
        smc.from_networkx(graph)
    with pytest.raises(smc.ModelError, match=r"normalize=True.*kind="):
        smc.from_networkx(nx.star_graph(3))
    with pytest.raises(smc.ModelError, match="no states"):
        smc.from_networkx(nx.DiGraph())
