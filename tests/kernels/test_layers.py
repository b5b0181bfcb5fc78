"""Sorting wide layers, whose keys are single bytes that NumPy would let wrap around."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsemc.kernels.graphs import layers


@pytest.mark.parametrize(("across", "inside"), [(0.04, 0.0), (0.004, 0.002)])
def test_the_interpreter_arranges_layers_as_the_compiler_does(across, inside):
    layer = np.arange(3, dtype=np.int32).repeat(600)
    gap = np.abs(layer[:, None] - layer)
    chance = np.choose(gap, [inside, across, 0.0]) * (1 - np.eye(layer.size))
    graph = sp.csr_array(np.random.default_rng(0).random(chance.shape) < chance)
    pattern = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32)
    compiled, interpreted = np.tile(np.arange(layer.size, dtype=np.uint32), (2, 1))
    layers.arrange.compiled(*pattern, layer, compiled)
    layers.arrange._interpret(*pattern, layer, interpreted)
    assert np.array_equal(interpreted, compiled)
    assert sorted(compiled) == list(range(layer.size)) != compiled.tolist()
