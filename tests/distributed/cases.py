"""Checks that every rank runs. Many share one launch, which reports each one's outcome."""

import contextlib
import json
import math
import sys
import time
import traceback
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
import sparsemc.distributed as dist
from sparsemc.core.chain import parts_of
from sparsemc.distributed import faults, slices
from sparsemc.distributed.building import storing
from sparsemc.distributed.rates import leading, petsc_solvers
from sparsemc.distributed.rates.kronecker_rates import KroneckerRates
from sparsemc.distributed.world import Shares, world

MODELS = Path(__file__).resolve().parents[2] / "models"
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def own(chain, whole):
    return np.asarray(whole)[..., chain.owned.start : chain.owned.stop]


def by_rows(matrix, **keywords):
    matrix = sp.csr_array(matrix)
    return dist.from_rows(matrix.shape[0], lambda rows: matrix[rows.start : rows.stop], **keywords)


def agree(shared, whole, question, *arguments, **keywords):
    """The two answers are proved, and within the sum of their bounds."""
    found, known = (
        getattr(package, question)(chain, *arguments, **keywords)
        for package, chain in ((dist, shared), (smc, whole))
    )
    assert found.proved and known.proved
    spread = found.states is not None
    value = own(shared, known.value) if spread else known.value
    with np.errstate(invalid="ignore"):
        gap = np.where(found.value == value, 0.0, np.abs(found.value - value))
    if np.ndim(found.error) < np.ndim(found.value):
        gap = world().total(gap.sum(axis=-1)) if spread else gap.sum(axis=-1)
    bound = own(shared, known.error) if keywords.get("all_states") else known.error
    assert np.all(gap <= found.error + bound), (question, np.max(gap), found, known)
    return found


def agree_on_all(shared, whole, reward, target, t):
    assert shared.n_states == whole.n_states
    agree(shared, whole, "transient", [t, 0, 2 * t])
    agree(shared, whole, "expected_reward", reward, t)
    agree(shared, whole, "accumulated_reward", reward, t)
    agree(shared, whole, "accumulated_reward", reward, target=target)
    agree(shared, whole, "stationary")
    agree(shared, whole, "long_run_reward", reward)
    agree(shared, whole, "hitting_probability", target, within=t)
    agree(shared, whole, "absorption_time", target, all_states=True)


def both(name, **constants):
    path = MODELS / f"{name}.toml"
    return dist.read(path, constants=constants), smc.read(path, constants=constants)


@contextlib.contextmanager
def changed(module, name, value):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, value)
        yield


@case
def tandem():
    with changed(slices, "BATCH", 50):
        shared, whole = both("tandem", c=7)
    for name, values in whole.variables.items():
        assert np.array_equal(shared.variables[name], own(shared, values))
    agree_on_all(shared, whole, "customers", "network_full", 0.5)
    assert "krylov" in agree(shared, whole, "transient", 30, method="krylov").method
    assert agree(shared, whole, "transient", 1e9).stats["products"] < 1e6


@case
def cluster():
    agree_on_all(*both("cluster", N=4), "num_repairs", "not minimum", 2)


@case
def kanban():
    shared, whole = both("kanban", t=1)
    agree_on_all(shared, whole, "throughput", "parts[0] == 1", 3)
    found = dist.marginal(shared, dist.stationary(shared), "parts[0]", "parts[3] > 0")
    known = smc.marginal(whole, smc.stationary(whole), "parts[0]", "parts[3] > 0")
    assert found.states == known.states
    assert np.abs(found.value - known.value).sum() <= found.error + known.error


@case
def plant():
    with changed(leading, "_TABLE", 2000):  # Several strips, the last of which is short.
        shared, whole = both("plant", N=7, spread=0.5)
    assert isinstance(shared._parts.rates, KroneckerRates)
    agree_on_all(shared, whole, "failures", "down", 3)


@case
def rare_events_in_a_plant():
    shared = dist.read(MODELS / "plant.toml", constants={"N": 5, "shocks": 0, "wear": 1e-4})
    failed = 2 / (1e4 + 10 + 2)  # A unit's share of time in its last state.
    found = dist.long_run_reward(shared, "failures == 5", atol=0)
    assert found.proved and abs(found.value - failed**5) <= found.error + 1e-14 * failed**5


@case
def a_rank_without_rows():
    chain = by_rows(
        [[-1, 1], [3, -3]], labels={"down": [1]}, rewards={"one": lambda s: [1] * len(s)}
    )
    down = 0.25 * (1 - math.exp(-4 * 0.3))
    assert dist.transient(chain, 0.3).value == pytest.approx(own(chain, [1 - down, down]))
    assert dist.transient(chain, 1e12).value == pytest.approx(own(chain, [0.75, 0.25]))
    assert dist.stationary(chain, atol=0).value == pytest.approx(own(chain, [0.75, 0.25]))
    assert dist.marginal(chain, dist.stationary(chain), "down").value == pytest.approx([0.75, 0.25])
    assert dist.long_run_reward(chain, "down").value == pytest.approx(0.25)
    assert dist.accumulated_reward(chain, "one", 7).value == pytest.approx(7)
    assert dist.absorption_time(chain, 1, moment=2).value == pytest.approx(2)
    for t in (0.3, 900):
        within = dist.hitting_probability(chain, "down", within=t, all_states=True)
        assert within.value == pytest.approx(own(chain, [-math.expm1(-t), 1]))
    single = dist.from_rules(smc.Rules().variable("x", max=3).reward("r", "x + 2"))
    assert single.n_states == 1 and dist.long_run_reward(single, "r").value == pytest.approx(2)


@case
def rare_events_in_a_queue():
    n, up = 41, Fraction(1, 8)
    chain = by_rows(sp.diags_array([[float(up)] * (n - 1), [1.0] * (n - 1)], offsets=[1, -1]))
    law = [up**k / sum(up**j for j in range(n)) for k in range(n)]
    assert dist.stationary(chain, atol=0).value == pytest.approx(
        own(chain, np.array(law, float)), rel=1e-8, abs=0
    )
    time = sum(sum(law[: k + 1]) / (law[k] * up) for k in range(n - 1))
    found = dist.absorption_time(chain, n - 1)
    assert found.proved and abs(Fraction(found.value) - time) <= found.error


@case
def a_reducible_chain():
    R = np.zeros((9, 9))
    R[4, [1, 5, 8]], R[5, [4, 6]], R[1, 7], R[7, 1] = [1, 2, 3], [1, 4], 2, 5
    R[[6, 0, 2], [0, 6, 3]] = 1
    shared, whole = by_rows(R, initial=4), smc.CTMC.from_rates(R, initial=4)
    agree(shared, whole, "absorption_probabilities")
    agree(shared, whole, "stationary")
    agree(shared, whole, "hitting_probability", [0, 8], avoid=[5], all_states=True)
    agree(shared, whole, "absorption_time", [1], all_states=True)
    agree(shared, whole, "absorption_time")
    law = np.arange(9) / 36
    shared = shared.with_initial(lambda states: law[states.start : states.stop])
    agree(shared, whole.with_initial(law), "hitting_probability", [8])


@case
def random_chains(seeds=range(6)):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        n, discrete = int(rng.integers(1, 12)), seed % 3 == 2
        R = 10 ** rng.uniform(-3, 1, (n, n)) * (rng.random((n, n)) < 0.25)
        if discrete:
            R += np.diag(R.sum(axis=1) == 0)
            R /= R.sum(axis=1, keepdims=True)
        cost, target = rng.normal(size=n), [int(rng.integers(n))]
        whole = (smc.DTMC if discrete else smc.CTMC.from_rates)(R, rewards={"cost": cost})
        shared = by_rows(
            R,
            time="discrete" if discrete else "continuous",
            rewards={"cost": lambda states, cost=cost: cost[states.start : states.stop]},
        )
        agree_on_all(shared, whole, "cost", target, 3)
        agree(shared, whole, "absorption_probabilities")
        agree(shared, whole, "hitting_probability", target, within=[2, 40], all_states=True)


@case
def a_result_is_matched_by_its_variables():
    R, n = np.diag([1.0, 2, 3, 4, 5], 1), np.arange(6)
    shared = by_rows(R, variables={"n": lambda rows: n[rows.start : rows.stop]})
    turned = smc.CTMC.from_rates(R[::-1, ::-1], initial=5, variables={"n": n[::-1]})
    for law in smc.transient(turned, 0.5), dist.transient(shared, 0.5):
        found = dist.expected_reward(shared.with_initial(law), "n == 0", 0.5)
        assert found.value == pytest.approx(math.exp(-1))
    other = by_rows(R, variables={"n": lambda rows: 10 + n[rows.start : rows.stop]})
    with pytest.raises(smc.ModelError, match="no value for the state"):
        other.with_initial(law)


@case
def discrete_rules():
    rules = smc.Rules(time="discrete").variable("n", max=12).label("top", "n == 12")
    rules.transition(probability=0.3, update="n = min(n + 1, 12)", rewards={"paid": "n - 3"})
    rules.transition(probability=0.7, update="n = max(n - 2, 0)").reward("paid", "n")
    agree_on_all(dist.from_rules(rules), rules.build(), "paid", "top", 15)


@case
def synchronised_rules_with_several_starts():
    rules = smc.Rules(time="discrete").variable("x", size=3, max=2).label("top", "sum(x) == 6")
    for i in range(3):
        keys = {"probability": 0.5, "update": f"x[{i}] = (x[{i}] + k) % 3", "rewards": {"r": "k"}}
        rules._branch("step", str(i), each="k in [0, 1]", **keys)
    shared, whole = dist.from_rules(rules._start_where("sum(x) == 1")), rules.build()
    assert shared.initial is None and shared.n_states == 27
    agree_on_all(shared.with_initial(2), whole.with_initial(2), "r", "top", 15)


def small_operators():
    rng = np.random.default_rng(3)
    A, B, C = (rng.random((k, k)) for k in (6, 3, 4))
    PA, PB, PC = (M / M.sum(axis=1, keepdims=True) for M in (A, B, C))
    generator = B - np.diag(B.sum(axis=1))
    return {
        "kronecker": (smc.kronsum(A, generator, C) + 0.3 * smc.kron(A, np.eye(3), C), False),
        "uneven": (smc.kronsum(A[:5, :5], C) + smc.kron(A[1:, 1:], C.T), False),
        "steps": (0.4 * smc.kron(PA, PB, PC) + 0.6 * smc.kron(np.eye(6), PB, PC), True),
        "blocks": (
            smc.blocks(
                {(0, 0): A, (0, 1): rng.random((6, 12)), (1, 1): smc.kron(B, C)}
                | {(1, 0): smc.low_rank(rng.random(12), rng.random(6))}
            ),
            False,
        ),
    }


@case
def operators():
    for name, (R, discrete) in small_operators().items():
        n = R.shape[0]
        cost = np.arange(n) - 2.0
        whole = (smc.DTMC if discrete else smc.CTMC.from_rates)(
            R, rewards={"cost": cost}, transition_rewards={"cost": cost**2}
        )
        shared = dist.from_operator(
            R,
            time="discrete" if discrete else "continuous",
            rewards={"cost": lambda states: np.array(states) - 2.0},
            transition_rewards={"cost": lambda states: (np.array(states) - 2.0) ** 2},
        )
        assert isinstance(shared._parts.rates, KroneckerRates) == (name != "blocks")
        agree_on_all(shared, whole, "cost", [n - 1], 2)


@case
def rows_keep_columns_beyond_32_bits():
    """One rank's few rows of a chain of 3**21 states. The others would hold the rest."""
    n, before = 3**21, (0,) * (dist.rank() + 1)
    shares = Shares(before + (3,) + (n,) * (world().size - dist.rank()))
    R = smc.kronsum(*[np.roll(np.eye(3), 2, axis=1)] * 21)
    if world().PETSc.IntType is np.int32:
        with pytest.raises(smc.ModelError, match="with-64-bit-indices"):
            storing.RowStore(shares, discrete=False)
        return
    store = storing.RowStore(shares, discrete=False)
    store.add(shares.own, slices.rows_of(R._node, shares.own))
    assert store._exit.tolist() == [21] * 3
    assert store._far.matrix()[[0]].indices.tolist() == [2 * 3**k for k in range(1, 21)]


def exact_twins():
    """Rates in small integers, which fusion cannot round, with their matrices."""
    rng = np.random.default_rng(5)
    A, B = (rng.integers(1, 9, (k, k)) * (rng.random((k, k)) < 0.3) * 1.0 for k in (6, 7))
    linked = smc.kronsum(A, B) + smc.kron(A.T + np.eye(6), B.T + np.eye(7))
    # Terms across the cut without each of their parts: the stays or the moves of either side.
    moves_A, moves_B, stays = np.triu(A, 1), np.triu(B, 1), np.diag(np.arange(7.0))
    partly = (
        smc.kron(moves_A - np.diag(moves_A.sum(axis=1)), stays)
        + smc.kron(moves_A.T, moves_B)
        + smc.kron(stays[:6, :6], moves_B.T - np.diag(moves_B.sum(axis=0)))
        + smc.kron(A, B + stays)
    )
    twins = []
    for R in (linked, partly, smc.kronsum(A, B)):
        matrix = R.tocsr().toarray()
        np.fill_diagonal(matrix, 0)
        twins.append((dist.from_operator(R), matrix))
        assert isinstance(twins[-1][0]._parts.rates, KroneckerRates)
    return [*twins, (by_rows(twins[0][1]), twins[0][1])]


def check_products(chain, R):
    """Products with the integers ``R`` hold their bound, against Python's exact ones."""
    x = np.random.default_rng(4).integers(2**52, 2**53, R.shape[0])
    for forward in (False, True):
        entries, truth = sp.coo_array(R.T if forward else R), np.zeros(x.size, object)
        terms = entries.data.astype(int).astype(object) * x[entries.col].astype(object)
        np.add.at(truth, entries.row, terms)
        found = chain._parts.rates.flow(own(chain, x) * 1.0, forward=forward)
        gap = np.abs(np.array([int(value) for value in found], object) - own(chain, truth))
        assert (gap <= chain._parts.rates.rounding(forward=forward) * own(chain, truth)).all()


@case
def products_hold_their_bounds():
    for table in (20, 2**17):  # Several strips, and one.
        with changed(leading, "_TABLE", table):
            for chain, R in exact_twins():
                check_products(chain, R)


@case
def a_hub_among_the_leading_states_rounds_little():
    n, swap = 6000, np.array([[1.0, 2], [3, 0]])
    reset = sp.csr_array((np.ones(n - 1), (np.arange(1, n), np.zeros(n - 1, int))), shape=(n, n))
    R = smc.kronsum(sp.eye_array(n, k=1), np.triu(swap, 1)) + smc.kron(reset, swap)
    chain = dist.from_operator(R)
    check_products(chain, R.tocsr())
    assert chain._parts.rates.rounding(forward=True) < 1000 * 2**-53


@case
def residuals_hold_their_bounds():
    rng, exact = np.random.default_rng(1), np.vectorize(Fraction)
    for chain, R in exact_twins():
        Q, high = R - np.diag(R.sum(axis=1)), rng.random(len(R))
        low = high * 1e-17 * rng.random(len(R))
        for forward in (False, True):
            matrix = Q.T if forward else Q
            b = -(matrix @ high)
            truth = exact(b) + exact(matrix) @ (exact(high) + exact(low))
            parts = (own(chain, vector).copy() for vector in (b, high, low))
            value, slack = chain._parts.rates.residual(*parts, forward=forward)
            assert (np.abs(exact(value) - own(chain, truth)) <= slack).all()
            assert slack.max() < 1e-22


@case
def searches_cross_the_ranks():
    rng = np.random.default_rng(2)
    for chain, R in exact_twins():
        whole = parts_of(smc.CTMC.from_rates(R)).rates
        for trial in range(0, 24, 3):
            sources, through = rng.random(len(R)) < 0.05, rng.random(len(R)) < 0.2 + trial / 24
            forward = bool(trial % 2)
            known = whole.reachable(sources, forward=forward, through=through)
            found = chain._parts.rates.reachable(
                own(chain, sources), forward=forward, through=own(chain, through)
            )
            assert np.array_equal(found, own(chain, known))


def written(chain, name):
    if dist.rank() == 0:
        smc.write(chain, name)
    world().comm.barrier()
    return name


@case
def umb_slices():
    path = written(smc.read(MODELS / "cluster.toml", constants={"N": 2}), "cluster.umb")
    with changed(slices, "BATCH", 50):
        shared, whole = dist.read(path), smc.read(path)
    for kind in ("labels", "variables"):
        for name, values in getattr(whole, kind).items():
            assert np.array_equal(getattr(shared, kind)[name], own(shared, values))
    agree(shared, whole, "accumulated_reward", "num_repairs", 2)
    agree(shared, whole, "long_run_reward", "premium")
    path = written(smc.DTMC([[0.9, 0.1], [0.5, 0.5]], rewards={"r": [1, 7]}), "weather.umb")
    assert dist.long_run_reward(dist.read(path), "r").value == pytest.approx(2)


@contextlib.contextmanager
def petsc_options(**given):
    options = world().PETSc.Options()
    for name, value in given.items():
        options[name] = value
    try:
        yield
    finally:
        for name in given:
            del options[name]


@case
def petsc_chooses_the_solver():
    for (shared, whole), reward, kind in (
        (both("tandem", c=9), "customers", "asm"),
        (both("cluster", N=2), "premium", "lu" if petsc_solvers._has("mumps") else "redundant"),
        (both("plant", N=4), "failures", "jacobi"),
    ):
        usual = agree(shared, whole, "long_run_reward", reward)
        with petsc_options(ksp_type="gmres", ksp_rtol=1e-12, pc_type=kind):
            found = agree(shared, whole, "long_run_reward", reward)
        assert found.stats["iterations"] <= 2 < usual.stats["iterations"]
    for kind in ["asm", *["hypre"] * petsc_solvers._has("hypre")]:  # The plant has no entries.
        with petsc_options(pc_type=kind), solvers_used() as used:
            agree(shared, whole, "long_run_reward", reward)
        assert used == [("jacobi", None)]
    with petsc_options(pc_type="nonesuch"), pytest.raises(smc.ModelError, match="nonesuch"):
        dist.long_run_reward(shared, reward)


@contextlib.contextmanager
def solvers_used():
    """The preconditioner and the package of its factors, for each of PETSc's solvers that runs."""
    used, solve = [], petsc_solvers._Solver.__call__

    def watched(solver, b):
        pc = solver._ksp.getPC()
        if (entry := (pc.getType(), pc.getFactorSolverType())) not in used:
            used.append(entry)
        return solve(solver, b)

    with changed(petsc_solvers._Solver, "__call__", watched):
        yield used


@case
def a_stiff_chain_climbs_to_sparse_lu():
    """A walk on a grid, whose rates span eight orders of magnitude, stalls the iterations."""
    line = sp.eye_array(30, k=1) + sp.eye_array(30, k=-1)
    R = sp.csr_array(sp.kronsum(line, line))
    R.data = 10 ** np.random.default_rng(0).uniform(-8, 0, R.nnz)
    shared, whole = by_rows(R), smc.CTMC.from_rates(R)
    for question in (["stationary"], ["absorption_time", [899]]):
        with solvers_used() as used:
            agree(shared, whole, *question)
        assert used == [("bjacobi", None), ("hypre", None), ("lu", "mumps")]


@case
def vectors_on_request():
    shared, whole = both("tandem", c=3)
    found, known = (p.transient(chain, [1, 2]) for p, chain in ((dist, shared), (smc, whole)))
    assert found.value.shape == (2, len(shared.owned))
    dist.write(found, "law.npy")
    assert np.load("law.npy") == pytest.approx(known.value, abs=1e-8)
    gathered = dist.gather(found)
    assert gathered is None if dist.rank() else np.array_equal(gathered.value, np.load("law.npy"))
    times = dist.gather(dist.absorption_time(shared, "first_full", all_states=True))
    assert dist.rank() or times.value.shape == times.error.shape == (whole.n_states,)
    with pytest.raises(smc.ModelError, match="cannot be written"):
        dist.write(found, "absent/law.npy")


@case
def a_fault_of_one_rank_is_raised_on_all():
    def rows(states):
        if 5 in states:
            raise KeyError("no such row")
        return sp.csr_array((len(states), 6))

    with pytest.raises(KeyError, match="no such row"):
        dist.from_rows(6, rows)
    with pytest.raises(smc.ModelError, match="state 2 has -1 in column 0"):
        by_rows([[0, 1, 0], [0, 0, 1], [-1, 0, 0]])
    with pytest.raises(smc.ModelError, match=r"state 1 sum to 0\.9"):
        by_rows([[0, 1], [0.5, 0.4]], time="discrete")
    rules = smc.Rules().variable("n", max=9).transition(rate=1, update="n += 1")
    with pytest.raises(smc.ModelError, match="n becomes 10"):
        dist.from_rules(rules)
    with pytest.raises(smc.ModelError, match="more than max_states = 4"):
        dist.from_rules(rules, max_states=4)
    chain = by_rows([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    with pytest.raises(smc.ModelError, match="inf at index 2"):
        dist.long_run_reward(chain, lambda states: np.where(np.array(states) == 2, np.inf, 0))
    with pytest.raises(smc.ConvergenceError):
        dist.absorption_time(chain, [2], all_states=True, rtol=1e-18, atol=0)
    assert dist.absorption_time(chain, [2]).value == pytest.approx(2)


@case
def a_start_passes_its_error_on():
    rates = [[0, 1, 0, 0], [2, 0, 1, 0], [0, 1, 0, 3], [0, 0, 0, 0]]
    shared, whole = by_rows(rates), smc.CTMC.from_rates(rates)
    law = np.array([0.5, 0.25, 0.25, 0])
    shared = shared.with_initial(smc.Result(own(shared, law), 1e-3, True, "given"))
    whole = whole.with_initial(smc.Result(law, 1e-3, True, "given"))
    for question, *arguments in (("transient", 1.0), ("absorption_time", [3])):
        found = agree(shared, whole, question, *arguments)
        known = getattr(smc, question)(whole, *arguments)
        assert found.error == pytest.approx(known.error, rel=0.05) and found.error > 5e-4
        assert found.stats["states_used"] == 4
    with pytest.raises(smc.ModelError, match="-1 in state 3"):
        shared.with_initial(own(shared, [1.0, 1.0, 0.0, -1.0]))
    with pytest.raises(smc.ModelError, match="holds 0 states"):
        shared.with_initial("false")


@case
def refusals_give_their_reason():
    chain = by_rows([[0, 1], [1, 0]])
    whole = smc.CTMC([[-1, 1], [1, -1]])
    for call, reason in (
        (lambda: dist.quasi_stationary(chain), "whole graph"),
        (lambda: dist.stationary(chain, method="gth"), "PETSC_OPTIONS"),
        (lambda: dist.stationary(whole), "one process holds whole"),
        (lambda: smc.classify(chain), "shared out among processes"),
        (lambda: dist.hitting_probability(chain, [2]), "index 2. Use 0 to 1"),
        (lambda: chain.with_initial(lambda states: np.ones(len(states))), "sums to 2"),
        (lambda: dist.read(MODELS / "pumps.toml"), "sparsemc convert"),
        (lambda: dist.read("chain.tra"), "its own rows"),
        (lambda: dist.read(written(whole, "chain.umb.gz")), "is compressed"),
        (lambda: dist.from_rows(3, lambda states: np.eye(len(states), 4)), "a column for every"),
    ):
        with pytest.raises(smc.ModelError, match=reason):
            call()
    assert dist.hitting_probability(chain, np.arange(2)).value == 1  # Indices cover all states.
    for question, whole in ((dist.long_run_reward, 1.0), (dist.hitting_probability, True)):
        if world().size > 1:
            with pytest.raises(smc.ModelError, match=r"all 2 states.*chain\.owned"):
                question(chain, np.full(2, whole))


def main(names):
    for name in names or CASES:
        started, outcome = time.perf_counter(), "passed"
        try:
            with faults.together():
                try:
                    CASES[name]()
                except pytest.fail.Exception as failure:
                    raise AssertionError(str(failure)) from failure
        except Exception:
            outcome = traceback.format_exc()
        if dist.rank() == 0:
            print(json.dumps([name, outcome, round(time.perf_counter() - started, 1)]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
