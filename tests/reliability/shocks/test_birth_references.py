"""The reference values for Liu (2019) and for Pérez-Ocón, Montoro-Cazorla and Segovia."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import sparsemc as smc
from sparsemc import ModelError, PhaseType
from sparsemc.reliability import BirthShocks
from tests.reliability.shocks.papers import age_replacement, birth_shocks, cases

LIU, POLICY_N = cases("birth_shocks"), cases("policy_n")
PRINTED_AGES = {"1": 23.4234, "2": 5.4054, "3": 4.2042, "4": 4.3544, "5": 31.6817}


def having(paper, key):
    return pytest.mark.parametrize(
        "name", [n for n, case in paper.items() if key in case.reference]
    )


def check_optima(case, found, truth):
    assert len(found) == len(truth)
    for (age, value), (true_age, true_value) in zip(found, truth, strict=True):
        assert age == pytest.approx(true_age, abs=1e-6)
        case.check(value, true_value)


@having(LIU, "T_opt")
def test_optimal_age(name):
    case = LIU[name]
    policy, truth = age_replacement(case.inputs), case.reference
    best = policy.optimize()
    check_optima(case, [(best.policy, best.value)], [(truth["T_opt"], truth["J_opt"])])
    case.check(policy.cost_rate(math.inf), "J_inf")
    case.check(best.value + best.saving, "J_inf")
    if "local_minima" in truth:
        check_optima(case, best.local_optima, truth["local_minima"])
        case.check(policy.cost_rate(PRINTED_AGES[name[8]]), "J_at_printed_T")
        ages = np.linspace(0.1, 60, 600)
        excess = policy.optimality(ages).value - 1000
        peaks = [
            optimize.brentq(lambda age: float(policy.optimality(age)) - 1000, *ages[i : i + 2])
            for i in np.flatnonzero((excess[:-1] > 0) & (excess[1:] < 0))
        ]
        check_optima(case, [(age, policy.cost_rate(age)) for age in peaks], truth["local_maxima"])


@having(LIU, "curves")
def test_curves(name):
    case = LIU[name]
    policy, life = age_replacement(case.inputs), birth_shocks(case.inputs).lifetime
    curves = {"survival": life.sf, "density": life.pdf, "L": policy.cycle_length}
    curves |= {"C": policy.cycle_cost, "J": policy.cost_rate, "Q": policy.optimality}
    curves |= {"phi": policy.marginal_cost}
    for key, truth in case.reference["curves"].items():
        case.check(curves[key](case.inputs["T"]), truth)
    for key, truth in case.reference.get("lifetime", {}).items():
        case.check(life.mean() if key == "mean" else life.var(), truth)


@having(LIU, "thesis_grid")
def test_the_printed_age_is_the_best_point_of_the_thesis_grid(name):
    case, ages = LIU[name], np.linspace(0, 150, 1000)
    inputs, k = case.inputs, np.arange(40)
    shocks = birth_shocks(inputs)
    mass = 0.8 ** k[:, None] * shocks.count_law(ages[:260], 40, rtol=1e-10).value.T[:40]
    time = shocks.shock_time(40)
    exits = -np.concatenate(
        [np.sum(gap["A"], axis=1) for gap in (inputs["gaps"] + inputs["gaps"][-1:] * 40)[:40]]
    )
    phases = smc.transient(time.chain, ages[:260], rtol=1e-10).value[:, :-1]
    flow = 0.8 ** k[:, None] * (phases * exits).reshape(260, 40, -1).sum(axis=2).T
    repair = np.array(inputs["repair"])[np.minimum(k, 20)]
    survival = (1 - 0.8 ** (40 - k)) @ mass
    spending = 0.8 * repair @ flow + (0.2 + 0.5 * k) @ mass
    length, spent = (integrate.cumulative_trapezoid(y, ages[:260]) for y in (survival, spending))
    rates = (1000 + 500 * (1 - survival[1:]) + spent) / length
    index, truth = 1 + int(rates.argmin()), case.reference["thesis_grid"]
    assert index == truth["index"]
    case.check([ages[index], rates.min()], [truth["T"], truth["J"]])


def test_the_first_crossing_is_not_the_best():
    case = LIU["theorem-3-is-local"]
    best = age_replacement(case.inputs).optimize()
    truth = [case.reference["root_below_14"], case.reference["global_minimum"]]
    check_optima(case, [best.local_optima[0], (best.policy, best.value)], truth)


@pytest.mark.parametrize(
    "name", ["stationary-example-1", "stationary-example-3", "general-age-dependent-costs"]
)
def test_stationary_law(name):
    case = LIU[name]
    shocks, truth = birth_shocks(case.inputs), case.reference
    law = shocks.stationary()
    first = np.concatenate(truth.get("pi_levels_0_to_3") or truth["pi_levels_0_to_2"])
    case.check(law.value[: first.size], first)
    assert law.proved
    assert np.abs(smc.stationary(shocks.chain).value - law.value).sum() < 1e-8
    if "mean_level" in truth:
        case.check(law.stats["levels"][:12], "level_mass_0_to_11")
        case.check(law.value @ shocks.chain.variables["shocks"], "mean_level")
        case.check(law.stats["replacement_rate"], "replacement_rate")
        case.check(smc.long_run_reward(shocks.chain, "failures", rtol=1e-9), "replacement_rate")


def test_a_process_that_can_explode_has_no_stationary_law():
    case = LIU["theorem-1i-explosion"]
    rules = (lambda k: PhaseType.exponential(2.0**k), lambda k: 1 - 1 / (k + 2) ** 2)
    with pytest.raises(ModelError, match="no stationary law.*probability 0.5,"):
        BirthShocks(*rules).stationary()
    series = BirthShocks(*rules, max_shocks=60).lifetime.mean() - 1
    case.check(series, "series_3_9")
    reach = BirthShocks(*rules, max_shocks=10).fatal_shock.sf(10)
    case.check(reach * 11 / 12, "product_of_q")  # P(M > k) = (k + 2) / (2 k + 2).
    case.check(-0.5 / (1 + series), "residual_of_3_2a")


def test_intensity():
    case = LIU["intensity-erlang"]
    shocks, k, t = birth_shocks(case.inputs), case.inputs["k"], case.inputs["t"]
    case.check(shocks.count_probability(k, t), "P_k")
    case.check([shocks.shock_time(n + 1).pdf(at) for n, at in zip(k, t, strict=True)], "h_next")
    case.check(shocks.intensity(k, t), "lambda_k")


def test_matrices_of_the_shock_times():
    case = POLICY_N["shock-epoch-matrices"]
    shocks = birth_shocks(case.inputs)
    times = [shocks.shock_time(k) for k in (1, 2, 3)]
    for k in (1, 2):
        case.check(times[k].alpha, f"g{k}")
        case.check(times[k].T.toarray(), f"G{k}")
    case.check([time.mean() for time in times], "epoch_means")
    case.check(PhaseType.mixture(case.inputs["p"], times).order, "mixture_order")
    case.check(shocks.lifetime.order, "compact_order")


@pytest.mark.parametrize("name", ["survival", "moments", "hazard", "general-conditional-form"])
def test_lifetime_under_policy_n(name):
    case = POLICY_N[name]
    shocks, t = birth_shocks(case.inputs), case.inputs.get("t", [])
    life = shocks.lifetime
    found = {"survival": life.sf(t), "density": life.pdf(t), "hazard": shocks.hazard(t)}
    found |= {"mean": life.mean(), "variance": life.var(), "limit": life.hazard(math.inf)}
    found |= {"raw": [life.moment(k) for k in (1, 2, 3, 4)]}
    found |= {"p": shocks.fatal_shock.pmf([1, 2, 3, 4])}
    for key in case.reference.keys() - {"maxima", "minima"}:
        case.check(found[key], key)


def test_extrema_of_the_hazard():
    case = POLICY_N["hazard"]
    found = birth_shocks(case.inputs).hazard_extrema()
    check_optima(case, found["maxima"], case.reference["maxima"])
    check_optima(case, found["minima"], case.reference["minima"])


def test_law_of_the_fatal_shock():
    case = POLICY_N["fatal-shock-law"]
    fatal = birth_shocks(case.inputs).fatal_shock
    case.check(fatal.pmf([1, 2, 3]), "p")
    case.check(fatal.sf([0, 1, 2, 3]), "Pbar")
    case.check(fatal.S.diagonal(1), "l")
    case.check(fatal.mean(), "mean")
    case.check(fatal.sf([1, 2]) + fatal.pmf([1, 2]), "sum_as_printed_k_1_to_N")
    assert_allclose(fatal.support(), [1, 3])


def test_lifetime_as_a_mixture():
    case = POLICY_N["mixture-weights"]
    shocks, t = birth_shocks(case.inputs), case.inputs["t"]
    tails = [shocks.shock_time(k).sf(t) for k in (1, 2, 3)]
    case.check(shocks.lifetime.sf(t), "survival")
    for suffix, shocks_counted in (("", [1, 2, 3]), ("_as_printed", [0, 1, 2])):
        weights = shocks.fatal_shock.pmf(shocks_counted)
        case.check(weights, f"weights{suffix}")
        case.check(weights @ tails, f"survival{suffix}")
