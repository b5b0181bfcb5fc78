"""Every reference value for the thesis's examples. A case is answered key by key."""

import itertools
import math

import numpy as np
import pytest

import sparsemc as smc
from tests.reliability.repairable_cases import CASES, MODELS, failure_model, system

OVERRIDES = ("preventive", "groups", "a")


class Case:
    """The inputs of one case, with a method for each key of a reference."""

    def __init__(self, given, reference):
        self.given, self.reference, self.t = given, reference, given.get("t")
        self.life = failure_model(given["model"])
        if "repairs" in MODELS[given["model"]]:
            self.system = system(given["model"], **{k: given[k] for k in OVERRIDES if k in given})

    @property
    def under(self):
        return self.system.under(self.given["r"], self.given.get("p"))

    def survival(self):
        return self.life.lifetime.sf(self.t)

    def survival_given_type0(self):
        joint = self.life.type_probabilities(after=self.t).value[0]
        conditional = self.life.lifetime_given(0).sf(self.t)
        assert joint == pytest.approx(conditional * self.type_law()[0])
        return conditional

    def cdf(self):
        return self.life.lifetime.cdf(self.t)

    def B(self):
        return self.life.type_probabilities(all_states=True)

    def type_law(self):
        return self.life.type_probabilities().value

    def mttf(self):
        return self.life.mean_life()

    def mean_time(self):
        return self.life.mean_life(all_states=True)

    def mean_income(self):
        return self.life.income_until_failure(MODELS[self.given["model"]]["d"], all_states=True)

    def conditional_mean_time(self):
        types = range(self.life.failure_rates.shape[1])
        return np.transpose([self.life.mean_life(given=j, all_states=True).value for j in types])

    def hazard(self):
        return self.life.hazard(self.t)

    def hazard_limit(self):
        return self.life.hazard_limit()

    def quasi_stationary(self):
        return self.life.quasi_stationary(rtol=1e-10)

    def turn(self):
        return self.life.hazard_turns()[1][0]

    def number(self):
        assert self.system.policy(self.reference["number"])[0] == self.given["r"]
        return self.system.policy_number(self.given["r"])

    def policies(self):
        return self.system.n_policies

    def Psi(self):
        return self.under.chain.matrix.toarray()

    def gains_by_number(self):
        return list(self.system.all_gains(self.t).values())

    def gains(self):
        return [self.system.all_gains(self.t)[number] for number in self.reference["numbers"]]

    def numbers(self):
        gains = self.system.all_gains(self.t)
        return sorted(gains, key=lambda n: -round(gains[n], 8))[: len(self.reference["numbers"])]

    def optimal_gain(self):
        best = self.system.optimize(self.t)
        assert best.proved
        return best.value

    def optimal_gain_without_groups(self):
        return system(self.given["model"], groups=None).optimize().value

    def optimal_gain_without_preventive(self):
        return system(self.given["model"], preventive=None).optimize().value

    def optimal_numbers_from_to(self):
        gains = self.system.all_gains(self.t)
        floor = max(gains.values()) - 1e-8
        best = [number for number, gain in gains.items() if gain > floor]
        assert best == list(range(best[0], best[-1] + 1))
        return best[0], best[-1]

    def inadmissible_p_numbers(self):
        menus, found = MODELS[self.given["model"]]["preventive"], []
        for number, p in enumerate(itertools.product(*(range(len(menu)) for menu in menus)), 1):
            try:
                self.system.under([0] * 5, p)
            except smc.ModelError:
                found.append(number)
        return found

    def r(self):
        """Optimal policies tie, so the listed one must earn the optimum."""
        known = self.reference
        if "numbers" in known:
            return [self.system.policy(number)[0] for number in known["numbers"]]
        under = self.system.under(known["r"], known.get("p"))
        gain = under.long_run_gain() if self.t is None else under.expected_gain(self.t)
        assert gain.value == pytest.approx(known["optimal_gain"], rel=1e-9)
        return known["r"]

    def p(self):
        if "K" in self.given:
            return [p for _, (_, p) in self.changes()]
        self.r()
        return self.reference["p"]

    def expected_gain(self):
        return self.under.expected_gain(self.t, rtol=1e-10)

    def long_run_gain(self):
        if "r" not in self.given:
            return [self.system.long_run_gain(*policy).value for _, policy in self.changes()]
        return self.under.long_run_gain(rtol=1e-10)

    def gain_variance(self):
        return self.under.gain_variance(self.t)

    def limit_law(self):
        return smc.stationary(self.under.chain)

    def expected_failures(self):
        return self.under.expected_failures(self.t, rtol=1e-10)

    def total_failures(self):
        return self.expected_failures().value.sum()

    def failure_rates(self):
        return self.under.failure_rates(rtol=1e-10)

    def count_law(self):
        return self.under.failure_count(self.t, self.given["kmax"], rtol=1e-10)

    def probability(self):
        found = self.under.failure_count(self.t, 100, rtol=1e-10, atol=0).value[self.given["k"]]
        assert found == pytest.approx(self.reference["probability"], rel=1e-9, abs=0)
        return found

    def critical_entries(self):
        return self.under.critical_entries(self.t, rtol=1e-10)

    def preventive_actions(self):
        return self.under.preventive_actions(self.t, rtol=1e-10)

    def heuristic(self, repeats=None):
        return self.system.optimize(method="heuristic", repeats=repeats or self.given["K"])

    def changes(self):
        return self.heuristic().stats["changes"]

    def one_step_r(self):
        return self.heuristic(1).policy[0]

    def heuristic_gain(self):
        return self.heuristic().value

    def steps(self):
        return [step for step, _ in self.changes()]

    def r_of_every_type(self):
        assert all(len(set(r)) == 1 for _, (r, _) in self.changes())
        return [r[0] for _, (r, _) in self.changes()]

    def p_then_r_by_step(self):
        changes, last = dict(self.changes()), self.heuristic().stats["steps"]
        policies = [changes[max(s for s in changes if s <= step)] for step in range(1, last + 1)]
        return [(p or []) + r for r, p in policies]

    r_by_step = p_then_r_by_step

    def block(self):
        return self.under.block_replacement(self.given["c"])

    def age(self):
        return self.system.age_replacement(self.given["c"], self.given["failure_cost"])

    def block_gain(self):
        return self.block().gain(self.given["T"], rtol=1e-10)

    def age_gain(self):
        return self.age().gain(self.given["T"], rtol=1e-10)

    def best_block(self):
        best = self.block().optimize()
        return best.value, best.policy

    def best_age(self):
        best = self.age().optimize()
        return best.value, best.policy

    def gain(self):
        return (self.best_age() if "failure_cost" in self.given else self.best_block())[0]

    def T(self):
        return (self.best_age() if "failure_cost" in self.given else self.best_block())[1]


def variants(given):
    """The inputs, once for each entry of those that are lists of alternatives."""
    given = {"model" if key == "models" else key: value for key, value in given.items()}
    listed = [key for key in ("model", "t", "T", "c", "K", "a") if isinstance(given.get(key), list)]
    listed += ["r"] * (np.ndim(given.get("r")) == 2)
    rows = zip(*(given[key] for key in listed), strict=True)
    return [{**given, **dict(zip(listed, row, strict=True))} for row in rows] or [given]


@pytest.mark.parametrize("case", CASES, ids=lambda case: next(iter(case["reference"])))
def test_reference_values(case):
    cases = [Case(given, case["reference"]) for given in variants(case["inputs"])]
    for key, known in case["reference"].items():
        known = np.array(list(known.values()) if isinstance(known, dict) else known, float)
        known = np.nan_to_num(known, nan=math.inf)
        found = np.array(
            [np.asarray(getattr(Case, "turn" if key == "t" else key)(c)) for c in cases]
        )
        assert found.shape in (known.shape, (len(cases), *known.shape)), key
        assert found == pytest.approx(np.broadcast_to(known, found.shape), rel=1e-9, abs=1e-9), key
