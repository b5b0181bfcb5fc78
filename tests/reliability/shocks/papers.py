"""The papers' examples, and their reference values, as models."""

import json
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

from sparsemc import PhaseType
from sparsemc.reliability import AgeReplacement, BirthShocks, RunShocks, WearAndShocks


class Case:
    def __init__(self, inputs, reference, tolerance):
        self.inputs, self.reference, self.tolerance = inputs, reference, tolerance

    def check(self, found, truth):
        """``truth`` is a value, or the key of one."""
        truth = self.reference[truth] if isinstance(truth, str) and truth != "inf" else truth
        rtol, atol = self.tolerance["rel"], self.tolerance.get("abs", 0)
        assert_allclose(np.asarray(found, float), np.asarray(truth, float), rtol=rtol, atol=atol)


def cases(paper):
    text = (Path(__file__).parent / "references" / f"{paper}.json").read_text()
    return {name: Case(**case) for name, case in json.loads(text).items()}


def law(given):
    return PhaseType(given["beta"], given["A"])


def birth_shocks(inputs, max_shocks=None):
    gaps = [law(gap) for gap in inputs["gaps"]]
    if "p" in inputs:
        return BirthShocks.from_fatal_law(gaps, inputs["p"])
    if "l" in inputs:
        return BirthShocks(gaps, inputs["l"], max_shocks=len(inputs["l"]))
    return BirthShocks(gaps, inputs.get("q", 1), max_shocks)


def age_replacement(inputs, max_shocks=None):
    def entry(cost):
        return Polynomial(cost) if isinstance(cost, list) else cost

    def running(k):
        listed = inputs["maintenance"]
        return entry(listed[min(k, len(listed) - 1)]) + k * inputs["maintenance_step"]

    repair = [entry(cost) for cost in inputs["repair"]]
    shocks = birth_shocks(inputs, max_shocks)
    return AgeReplacement(shocks, inputs["R1"], inputs["R2"], repair, running)


def run_shocks(inputs):
    gap = law(inputs["gap"]) if "gap" in inputs else PhaseType.exponential(1)
    return RunShocks(gap, *(inputs[key] for key in ("k1", "k2", "p1", "p2")))


def wear_and_shocks(inputs, runs=None):
    return WearAndShocks(
        runs or run_shocks(inputs),
        law(inputs["wear"]),
        inputs["a"],
        law(inputs["repair"]),
        inputs["b"],
        law(inputs["replacement"]),
        *(inputs[key] for key in ("c_o", "c_r", "c_p", "B")),
    )
