"""Files that PRISM and Storm wrote give their recorded counts and results."""

import json
import re

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core.chain import parts_of


def answer(chain, query):
    """The value of a query of expected.json."""
    names = re.findall(r'"([^"]*)"', query)
    if "unnamed" in query:
        names.insert(0, "")
    if listed := re.search(r"(?:reaching state|one of the states) ([\d, ]+)", query):
        names.append([int(state) for state in listed[1].split(",")])
    if start := re.search(r"from state (\d+)", query):
        chain = chain.with_initial(int(start[1]))
    if combine := {"maximum": np.max, "mean": np.mean}.get(query.split()[0]):
        starts = np.flatnonzero(chain.labels["init"])
        return combine([answer(chain.with_initial(i), query.split(" of ", 1)[1]) for i in starts])
    if query.startswith("long-run"):
        return smc.long_run_reward(chain, names[0], rtol=1e-10).value
    if query.startswith("probability"):
        avoid = names[1] if len(names) > 1 else None
        return smc.hitting_probability(chain, names[0], avoid=avoid, rtol=1e-10).value
    if "total" in query:
        return smc.accumulated_reward(chain, names[0], target=names[1], rtol=1e-10).value
    return smc.absorption_time(chain, names[0], rtol=1e-10).value


@pytest.fixture(scope="module")
def samples(shared):
    files = json.loads((shared / "formats" / "expected.json").read_text())["files"]
    assert files
    return [(name, smc.read(shared / "formats" / name), facts) for name, facts in files.items()]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_counts(samples):
    for name, chain, facts in samples:
        assert (chain.kind, chain.n_states) == (facts["kind"], facts["states"]), name
        assert {key: mask.sum() for key, mask in chain.labels.items()} == facts["labels"], name
        assert np.flatnonzero(chain.labels["init"]).tolist() == facts["initial_states"], name
        assert sorted({*chain.rewards, *chain.transition_rewards}) == facts["rewards"], name
        moves = parts_of(chain).rates.assembled().matrix.nnz
        zeros = "probability 0" in facts["note"]
        assert moves == facts["transitions"] - facts["self_loops"] - zeros, name
        for key, value in facts.get("first_initial_valuation", {}).items():
            found = chain.variables[key][facts["initial_states"][0]].item()
            assert (found, type(found)) == (value, type(value)), name


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_results(samples):
    for name, chain, facts in samples:
        for result in facts["results"]:
            assert answer(chain, result["query"]) == pytest.approx(result["value"], rel=1e-9), name


@pytest.mark.parametrize("model", ["leader_sync-3-2", "tandem-c5"])
def test_the_comments_of_drn_give_the_variables_of_umb(shared, model):
    text, binary = (smc.read(shared / "formats/qvbs" / f"{model}.{end}") for end in ("drn", "umb"))
    assert text.variables.keys() == binary.variables.keys()
    for name, values in binary.variables.items():
        assert text.variables[name].tolist() == values.tolist()
