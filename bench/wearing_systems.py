"""Large repairable systems, with five actions on each menu. Wear grows with a state's number."""

import numpy as np
import scipy.sparse as sp


def _line(m, rng):
    """Wear moves up by one or two steps, and sometimes back."""
    return sp.diags_array([0.3, 1.0, 0.5], offsets=[-1, 1, 2], shape=(m, m)) * m / 100


def _grid(m, rng):
    """Two parts that wear independently."""
    return sp.kronsum(_line(m // 250, rng), _line(250, rng))


def _scattered(m, rng):
    """Jumps to any state, which no elimination can follow."""
    rows = np.repeat(np.arange(m), 3)
    columns = (rows + rng.integers(1, m, rows.size)) % m
    return sp.csr_array((rng.uniform(0.1, 1, rows.size), (rows, columns)), shape=(m, m))


def arguments(shape, m, f):
    """The keywords of a ``RepairableSystem`` whose wear is a "line", a "grid" or "scattered"."""
    rng, states = np.random.default_rng(0), np.arange(m)
    moves, wear = {"line": _line, "grid": _grid, "scattered": _scattered}[shape](m, rng), states / m
    rates = (0.002 + 0.2 * wear**2) * rng.uniform(0.5, 1.5, m)
    failing = sp.csr_array((rates, (states, states * f // m)), shape=(m, f))
    overhaul = dict.fromkeys(range(m // 10, m // 10 + 200), 1 / 200)

    def menu(state, price):
        """Go back by a tenth, by half or to new, or to a wide law. Going further costs more."""
        costs = price * np.array([0.4, 0.7, 1.0, 0.85]) * rng.uniform(0.9, 1.1, 4)
        return list(zip([state * 9 // 10, state // 2, 0, overhaul], costs.tolist(), strict=True))

    return {
        "rates": moves - sp.diags_array(moves.sum(axis=1) + rates),
        "failure_rates": failing,
        "repairs": [[(j * m // f, 30.0), *menu(j * m // f, 150)] for j in range(f)],
        "income": 10 * (1 - wear),
        "preventive": [[(i, 0), *menu(i, 8 if shape == "scattered" else 40)] for i in range(m)],
    }
