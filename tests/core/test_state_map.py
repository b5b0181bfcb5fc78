"""The map between two chains' states, against its matrix of zeros and ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.state_map import StateMap


@given(st.lists(st.integers(-1, 3), min_size=1, max_size=9), st.sampled_from([(), (2,)]))
def test_laws_go_forwards_and_values_backwards(images, times):
    images, rng = np.array(images), np.random.default_rng(0)
    M, found = images[:, None] == np.arange(4), StateMap.of_images(images, 4)
    law, values = rng.integers(9, size=(*times, images.size)), rng.integers(9, size=(*times, 4))
    assert np.array_equal(found.take(law), law @ M)
    assert np.array_equal(found.take(law > 4), (law > 4) @ M)
    back = found.put(values, np.full(law.shape, -1))
    assert np.array_equal(back, np.where(images >= 0, values @ M.T, -1))


def test_a_restriction_is_such_a_map():
    rates = parts_of(smc.CTMC.from_rates(np.ones((3, 3)))).rates
    part = rates.restrict(np.array([True, False, True]))
    assert part.n == part.rates.n == 2
    assert part.take(np.array([1.0, 2, 3])).tolist() == [1, 3]
    assert part.put(np.array([4.0, 5]), np.zeros(3)).tolist() == [4, 0, 5]
    padded = StateMap(part.keep, None)
    assert padded.n == 3 and padded.take(np.array([1.0, 2, 3])).tolist() == [1, 0, 3]
