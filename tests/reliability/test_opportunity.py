import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from sparsemc import ConvergenceError, ModelError, PhaseType
from sparsemc.reliability import OpportunityReplacement
from tests.reliability.opportunity_cases import CASES, TABLES, law, model, reference, solved

OPTIMA = [(name, kind) for name in [*TABLES, "look-ahead"] for kind in ("exact", "approximate")]
OPTIMA += [(name, "exact") for name in ("phase-type-life", "two-components", "run-to-failure")]
WEIBULL = stats.weibull_min(2, scale=10)


@pytest.mark.parametrize(("name", "renewal"), OPTIMA)
def test_reference_optima(name, renewal):
    found = solved(name, renewal)
    for key, value in reference(name, renewal).items():
        assert found[key] == pytest.approx(value, abs=CASES[name]["tolerance"]), key


@pytest.mark.parametrize("name", ["renewal-shape2", "renewal-shape4"])
def test_reference_renewal_functions(name):
    exact, rough, known = model(name), model(name, "approximate"), CASES[name]["reference"]
    at, t = CASES[name]["inputs"]["at"], np.linspace(1, 60, 6000)
    assert exact.renewal_function(at).value == pytest.approx(known["M"], abs=1e-7)
    assert exact.renewal_density(at).value == pytest.approx(known["m"], abs=1e-7)
    assert rough.renewal_function(at).value == pytest.approx(known["eq24"]["M"], abs=1e-7)
    worst = np.abs(rough.renewal_function(t).value / exact.renewal_function(t).value - 1).max()
    assert worst == pytest.approx(known["eq24"]["max_relative_error"], abs=1e-5)


def test_reference_errors_of_the_approximation():
    exact, rough = model("eq24-cost-error"), model("eq24-cost-error", "approximate").optimize()
    errors = np.array([exact.cost_rate(rough.policy).value, rough.value]) / exact.optimize().value
    assert errors - 1 == pytest.approx([*CASES["eq24-cost-error"]["reference"].values()], abs=1e-5)


def test_reference_penalty_of_the_planned_limit():
    rows = [solved(name, "exact") for name in TABLES if name.startswith("k2")]
    penalties = [row["cost_at"][0] / row["cost"] - 1 for row in rows]
    found = {"min": min(penalties), "median": np.median(penalties), "max": max(penalties)}
    assert found == pytest.approx(CASES["planned-limit-penalty"]["reference"], abs=1e-4)


def test_reference_forward_recurrence():
    case = CASES["forward-recurrence"]
    gaps, known = law(case["inputs"]["opp"]), case["reference"]
    plant = OpportunityReplacement(WEIBULL, gaps, 1, 20)
    wait, rates = plant.forward_recurrence(0.5), -gaps.T.diagonal()
    found = [
        *rates,
        gaps.exit_rates[0] / rates[0],
        wait.alpha[0],
        wait.mean(),
        wait.cdf(1),
        wait.pdf(1),
    ]
    expected = [*known["rates"], *(known[key] for key in ("p", "w1", "mean", "cdf", "pdf"))]
    assert found == pytest.approx(expected, abs=1e-6)
    crossing = [plant.forward_recurrence(t).pdf(known["crossing"]) for t in (0, 0.5, math.inf)]
    assert np.ptp(crossing) < 1e-6


def erlang_cost(t):
    """Erlang(2, 1) lives and gaps of rate 1/2, where M(t) = t / 2 - (1 - exp(-2 t)) / 4."""
    t = mpmath.mpf(t)
    return float((1 + 20 * ((t + 2) / 2 - (1 - mpmath.exp(-2 * t) / 5) / 4)) / (t + 2))


@pytest.mark.parametrize("on_chains", [True, False])
def test_errors_hold_a_closed_form(on_chains):
    laws = (PhaseType.erlang(2, 1), PhaseType.exponential(0.5))
    laws = laws if on_chains else (stats.gamma(2), stats.expon(scale=2))
    limits = [0, 1e-6, 0.3, 4, 1000]
    found = OpportunityReplacement(*laws, 1, 20).cost_rate([*limits, math.inf], rtol=1e-8)
    assert found.proved == on_chains
    assert np.all(np.abs(found.value - [*map(erlang_cost, limits), 10]) <= found.error)


@settings(max_examples=6)
@given(st.integers(2, 12), st.integers(1, 6), st.floats(0.02, 3), st.floats(3, 300))
def test_chains_and_quadrature_agree(life, phases, gap, cost):
    laws = PhaseType.erlang(life, life), PhaseType.erlang(phases, phases / gap)
    exact = OpportunityReplacement(*laws, 1, cost)
    laws = stats.gamma(life, scale=1 / life), stats.gamma(phases, scale=gap / phases)
    general, t = OpportunityReplacement(*laws, 1, cost), [0, 0.1, 0.7, 5]
    for method in ("exact", "stationary"):
        costs = [plant.cost_rate(t, method=method).value for plant in (exact, general)]
        assert costs[1] == pytest.approx(costs[0], rel=1e-7)
    assert general.optimize().value == pytest.approx(exact.optimize().value, rel=1e-7)
    for t in (0, 0.4, math.inf):
        one, other = exact.forward_recurrence(t), general.forward_recurrence(t)
        z = gap * np.array([-1, 0.1, 1, 3])
        assert other.mean() == pytest.approx(one.mean(), rel=1e-7)
        assert other.cdf(z) == pytest.approx(one.cdf(z), abs=1e-7)
        assert other.pdf(z) * gap == pytest.approx(one.pdf(z) * gap, abs=1e-6)


@pytest.mark.parametrize("shape", [0.2, 0.5, 3.3, 400])
def test_the_renewal_function_of_a_gamma_law(shape):
    t = shape * np.array([1e-6, 0.3, 1, 2.05, 30])
    found = OpportunityReplacement(stats.gamma(shape), None, 1, 1).renewal_function(t)
    truth = stats.gamma.cdf(t, shape * np.arange(1, 2000)[:, None]).sum(axis=0)
    assert np.all(np.abs(found.value - truth) <= found.error)
    assert found.error.max() < 1e-6


def test_laws_with_kinks_and_heavy_tails():
    uniform = OpportunityReplacement(stats.uniform(), None, 1, 1).renewal_function([0.5, 1, 1.5])
    truth = [math.expm1(0.5), math.e - 1, math.expm1(1.5) - math.exp(0.5) / 2]
    assert uniform.value == pytest.approx(truth, abs=1e-7)
    gaps = stats.pareto(1.5)
    plant = OpportunityReplacement(stats.gamma(2), gaps, 1, 20)
    failures = integrate.quad(lambda y: gaps.pdf(y) * math.exp(-2 * y), 1, 40)[0] / 4 + 1.25
    assert plant.cost_rate(0.5).value == pytest.approx((1 + 20 * failures) / 3, rel=1e-8)
    with pytest.raises(ModelError, match="no finite variance"):
        plant.optimize("stationary")


def test_the_first_local_minimum_need_not_be_the_best():
    lives = [PhaseType.erlang(60, 60), PhaseType.erlang(30, 5)]
    plant = OpportunityReplacement(lives, None, 1, [1, 30])
    best = plant.optimize()
    assert best.policy > best.local_optima[0][0] + 0.5
    assert best.value <= plant.cost_rate(np.linspace(0.1, 20, 500)).value.min()


def test_the_papers_theorems():
    planned = OpportunityReplacement(WEIBULL, None, 1, 20)
    plant = OpportunityReplacement(WEIBULL, stats.expon(scale=2), 1, 20)
    best, limit = plant.optimize(), planned.optimize().policy
    slope = limit * planned.renewal_density(limit).value - planned.renewal_function(limit).value
    assert slope == pytest.approx(1 / 20)
    assert best.policy < limit
    assert plant.look_ahead(best.value) == pytest.approx(best.policy, rel=1e-6)
    assert plant.cost_rate(plant.look_ahead(1.5)).value < 1.5
    assert (plant.look_ahead(0), plant.look_ahead(9)) == (0, math.inf)
    assert plant.worthwhile_below == pytest.approx(10 * (2 - 4 / math.pi))
    assert planned.cost_rate(0).value == math.inf


@pytest.mark.parametrize(
    "life", [stats.expon(), PhaseType.exponential(1), stats.gamma(0.5, scale=2)]
)
@pytest.mark.parametrize("gaps", [None, PhaseType.erlang(2, 5)])
def test_a_component_that_does_not_age_is_never_replaced(life, gaps):
    best = OpportunityReplacement(life, gaps, 1, 20).optimize()
    assert (best.policy, best.value, best.saving) == (math.inf, pytest.approx(20), 0)


def test_approximations_report_the_true_cost_of_their_limit():
    plant = model("weibull-shape2-cv1.5")
    fitted, sampled = plant.optimize("k2"), plant.optimize("simulation", seed=1)
    known = reference("k2-shape2-mean2-cv1.5", "exact")
    assert (fitted.policy, fitted.stats["approximate_cost"]) == pytest.approx(
        (known["limit"], known["cost"]), abs=1e-5
    )
    assert fitted.value == plant.cost_rate(fitted.policy).value
    assert 1 <= sampled.value / plant.optimize().value < 1.001


@pytest.mark.parametrize("failures", ["sampled", "expected"])
def test_simulation_covers_the_cost(failures):
    plant = model("two-components")
    estimate = plant.simulate(3, cycles=50_000, seed=1, failures=failures, confidence=0.999)
    assert estimate.interval[0] < plant.cost_rate(3).value < estimate.interval[1]
    assert estimate.standard_error < 0.02


def test_scipys_newer_random_variables():
    new, old = stats.Uniform(a=1, b=3), stats.uniform(1, 2)
    costs = [OpportunityReplacement(WEIBULL, gaps, 1, 20).cost_rate(2).value for gaps in (new, old)]
    assert costs[0] == pytest.approx(costs[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((stats.norm(10), None, 1, 20), "lifetime takes values from -inf"),
        ((stats.weibull_min(-1), None, 1, 20), "valid parameters"),
        ((stats.weibull_min, None, 1, 20), "without its parameters"),
        ((WEIBULL, stats.poisson(2), 1, 20), "opportunities is"),
        ((WEIBULL, 2.0, 1, 20), "opportunities is 2.0"),
        ((stats.pareto(0.5), None, 1, 20), "finite mean"),
        ((PhaseType([0.5], [[-1]]), None, 1, 20), "is 0 with probability 0.5"),
        (([], None, 1, 20), "empty list"),
        (([WEIBULL] * 2, None, 1, [1, 2, 3]), "one per component"),
        ((WEIBULL, None, -1, 20), "preventive_cost is -1"),
        ((WEIBULL, None, 1, math.nan), "failure_cost is nan"),
        ((WEIBULL, None, 1, 20, "aproximate"), "Did you mean 'approximate'"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(ModelError, match=message):
        OpportunityReplacement(*arguments)


def test_bad_questions():
    plant = OpportunityReplacement(WEIBULL, stats.gamma(9), 1, 20)
    with pytest.raises(ModelError, match=r"limit\[1\] is -1"):
        plant.cost_rate([1, -1])
    with pytest.raises(ModelError, match="K2 law has at least 0.5"):
        plant.optimize("k2")
    with pytest.raises(ConvergenceError):
        plant.cost_rate(1, rtol=1e-14)
    with pytest.raises(ModelError, match="needs random opportunities"):
        OpportunityReplacement(WEIBULL, None, 1, 20).forward_recurrence(1)
