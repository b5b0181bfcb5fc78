import copy
import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import sparsemc as smc
from sparsemc.reliability import FailureModel, RepairableSystem, estimate_rates
from sparsemc.reliability.repairable import elimination
from sparsemc.reliability.repairable.optimization import branching, certificate, iteration
from tests.reliability.repairable_cases import (
    MODELS,
    dense_gains,
    failure_model,
    random_arguments,
    system,
)

PUMP = {
    "rates": [[-1.1, 1], [0, -1]],
    "failure_rates": [[0.1, 0], [0, 1]],
    "repairs": [[(0, 1)], [("new", 1, "replace"), ("worn", 0.7, "patch")]],
    "states": ["new", "worn"],
    "failure_types": ["jam", "leak"],
}


@pytest.mark.parametrize("seed", range(60))
def test_policy_iteration_equals_enumeration(seed):
    given = random_arguments(seed)
    plant, truth = RepairableSystem(**given), dense_gains(given)
    best = plant.optimize()
    assert best.proved
    assert abs(best.value - max(truth.values())) <= best.error + 1e-10
    assert truth[plant.policy_number(*best.policy)] == pytest.approx(best.value, abs=1e-9)
    assert plant.all_gains() == pytest.approx(truth, abs=1e-9)
    assert plant.optimize(method="enumeration").value == pytest.approx(best.value, abs=1e-8)


def test_the_random_models_include_several_closed_classes():
    plants = [RepairableSystem(**random_arguments(seed)) for seed in range(60)]
    closed = [smc.classify(plant.under(*plant.optimize().policy).chain).closed for plant in plants]
    assert sum(len(classes) > 1 for classes in closed) >= 8


@pytest.mark.parametrize("seed", range(10))
def test_gains_over_a_horizon_equal_the_dense_formulas(seed):
    given = random_arguments(seed)
    plant, truth = RepairableSystem(**given), dense_gains(given, 1.5)
    assert plant.all_gains(1.5) == pytest.approx(truth, abs=1e-8)
    best, near = plant.optimize(1.5), plant.optimize(1.5, method="local-search")
    assert best.proved
    assert abs(best.value - max(truth.values())) <= best.error + 1e-13
    assert plant.expected_gain(1.5, *plant.optimize().policy).value - 1e-7 <= near.value
    assert not near.proved


@pytest.mark.parametrize("seed", range(20))
def test_certificates_hold_for_any_vectors(seed):
    given, rng = random_arguments(seed), np.random.default_rng(seed)
    plant, truth = RepairableSystem(**given), dense_gains(given)
    process, number = plant._process, int(rng.choice(list(truth)))
    policy = plant._actions(*plant.policy(number))
    fixed = iteration.Fixed(policy, *rng.integers(-3, 3, (2, process.m)) * 1.0, 0.0, 1.0)
    everything = np.ones(process.menus.costs.size, bool)
    assert certificate.upper_bound(process, fixed, everything) >= max(truth.values()) - 1e-10
    assert certificate.lower_bound(process, fixed) <= truth[number] + 1e-10


def hidden_types(seed):
    given, rng = random_arguments(2 * seed), np.random.default_rng(seed)
    m = len(given["rates"])
    failing = np.hstack([given["failure_rates"], rng.random((m, 4))])[:, -4:]
    moves = given["rates"] - np.diag(np.diag(given["rates"]))
    given["rates"] = moves - np.diag(moves.sum(axis=1) + failing.sum(axis=1))
    given["repairs"] = [[(i, 6 * rng.random()) for i in range(m)] for _ in range(4)]
    return RepairableSystem(**{**given, "failure_rates": failing}, groups=[[0, 1], [3, 2]])


@pytest.mark.parametrize("seed", range(12))
def test_branch_and_bound_equals_enumeration(seed):
    plant = hidden_types(seed)
    best = plant.optimize()
    assert best.proved
    assert best.value == pytest.approx(max(plant.all_gains().values()), abs=1e-8)
    assert plant.long_run_gain(*best.policy).value == pytest.approx(best.value)
    assert best.stats["full_information"] >= best.value - 1e-8


def test_a_search_that_is_cut_short_reports_its_gap(monkeypatch):
    monkeypatch.setattr(branching, "_MOST_RUNS", -10)
    plant = system("grouped")
    best = plant.optimize()
    assert not best.proved
    assert best.value == pytest.approx(plant.long_run_gain(*best.policy).value)
    assert best.value + best.error == pytest.approx(best.stats["full_information"])


def test_large_classes_and_wide_laws_agree_with_a_renewal_argument():
    m, rng = 1500, np.random.default_rng(0)
    failing, law = rng.uniform(0.5, 2, (m, 1)), rng.dirichlet(np.ones(m))
    moves = sp.diags_array(np.ones(m - 1), offsets=1)
    rates, income = moves - sp.diags_array(moves.sum(axis=1) + failing[:, 0]), rng.random(m)
    plant = RepairableSystem(rates, failing, [[(law, 2), (0, 50)]], income, initial=law)
    life = plant.failure_model
    truth = (life.income_until_failure(income).value - 2) / life.mean_life().value
    best, under = plant.optimize(), plant.under([0])
    assert not hasattr(under._compiled.factored(under._compiled.node_jumps), "indptr")
    assert (best.policy, best.proved) == (([0], None), True)
    assert (best.value, under.long_run_gain().value) == pytest.approx((truth, truth), rel=1e-7)
    assert np.diff(under.expected_gain([30, 31]).value) == pytest.approx(truth, rel=1e-6)
    assert under.failure_count(1, 1).value[0] == pytest.approx(life.lifetime.sf(1))


def test_elimination_equals_the_dense_solution():
    rng = np.random.default_rng(0)
    links = rng.random((40, 40)) * (rng.random((40, 40)) < 0.06) + np.eye(40, k=1)
    leaving = np.eye(1, 40, 39)[0]
    total, loads = links.sum(axis=1) + leaving, rng.random((40, 2))
    links /= total[:, None]
    found, rounding = elimination.collect(sp.csr_array(links), leaving / total, sp.csr_array(loads))
    assert found.toarray() == pytest.approx(np.linalg.solve(np.eye(40) - links, loads), rel=1e-9)
    assert 0 < rounding < 1e-10


def test_minimal_repair_at_a_constant_rate_counts_as_poisson():
    life = failure_model("3.4")  # Both states fail at rate 2, so the two matrices commute.
    under = RepairableSystem(life.rates, life.failure_rates, life.repair_menus(minimal=1)).under(
        [0, 0]
    )
    assert under.repair_kind == "minimal"
    counts = under.failure_count([0, 3], 9)
    assert counts.proved
    assert counts.value == pytest.approx(stats.poisson.pmf(np.arange(10), [[0], [6]]), abs=1e-8)
    assert under.failure_time(4).cdf(1.5) == pytest.approx(stats.gamma.cdf(1.5, 4, scale=0.5))
    assert under.gain_variance(3) == pytest.approx(6)


def test_the_variance_is_the_curvature_of_the_cumulant_function():
    given, repair = MODELS["4.6i"], [0, 1, 1, 1, 1]
    picks = [menu[k] for menu, k in zip(given["repairs"], repair, strict=True)]

    def cumulant(s):
        laws = mpmath.matrix([[str(p) for p in to or [1, 0, 0]] for to, _ in picks])
        tilted = mpmath.diag([mpmath.exp(-s * cost) for _, cost in picks]) * laws
        rates = mpmath.matrix(given["Qm"]) + mpmath.matrix(given["Q0"]) * tilted
        return mpmath.log(sum(mpmath.expm(25 * (rates + s * mpmath.diag(given["d"])))[0, :]))

    with mpmath.workdps(30):
        truth = float(mpmath.diff(cumulant, 0, 2))
    assert system("4.6i").under(repair).gain_variance(25) == pytest.approx(truth, rel=1e-11)


def test_counts_of_some_types_agree_with_their_times_and_means():
    under = system("grouped").under([1, 1, 1], [0, 0, 1])
    law = under.failure_count(2, 40, types=[1]).value
    assert law @ np.arange(41) == pytest.approx(under.expected_failures(2).value[1])
    assert under.failure_time(3, types=1).sf(2) == pytest.approx(law[:3].sum())
    rates = under.failure_rates().value
    assert smc.stationary(under.failure_sequence()).value == pytest.approx(rates / rates.sum())
    assert under.actions_per_entry(2).pmf(3) == pytest.approx(0.6 * 0.4**2)
    assert smc.long_run_reward(under.chain, "gain").value == pytest.approx(4.99593495935)
    with pytest.raises(smc.ModelError, match="may never come"):
        under.failure_time(1, types=2)


def test_many_failure_rates_are_read_off_the_long_run_law():
    life = FailureModel([[-40]], [np.ones(40)])
    menus = life.repair_menus(replacement=1)
    rates = RepairableSystem(life.rates, life.failure_rates, menus).under([0] * 40).failure_rates()
    assert rates.value == pytest.approx(np.ones(40))


def test_kinds_of_repair():
    policies = [0, 1, 1, 2, 2], [1] * 5, [0, 1, 1, 1, 1]
    kinds = [system("4.6ii").under(repair).repair_kind for repair in policies]
    assert kinds == ["minimal", "replacement", "determined"]
    assert system("4.6i").under([0, 1, 1, 1, 1]).repair_kind == "imperfect"


def test_simulation_covers_the_exact_values():
    under = system("grouped").under([1, 1, 1], [0, 0, 1])
    run = under.simulate(2, paths=40_000, seed=1, confidence=0.9999)
    pairs = [(run.gain, under.expected_gain), (run.failures, under.expected_failures)]
    for estimate, exact in [*pairs, (run.preventive_actions, under.preventive_actions)]:
        assert np.all(
            np.abs(estimate.value - exact(2).value) <= estimate.interval[1] - estimate.value
        )
    assert run.gains.var() == pytest.approx(10.3474449897, rel=0.03)
    law, k = under.failure_count(2, 40).value, np.arange(41)
    assert run.failure_covariance.sum() == pytest.approx(law @ k**2 - (law @ k) ** 2, rel=0.03)


def test_optimising_by_simulation():
    best = system("4.6i").optimize(25, method="simulation", paths=300, seed=1)
    assert (best.policy, best.proved) == (([0, 1, 1, 1, 1], None), False)
    assert best.value == pytest.approx(1704.75107368)
    assert best.stats["estimate"].value == pytest.approx(best.value, rel=0.01)


def test_rates_are_recovered_from_a_long_history():
    history = system("grouped").under([1, 1, 1], [0, 0, 1]).simulate(5000, paths=1, seed=2)
    fit = estimate_rates(*history.observed(), states=3, failure_types=3, critical=2)
    pairs = [(fit.rates, fit.rate_errors, "Qm"), (fit.failure_rates, fit.failure_rate_errors, "Q0")]
    for found, errors, key in pairs:
        assert np.all(
            np.abs(found.toarray() - MODELS["grouped"][key])[:2] <= 4 * errors.toarray()[:2]
        )
        assert errors[:2].max() < 0.05
    assert math.isnan(fit.rates[2, 2])  # No time is spent in the critical state.


def test_the_best_restart_state():
    plant = system("4.6i", a=2)
    for timed in (
        lambda s: s.age_replacement(2, 4),
        lambda s: s.under([0] * 5).block_replacement(2),
    ):
        best, direct = timed(plant).best_restart(), timed(system("4.6i")).optimize()
        assert (best.policy, best.value) == (
            (pytest.approx(direct.policy), 0),
            pytest.approx(direct.value),
        )
        assert len(best.local_optima) == 3


def test_intensity_under_each_level_of_information():
    life, (a, b) = failure_model("3.1"), np.exp([-4 * 0.5, -3 * 0.5])
    assert life.intensity(0.7, [(0, [0, 1, 2])]) == pytest.approx(life.hazard(0.7))
    assert life.intensity(0.7, [(0, 0), (0.2, 1), (0.9, 2)]) == 2
    second, third = 3 * a, b + 6 * (b - a)  # Half a unit after entering with the weights 3 and 1.
    expected = (2 * second + 3 * third) / (second + third)
    assert life.intensity(0.7, [(0, 0), (0.2, [1, 2])]) == pytest.approx(expected)
    assert life.intensity(900, [(0, 0), (0.2, [1, 2])]) == pytest.approx(3)
    with pytest.raises(smc.ModelError, match="cannot be entered"):
        life.intensity(1, [(0, 0), (0.2, 2), (0.5, 1)])


def test_hazard_shapes_and_equivalent_models():
    shapes = {
        name: [s for _, s in failure_model(name).hazard_turns()]
        for name in ("3.4", "3.5ii", "3.5iii", "3.7")
    }
    assert list(shapes.values()) == [[], ["rising"], ["falling"], ["falling", "rising"]]
    split = failure_model("3.1-M3").split_types()
    assert split.failure_rates.shape == (3, 5)
    merged = split.merge_types([[0, 1, 2], [3, 4]])
    assert merged.failure_rates.toarray().tolist() == MODELS["3.1-M3"]["Q0"]
    assert (split.is_acyclic, failure_model("3.4").is_acyclic) == (True, False)
    with pytest.raises(smc.ModelError, match="failure type 0 occurs in 3 states"):
        failure_model("3.1-M3").repair_menus(minimal=1)


def test_names_stand_for_indices_and_the_input_is_kept():
    given = {**PUMP, "preventive": {"worn": [("worn", 0), ({"new": 1}, 0.1, "service")]}}
    before, plant = copy.deepcopy(given), pickle.loads(pickle.dumps(RepairableSystem(**given)))
    assert plant.describe(*plant.optimize().policy)["preventive"] == {"worn": "service"}
    assert plant.describe([0, 1])["repair"] == {"jam": "go to state 'new'", "leak": "patch"}
    assert plant.long_run_gain({"leak": "replace"}, {"worn": "service"}).value == pytest.approx(
        -0.2
    )
    assert given == before


def test_a_state_may_have_to_act():
    plant = RepairableSystem(**PUMP, preventive=[[(1, 1), (0, 0)], [(0, 5)]])
    assert plant.optimize().value == pytest.approx(-5.1)
    with pytest.raises(smc.ModelError, match="'new' -> 'worn' -> 'new'"):
        plant.under([0, 0], [0, 0])


def test_a_chain_of_cheap_actions_is_found():
    m = 200
    menus = [[(i, 0), (max(i - 1, 0), 1e-4)] for i in range(m)]
    rates = np.r_[1.0, np.full(m - 1, 2.0)]
    plant = RepairableSystem(-np.diag(rates), rates, [[(m - 1, 1)]], preventive=menus)
    best = plant.optimize()
    assert (best.value, best.proved) == (pytest.approx(-1 - (m - 1) * 1e-4), True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [[-1.1, 1], [0, -2]]}, "state 'worn' do not balance.* sum to -1.0"),
        (
            {"rates": [[-1.1, 1], [0, 0]], "failure_rates": [[0.1, 0], [0, 0]]},
            "'worn' can never fail",
        ),
        ({"failure_rates": [[0.1, 0], [-1, 2]]}, "-1 for state 'worn'"),
        ({"failure_rates": [[0.1, 0]]}, "Give 2 rows"),
        (
            {"repairs": [[(0, 1)], [([0.5, 0.4], 1)]]},
            "Action 0 of failure type 'leak'.* sums to 0.9",
        ),
        ({"repairs": [[(0, 1)], []]}, "failure type 'leak' is empty"),
        ({"repairs": [[(0, 1)]]}, "1 entries for 2 failure types"),
        ({"repairs": [[(0, 1)], [(2, 1)]]}, "failure type 'leak' names the state 2"),
        ({"repairs": [[(0, 1)], [("nwe", 1)]]}, "Did you mean 'new'"),
        ({"repairs": [(0, 1), (0, 1)]}, r"Give \(target, cost\)"),
        ({"repairs": [[(0, math.nan)], [(0, 1)]]}, "cost that is nan"),
        ({"preventive": [[(0, 0)], []]}, "state 'worn' is empty"),
        ({"preventive": [[(0, 0)], [(0, -1)]]}, "Action 0 of state 'worn' has a cost that is -1"),
        ({"preventive": [[(1, 1)], [(0, 1)]]}, "No choice from the menus ends them"),
        ({"repairs": [[(0, 1)], [(1, 1)]], "groups": [[0, 1]]}, r"\['jam', 'leak'\] form a group"),
        ({"groups": [[0], [0, 1]]}, "'jam' twice"),
        ({"initial": [0.5, 0.6]}, "initial sums to 1.1"),
        ({"income": [1, 2, 3]}, "one per state"),
        ({"states": ["new", "new"]}, "1 of them distinct"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises(smc.ModelError, match=message):
        RepairableSystem(**{**PUMP, **change})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.long_run_gain([0, 2]), "failure type 'leak' has no action 2"),
        (lambda s: s.long_run_gain([0, -1]), "has no action -1"),
        (lambda s: s.long_run_gain([0, 0], [0, 1]), "state 'worn' has no action 1"),
        (lambda s: s.long_run_gain({"jam": 0}), "no action for failure type 'leak'"),
        (lambda s: s.long_run_gain([0, 1]), r"not applicable.* such as \[0, 0\]"),
        (lambda s: s.expected_gain(-1, [0, 0]), "t is -1"),
        (lambda s: s.optimize(1, method="policy-iteration"), "Leave t out"),
        (lambda s: s.optimize(method="simulation"), "needs a horizon"),
        (lambda s: s.optimize(method="heuristic"), "cannot keep to groups"),
        (lambda s: s.age_replacement(1, 2).gain(0), "t is 0"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(smc.ModelError, match=message):
        ask(RepairableSystem(**PUMP, groups=[["jam", "leak"]]))


@pytest.mark.parametrize(("t", "method"), [(None, "policy-iteration"), (1, "local-search")])
def test_enumeration_of_too_many_policies_is_refused(t, method):
    with pytest.raises(smc.ModelError, match=f"about 1e29 policies.* 100,000.*{method}"):
        system("5.4a").optimize(t, method="enumeration")
