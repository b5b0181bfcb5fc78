"""Chains for the tests of files, and a comparison of two."""

import warnings

import numpy as np
import pytest
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rewards import reward_rates
from sparsemc.core.selection import Index

#: A file name for each format that is written.
FILES = {
    "umb": "chain.umb",
    "prism-explicit": "chain.tra",
    "prism-pexp": "chain.pexp",
    "storm-explicit": "chain.tra",
    "drn": "chain.drn",
    "npz": "chain.npz",
    "mtx": "chain.mtx",
    "csv": "chain.csv",
    "csv-matrix": "chain.csv",
}


def machine(**changes):
    """A CTMC with some of everything: a rewarded self-loop, an absorbing state, a late start."""
    parts = {
        "initial": Index(1),
        "labels": {"up": np.arange(4) < 2, "Scrapped": np.arange(4) == 3},
        "rewards": {"cost": [0.0, 1.5, 4.0, 0.0], "power": [2.0, 1.0, 0.0, 0.0]},
        "transition_rewards": {"cost": [[0, 1, 0, 0], [2, 10, 0, 0], [7, 0, 0, 0], [0] * 4]},
        "variables": {"wear": [-1, 0, 300, 2], "on": [True, True, False, False]},
    }
    rates = [[0, 0.1, 0, 0], [2, 3, 1 / 3, 0], [5, 0, 0, 1e-3], [0, 0, 0, 0]]
    return smc.CTMC.from_rates(rates, **parts | changes)


@st.composite
def chains(draw):
    n, rng = draw(st.integers(1, 9)), np.random.default_rng(draw(st.integers(0, 2**32)))
    weights = 10 ** rng.uniform(-12, 6, (n, n)) * (rng.random((n, n)) < rng.random())
    parts = {
        "initial": int(rng.integers(n)),
        "labels": {name: rng.random(n) < 0.5 for name in ("a", "Big_2")},
        "rewards": {"r": rng.normal(size=n), "both": rng.random(n)},
        "transition_rewards": {"both": rng.normal(size=(n, n)), "exits": rng.random(n)},
        "variables": {"x": rng.integers(-9, 999, n), "b": rng.random(n) < 0.5, "f": rng.random(n)},
    }
    if draw(st.booleans()):
        return smc.CTMC.from_rates(weights, **parts)
    weights += np.diag(weights.sum(axis=1) == 0)
    return smc.DTMC(weights / weights.sum(axis=1, keepdims=True), **parts)


def write_quietly(chain, path, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        smc.write(chain, path, **options)
    return path


def read_text(folder, name, text, **options):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return smc.read(path, **options)


def dense(chain):
    return chain.matrix.toarray()


def assert_same_moves(found, wanted):
    assert found.kind == wanted.kind
    assert dense(found) == pytest.approx(dense(wanted), rel=2e-15, abs=0)


def assert_same_rewards(found, wanted):
    names = {*wanted.rewards, *wanted.transition_rewards}
    assert {*found.rewards, *found.transition_rewards} == names
    for name in names:
        for with_jumps in (True, False):
            rates = [
                reward_rates(parts_of(chain), name, with_jumps=with_jumps)
                for chain in (found, wanted)
            ]
            assert rates[0] == pytest.approx(rates[1], rel=1e-12)


def as_lists(catalog):
    return {name: values.tolist() for name, values in catalog.items()}
