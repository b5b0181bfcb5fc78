"""The search for the best point of a curve."""

import math

import numpy as np
import pytest

from sparsemc import Result
from sparsemc.reliability.optimum import best_of, local_minima


def test_two_crossings_inside_one_cell_are_found():
    found = local_minima(lambda x: 1e-4 - (x - 3.3) ** 2, np.arange(8.0))
    assert found == [pytest.approx(3.29)]


def test_the_first_point_counts_if_the_curve_rises_from_it():
    assert local_minima(np.cos, np.linspace(0.5, 6, 9)) == [0.5, pytest.approx(1.5 * math.pi)]


def test_never_wins_unless_it_is_beaten_by_more_than_the_errors():
    def value(point):
        return Result(point, 0.1, True, "given")

    assert best_of([4.9], value, value(5.0)).policy == math.inf
    best = best_of([4.0, 7.0, 6.0], value, value(5.0), maximize=True)
    assert (best.policy, best.saving, best.proved) == (7, 2, False)
