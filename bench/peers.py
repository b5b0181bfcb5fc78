"""How Storm, SciPy and QuantEcon answer a case.

Each peer takes a problem and returns the call to time. Loading the chain, and cutting out the
matrix that a solver needs, are not timed.
"""

from __future__ import annotations

import functools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

import sparsemc as smc
from bench.cases import LAWS, Case, Problem

Call = Callable[[], Any]

#: QuantEcon makes the matrix dense, so it is asked only up to this size.
DENSE_STATES = 5000
#: What ``eigs`` is asked for. Its default, machine precision, would only slow it.
_EIGS_TOLERANCE = 1e-10


def formula(case: Case) -> str:
    """The question in the PRISM property language."""
    until = 'F "target"' if case.t is None else f'F<={case.t} "target"'
    return {
        "long_run_reward": "R=? [LRA]",
        "expected_reward": f"R=? [I={case.t}]",
        "accumulated_reward": f"R=? [{until}]" if case.t is None else f"R=? [C<={case.t}]",
        "absorption_time": f"T=? [{until}]",
        "hitting_probability": f"P=? [{until}]",
    }[case.call]


@functools.lru_cache(maxsize=1)
def _storm_model(problem: Problem) -> Any:
    import stormpy

    chain = problem.chain
    plain = type(chain)(
        chain.matrix,
        initial=chain.initial,
        labels={} if problem.target is None else {"target": problem.target},
        rewards={} if problem.reward is None else {"reward": problem.reward},
    )
    with tempfile.TemporaryDirectory() as folder:
        smc.write(plain, archive := Path(folder, "chain.umb"))
        return stormpy.build_model_from_umb(archive)


def storm(problem: Problem, *, sound: bool) -> Call:
    import stormpy
    import stormpy.analysis

    model = _storm_model(problem)
    environment = stormpy.environments.sound() if sound else stormpy.Environment()
    if problem.case.call == "stationary":
        solve = stormpy.analysis.compute_steady_state_distribution
        return lambda: solve(model, environment=environment).get_value_vector()
    question = stormpy.parse_properties(formula(problem.case))[0]
    return lambda: stormpy.model_checking(
        model, question, only_initial_states=True, environment=environment
    ).get_value(model.initial_states[0])


def _generator(problem: Problem) -> sp.csr_array:
    chain = problem.chain
    return chain.matrix - sp.eye_array(chain.n_states) if chain.kind == "dtmc" else chain.matrix


def _read_law(problem: Problem, law: Any) -> Any:
    law = law / law.sum()
    return law if problem.reward is None else law @ problem.reward


def expm_multiply(problem: Problem) -> Call:
    A, start = sp.csr_array(problem.case.t * problem.chain.matrix.T), problem.chain.initial
    return lambda: linalg.expm_multiply(A, start)


def spsolve(problem: Problem) -> Call:
    warnings.simplefilter("ignore", linalg.MatrixRankWarning)
    Q, target = _generator(problem), problem.target
    if target is None:  # The balance equations, with the likeliest state's entry fixed at 1.
        fixed = int(np.argmax(smc.stationary(problem.chain, rtol=1e-3).value))
        rest = np.arange(Q.shape[0]) != fixed
        A, b = sp.csc_array(-Q[rest][:, rest].T), Q[[fixed]].toarray()[0, rest]
        return lambda: _read_law(problem, np.insert(linalg.spsolve(A, b), fixed, 1.0))
    steps = csgraph.dijkstra(abs(Q.T), indices=np.flatnonzero(target), min_only=True)
    live = np.isfinite(steps) & ~target
    if problem.case.call == "hitting_probability":
        b = Q @ target
    else:
        b = np.ones(live.size) if problem.reward is None else problem.reward
    A, b, start = sp.csc_array(-Q[live][:, live]), b[live], problem.chain.initial[live]
    return lambda: start @ linalg.spsolve(A, b)


def eigs(problem: Problem) -> Call:
    """The dominant left eigenvector of the uniformized chain, among the states that live."""
    Q = _generator(problem)
    live = Q.diagonal() < 0
    A = sp.eye_array(live.sum()) + Q[live][:, live].T / (-1.02 * Q.diagonal().min())
    A, start = sp.csr_array(A), np.ones(live.sum())

    def call() -> Any:
        law = np.zeros(live.size)
        law[live] = linalg.eigs(A, 1, which="LR", v0=start, tol=_EIGS_TOLERANCE)[1][:, 0].real
        return _read_law(problem, law)

    return call


def quantecon(problem: Problem) -> Call:
    from quantecon import gth_solve

    Q = _generator(problem).toarray()
    gth_solve(np.eye(2))  # Loads its compiled code.
    return lambda: _read_law(problem, gth_solve(Q))


#: Each peer's name, its package, and how it answers.
PEERS: dict[str, tuple[str, Callable[[Problem], Call]]] = {
    "Storm fast": ("stormpy", functools.partial(storm, sound=False)),
    "Storm sound": ("stormpy", functools.partial(storm, sound=True)),
    "SciPy expm_multiply": ("scipy", expm_multiply),
    "SciPy spsolve": ("scipy", spsolve),
    "SciPy eigs": ("scipy", eigs),
    "QuantEcon": ("quantecon", quantecon),
}


def peers_of(case: Case) -> list[str]:
    """The peers that have a function for this kind of question."""
    call = case.call
    offers = {
        "Storm fast": call == "stationary" or call not in LAWS,
        "Storm sound": call == "stationary" or call not in LAWS,
        "SciPy expm_multiply": call == "transient",
        "SciPy spsolve": case.t is None and (call == "stationary" or call not in LAWS),
        "SciPy eigs": call in ("stationary", "quasi_stationary"),
        "QuantEcon": call in ("stationary", "long_run_reward"),
    }
    return [name for name, offered in offers.items() if offered]
