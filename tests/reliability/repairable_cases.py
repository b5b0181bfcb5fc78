"""The examples of Riethmüller (2010), and dense references for random models."""

import itertools
import json
from pathlib import Path

import numpy as np
import scipy.linalg

from sparsemc.reliability import FailureModel, RepairableSystem

_DATA = json.loads(Path(__file__).with_name("riethmueller2010.json").read_text())
MODELS, CASES = _DATA["models"], _DATA["cases"]


def system(name, **changes):
    given = {**MODELS[name], **changes}
    keys = ("Qm", "Q0", "repairs", "d", "a", "preventive", "groups")
    return RepairableSystem(*(given.get(key) for key in keys))


def failure_model(name):
    return FailureModel(*(MODELS[name][key] for key in ("Qm", "Q0", "a")))


def random_arguments(seed):
    """A small, sparse model with ties, free actions and laws. Many have several closed classes."""
    rng = np.random.default_rng(seed)
    m, f, local = rng.integers(2, 5), rng.integers(2, 5), seed % 2
    moves = np.triu(rng.integers(1, 4, (m, m)) * (rng.random((m, m)) < 0.35), 1)
    failing = np.zeros((m, f))
    failing[np.arange(m), np.arange(m) % f] = rng.integers(1, 4, m)
    if not local:
        moves += (rng.random((m, m)) < 0.15) * (1 - np.eye(m, dtype=int))
        failing += rng.random((m, f)) < 0.2

    def action(owner):
        least = min(owner, m - 1) if local else 0
        pair = rng.integers(least, m, 2)
        law = np.bincount(pair, [0.3, 0.7], m).tolist()
        return (law if rng.random() < 0.3 else int(pair[0])), float(rng.choice([0, 0, 0.3, 1, 4]))

    return {
        "rates": moves - np.diag(moves.sum(axis=1) + failing.sum(axis=1)),
        "failure_rates": failing,
        "repairs": [[action(j) for _ in range(rng.integers(1, 3))] for j in range(f)],
        "income": rng.integers(-2, 9, m),
        "initial": rng.dirichlet(np.ones(m)) if rng.random() < 0.5 else np.eye(m)[0],
        "preventive": [[action(i) for _ in range(rng.integers(2))] + [(i, 0)] for i in range(m)],
    }


def dense_gains(given, t=None):
    """The gain of each admissible policy by its number, from the thesis's dense formulas."""
    m, gains = len(given["rates"]), {}
    for number, picks in enumerate(itertools.product(*given["preventive"], *given["repairs"]), 1):
        rows = np.array([np.eye(m)[to] if np.ndim(to) == 0 else to for to, _ in picks])
        costs, acting = np.array([cost for _, cost in picks]), np.diag(rows) < 1
        chained = np.eye(m) - rows[:m] * acting[:, None]
        if np.linalg.matrix_rank(chained, tol=1e-9) < m:
            continue
        X, tolls = (
            np.linalg.solve(chained, np.eye(m)[:, ~acting]),
            np.linalg.solve(chained, costs[:m] * acting),
        )
        A = given["rates"] + given["failure_rates"] @ rows[m:]
        reward = (given["income"] - given["failure_rates"] @ costs[m:] - A @ tolls)[~acting]
        generator, start = (A @ X)[~acting], given["initial"] @ X
        if t is None:
            gains[number] = start @ scipy.linalg.expm(2000 * generator) @ reward
        else:
            wider = np.block([[generator, reward[:, None]], [np.zeros(reward.size + 1)]])
            gains[number] = start @ scipy.linalg.expm(t * wider)[:-1, -1] - given["initial"] @ tolls
    return gains
