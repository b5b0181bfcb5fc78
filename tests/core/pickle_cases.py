"""One object of each kind that pickles, made by public calls that release 0.1.0 has too.

``samples/pickles-0.1.0.pickle.xz`` holds what that release made of them, and
``pickles-format-1.pickle.xz`` what ``pickles.VERSION`` 1 does. Never write them again. To
freeze a later release beside them, run ``python -m tests.core.pickle_cases FILE``.
"""

import lzma
import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import sparsemc as smc
from sparsemc import reliability

A = np.array([[0, 1.0], [2, 0]])
B = sp.csr_array(np.array([[0, 3, 0], [0, 0, 1], [0.5, 0, 0]]))
SUFFIXES = ("csv", "mtx", "npz", "tra", "drn", "umb")
UNITS = """format = 1
kind = "kronecker"
[components.unit]
count = 3
states = ["up", "down"]
transitions = [["up", "down", 1], ["down", "up", 2]]
[labels]
out = "all(x == down for x in unit)"
"""


def successors(n):
    return {(n + 1) % 3: 1.0 + n}


def queue(k):
    return {k + 1: 1.0, k - 1: 2.0} if k else {1: 1.0}


class Ring(LinearOperator):
    """Another tool's operator. Above 2,000 states it is not read into a matrix."""

    def diagonal(self):
        return np.zeros(self.shape[0])

    def _matvec(self, x):
        return np.roll(x, 1, axis=0)

    def _rmatvec(self, x):
        return np.roll(x, -1, axis=0)


def named():
    return smc.CTMC.from_rates(
        B, states=["a", "b", "c"], labels={"down": [2]}, rewards={"cost": [1, 2, 3]},
        variables={"n": [0, 1, 2]},
    )  # fmt: skip


def rules():
    model = smc.Rules({"N": 3}).variable("n", max="N").label("down", "n == N").reward("cost", "n")
    model = model.transition(when="n < N", rate="1", update="n += 1")
    return model.transition(when="n > 0", rate="2", update="n -= 1")


def operators():
    return {
        "kron": smc.kron(A, B),
        "sum": smc.kronsum(A, B) + 0.25 * smc.kron(A, B).T,
        "blocks": smc.blocks([[A, np.ones((2, 3))], [np.ones((3, 2)), B]]),
        "low rank": smc.low_rank(np.ones((3, 1)), np.ones((1, 3))),
        "foreign": smc.kron(Ring(float, (2001, 2001))),
    }


def chains():
    full = np.ones((6, 6))
    found = {
        "matrix": named().with_initial([0.5, 0.5, 0]),
        "dtmc": smc.DTMC([[0.5, 0.5], [0.25, 0.75]]),
        "rules": rules().build(),
        "explore": smc.explore(0, successors),
        "matrix-free": smc.CTMC.from_rates(smc.kron(full, full, full, full)),
        "levels": smc.LevelChain(queue),
        **{name: smc.CTMC.from_rates(rates) for name, rates in operators().items()},
    }
    with tempfile.TemporaryDirectory() as folder:
        for suffix in SUFFIXES:
            bare = suffix in ("csv", "mtx")  # These hold only the matrix.
            chain = smc.CTMC.from_rates(B) if bare else rules().build()
            smc.write(chain, path := Path(folder, f"{suffix}.{suffix}"))
            found[suffix] = smc.read(path, kind="ctmc")
        (path := Path(folder, "units.toml")).write_text(UNITS)
        found["kronecker file"] = smc.read(path)
    return found


def results():
    chain = named()
    return {
        "number": smc.long_run_reward(chain, "cost"),
        "laws": smc.transient(chain, [1, 2]),
        "by variables": smc.stationary(rules().build()),
        "marginal": smc.marginal(chain, smc.stationary(chain), "n"),
        "all states": smc.absorption_time(chain, "down", all_states=True),
    }


def missed():
    try:
        smc.transient(smc.LevelChain(queue, max_levels=2), 10)
    except smc.ConvergenceError as error:
        return error


def models():
    """Each with a question, which is asked before pickling so that its caches are stored too."""
    erlang, exponential = smc.PhaseType.erlang(3, 2.0), smc.PhaseType.exponential(2)
    repairs = [[(0, 3), (1, 1)], [(0, 10), (1, 8)]]
    shocks = reliability.BirthShocks(erlang, survive=[0.9, 0.6, 0.3])
    runs = reliability.RunShocks.extreme(exponential, 0.25)
    wear = runs, erlang, 1, exponential, 1, exponential, 9, 6, 0, 0
    plant = reliability.RepairableSystem(-np.eye(2), np.eye(2), repairs, 1, groups=[[0, 1]])

    def cost(model):
        return model.cost_rate(1.0).value

    return {
        "Rules": (rules(), lambda model: smc.long_run_reward(model.build(), "cost").value),
        "phase type": (erlang, lambda law: law.sf(1.0)),
        "repairable": (plant, lambda model: model.optimize().value),
        "on chains": (reliability.OpportunityReplacement(erlang, exponential, 1, 6), cost),
        "by quadrature": (
            reliability.OpportunityReplacement(erlang, None, 1, 6, "approximate"),
            cost,
        ),
        "birth": (shocks, lambda model: model.lifetime.sf(1.0)),
        "age": (reliability.AgeReplacement(shocks, 10, 1), cost),
        "wear": (reliability.WearAndShocks(*wear), lambda model: model.availability(1.0, 3).value),
    }


def freeze(path):
    asked = {}
    for name, (model, ask) in models().items():
        ask(model)
        asked[name] = model
    groups = {"chains": chains(), "operators": operators(), "results": results(), "models": asked}
    groups["errors"] = {"missed": missed()}
    stored = {(g, name): pickle.dumps(x, 4) for g in groups for name, x in groups[g].items()}
    with lzma.open(path, "xb") as file:  # A frozen sample is never replaced.
        pickle.dump(stored, file, 4)


if __name__ == "__main__":
    from tests.core import pickle_cases  # So that the pickles name these functions by this module.

    pickle_cases.freeze(sys.argv[1])
