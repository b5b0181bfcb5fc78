"""Admissibility against the spectral radius of the actions among the critical states."""

import numpy as np
import pytest

from sparsemc import ModelError
from sparsemc.reliability import RepairableSystem
from sparsemc.reliability.repairable.optimization import admissibility


@pytest.mark.parametrize("most_edges", [0, admissibility._MOST_EDGES])
def test_actions_end_exactly_if_their_matrix_contracts(monkeypatch, most_edges):
    monkeypatch.setattr(admissibility, "_MOST_EDGES", most_edges)
    rng, m, refused = np.random.default_rng(1), 8, 0
    for _ in range(60):
        P = np.eye(m)[rng.integers(m, size=(m, 2))]
        P = np.where(rng.random((m, 1)) < 0.7, P[:, 0], P.mean(axis=1))
        menus = [[(i, 0), (P[i], 1)] for i in range(m)]
        system = RepairableSystem(-np.eye(m), np.ones((m, 1)), [[(0, 1)]], preventive=menus)
        critical = np.diag(P) < 1
        if np.abs(np.linalg.eigvals(P[critical][:, critical])).max() < 1 - 1e-9:
            system.under([0], [1] * m)
        else:
            refused += 1
            with pytest.raises(ModelError, match="never end on the cycle"):
                system.under([0], [1] * m)
    assert 10 < refused < 50
