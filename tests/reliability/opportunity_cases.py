"""The cases of Dekker and Smeitink (1991), for the tests and the benchmark."""

import json
import math
from pathlib import Path

from scipy import optimize, special, stats

from sparsemc import PhaseType
from sparsemc.reliability import OpportunityReplacement

CASES = json.loads(Path(__file__).with_name("dekker_smeitink1991.json").read_text())["cases"]
#: Tables 1 to 4.
TABLES = [
    name
    for name in CASES
    if name.startswith(("planned-shape", "k2", "weibull", "stationary", "gamma", "lognormal"))
]


def weibull_shape(cv2):
    def miss(k):
        return special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - cv2

    return optimize.brentq(miss, 0.1, 50, xtol=1e-14)


def law(spec):
    if spec is None or isinstance(spec, list):
        return spec and [law(each) for each in spec]
    mean, cv2 = spec["mean"], spec.get("cv2", spec.get("cv", 0) ** 2)
    match spec["law"]:
        case "weibull":
            shape = spec.get("shape") or weibull_shape(cv2)
            return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))
        case "gamma":
            return stats.gamma(1 / cv2, scale=mean * cv2)
        case "lognormal":
            return stats.lognorm(math.log1p(cv2) ** 0.5, scale=mean / (1 + cv2) ** 0.5)
        case "erlang":
            return PhaseType.erlang(spec["phases"], spec["phases"] / mean)
    return PhaseType.from_moments(
        mean, cv2 * mean**2, "coxian" if spec["law"] == "k2" else "erlang"
    )


def model(name, renewal="exact"):
    given = CASES[name]["inputs"]
    life, gaps = law(given["life"]), law(given.get("opp"))
    return OpportunityReplacement(life, gaps, given.get("cp", 1), given.get("cf", 1), renewal)


def solved(name, renewal):
    """The values that a case's reference holds."""
    given, plant = CASES[name]["inputs"], model(name, renewal)
    best = plant.optimize("stationary" if given.get("stationary") else "exact")
    found = {"limit": best.policy, "cost": best.stats.get("approximate_cost", best.value)}
    if "at" in given:
        found["cost_at"] = plant.cost_rate(given["at"]).value
    if "threshold" in given:
        found["marginal_15"] = plant.marginal_cost(15).value
        found["look_ahead_limit"] = limit = plant.look_ahead(given["threshold"])
        found["look_ahead_cost"] = plant.cost_rate(limit).value
    return found


def reference(name, renewal):
    values = CASES[name]["reference"]
    values = values if renewal == "exact" else values["eq24"]
    return {k: math.inf if v is None else v for k, v in values.items() if k != "eq24"}
