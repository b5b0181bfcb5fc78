import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.core import memory
from sparsemc.core.chain import parts_of


def triangle(k):
    """Level k has k + 1 phases. Blocks come dense, sparse and with a diagonal."""
    blocks = {k + 1: sp.eye_array(k + 1, k + 2, k=1), k: np.eye(k + 1, k=-1) - 7 * np.eye(k + 1)}
    return blocks | ({0: [[3]] * (k + 1)} if k else {})


def test_blocks_of_varying_size_and_resets():
    chain = smc.LevelChain(triangle).truncated(3)
    assert parts_of(chain).rates.matrix.toarray().tolist() == [
        [0, 0, 1, 0, 0, 0],
        [3, 0, 0, 0, 1, 0],
        [3, 1, 0, 0, 0, 1],
        [3, 0, 0, 0, 0, 0],
        [3, 0, 0, 1, 0, 0],
        [3, 0, 0, 0, 1, 0],
    ]
    assert chain.variables["level"].tolist() == [0, 1, 1, 2, 2, 2]
    assert chain.variables["phase"].tolist() == [0, 0, 1, 0, 1, 2]


def test_operators_as_blocks_and_a_law_as_the_start():
    flip = np.array([[0, 1.0], [2, 0]])
    chain = smc.LevelChain(lambda k: {k: smc.kronsum(flip, flip)}, initial=[0.5, 0, 0, 0.5])
    assert chain.truncated(9).initial.tolist() == [0.5, 0, 0, 0.5]
    assert chain.truncated(9).matrix.diagonal().tolist() == [-2, -3, -3, -4]


def test_blocks_are_asked_for_once_and_only_where_the_chain_goes():
    asked = []
    chain = smc.LevelChain(lambda k: asked.append(k) or {k + 1: k < 4, k - 1: k})
    assert [chain.truncated(levels).n_states for levels in (2, 50, 3)] == [2, 5, 3]
    assert asked == [0, 1, 2, 3, 4]


def test_by_level():
    chain = smc.LevelChain(triangle)
    chain.truncated(4)
    assert [part.tolist() for part in chain.by_level(range(6))] == [[0], [1, 2], [3, 4, 5]]
    with pytest.raises(smc.ModelError, match="no whole number of levels"):
        chain.by_level(range(5))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (
            lambda k: {k + 1: np.ones((2, 3))},
            r"blocks\(1\)\[2\] has shape \(2, 3\), but blocks\(0\)",
        ),
        (lambda k: {k + 1: 5 - 2 * k}, r"blocks\(3\)\[4\] has -1 in row 0, column 0"),
        (lambda k: {k: np.nan}, "has nan"),
        (lambda k: {k - 1: 1}, "jumps to level -1"),
        (lambda k: {"up": 1}, "jumps to level 'up'"),
        (lambda k: {1: [1, 2]}, r"shape \(2,\)"),
        (lambda k: {1: "a"}, "real numbers"),
        (lambda k: [1, 2], r"blocks\(0\) is \[1, 2\]"),
        ({0: 1}, "Give a function"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.LevelChain(blocks).truncated(10)


@pytest.mark.parametrize("keywords", [{"initial": 1}, {"initial": [0.5]}, {"max_levels": 0}])
def test_bad_options(keywords):
    with pytest.raises(smc.ModelError, match=next(iter(keywords))):
        smc.LevelChain(triangle, **keywords)


def test_a_truncation_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
    with pytest.raises(smc.ModelError, match=r"truncation at \d+ levels needs"):
        smc.LevelChain(triangle).truncated(10**5)


def test_a_huge_block_is_refused_before_it_is_converted():
    with pytest.raises(smc.ModelError, match=r"blocks\(0\)\[1\], of shape .* needs"):
        smc.LevelChain(lambda k: {k + 1: sp.coo_array((10**14, 10**14))})
