"""The questions that the suite asks, of the chains of ``models/`` and of any PRISM models."""

from __future__ import annotations

import copy
import functools
import json
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import sparsemc as smc
from bench.harness import build
from sparsemc.core import rewards, selection
from sparsemc.core.chain import parts_of
from sparsemc.solvers.linear import plan as linear
from sparsemc.solvers.transient import evolve

#: The questions whose answer is a law. They run at the default tolerance.
LAWS = ("transient", "stationary", "quasi_stationary", "absorption_probabilities")
#: The tolerance of the others, which is Storm's precision.
RTOL = 1e-6
REFERENCE_RTOL = 1e-11
PRISM_SUFFIXES = (".prism", ".pm", ".sm")

#: The constants that give each model a large chain and a small one.
SIZES: dict[str, dict[str, dict[str, float]]] = {
    "tandem": {"large": {"c": 255}, "small": {"c": 15}},
    "cluster": {"large": {"N": 64}, "small": {"N": 4}},
    "kanban": {"large": {"t": 4}, "small": {"t": 1}},
    "polling": {"large": {"N": 13}, "small": {"N": 7}},
    "toggle-switch": {"large": {"M": 160}, "small": {"M": 30}},
    "multiplexing": {"large": {"N": 40}, "small": {"N": 8}},
    # With uncertain shocks a row has hundreds of entries, which would slow only the peers.
    "plant": {
        "large": {"N": 11, "strain": 1, "ruin": 1},
        "small": {"N": 4, "strain": 1, "ruin": 1},
    },
}
#: A model, a question, its arguments, and whether the small chain is asked too.
QUESTIONS: list[tuple[str, str, dict[str, Any], bool]] = [
    ("tandem", "transient", {"t": 2}, True),
    ("cluster", "transient", {"t": 40}, True),
    ("kanban", "transient", {"t": 20}, True),
    ("polling", "transient", {"t": 5}, True),
    ("toggle-switch", "transient", {"t": 2}, True),
    ("plant", "transient", {"t": 60}, True),
    ("multiplexing", "transient", {"t": 100}, False),
    ("tandem", "expected_reward", {"reward": "customers", "t": 2}, False),
    ("cluster", "accumulated_reward", {"reward": "time_not_min", "t": 40}, True),
    ("polling", "accumulated_reward", {"reward": "waiting", "t": 5}, False),
    ("toggle-switch", "hitting_probability", {"target": "flipped", "t": 2}, True),
    ("tandem", "long_run_reward", {"reward": "customers"}, True),
    ("cluster", "long_run_reward", {"reward": "premium"}, False),
    ("kanban", "long_run_reward", {"reward": "throughput"}, False),
    ("polling", "stationary", {}, True),
    ("toggle-switch", "stationary", {}, False),
    ("plant", "stationary", {}, True),
    ("toggle-switch", "quasi_stationary", {"target": "flipped"}, True),
    ("toggle-switch", "absorption_time", {"target": "flipped"}, True),
    ("plant", "accumulated_reward", {"reward": "failures", "target": "down"}, False),
    ("multiplexing", "hitting_probability", {"target": "reliable"}, True),
    ("multiplexing", "absorption_probabilities", {}, False),
]


@dataclass(frozen=True)
class Case:
    """One question. For ``quasi_stationary``, the states of ``target`` are made absorbing."""

    model: str
    source: Callable[[], Any]
    call: str
    reward: str | None = None
    target: str | None = None
    t: float | None = None

    @property
    def question(self) -> str:
        given = [self.reward, self.target and f"to {self.target}", self.t and f"time={self.t:g}"]
        return ", ".join([self.call, *filter(None, given)])

    @property
    def name(self) -> str:
        return f"{self.model}: {self.question}"

    @property
    def methods(self) -> tuple[str, ...]:
        return linear.METHODS if self.t is None else evolve.METHODS


def own_cases() -> dict[str, Case]:
    """The cases on ``models/``, by test id."""
    cases = {}
    for size in ("large", "small"):
        for name, call, arguments, small_too in QUESTIONS:
            if size == "large" or small_too:
                constants = SIZES[name][size]
                model = "{} {}={}".format(name, *next(iter(constants.items())))
                source = functools.partial(_own_chain, name, constants)
                cases[f"{size}_{name}_{call}"] = Case(model, source, call, **arguments)
    return cases


def _own_chain(name: str, constants: dict[str, float]) -> Any:
    return build(name, **constants).value


def prism_cases(folder: Path, listing: Path | None) -> dict[str, Case]:
    """The cases of a JSON list, or without one the stationary law of each model of ``folder``."""
    if listing is None and not (listing := folder / "cases.json").exists():
        files = sorted(path for path in folder.iterdir() if path.suffix in PRISM_SUFFIXES)
        entries = [{"model": path.name, "call": "stationary"} for path in files]
    else:
        entries = json.loads(listing.read_text(encoding="utf-8"))
    cases = {}
    for number, entry in enumerate(entries):
        path, constants = folder / entry["model"], entry.get("constants", "")
        source = functools.partial(_prism_chain, path, constants, entry.get("target"))
        reward, target = entry.get("reward"), "target" if "target" in entry else None
        if entry["call"].endswith("_reward") and reward is None:
            reward, target = target, None
        model = f"{path.name} {constants}".strip()
        case = Case(model, source, entry["call"], reward, target, entry.get("t"))
        cases[f"prism{number}_{path.stem}_{case.call}"] = case
    return cases


@functools.lru_cache(maxsize=1)
def _prism_chain(path: Path, constants: str, target: str | None) -> Any:
    text = path.read_text(encoding="utf-8-sig")
    if target is not None:
        text += f'\nlabel "target" = {target};\n'
    values = dict(item.replace(" ", "").split("=") for item in constants.split(",") if item)
    with tempfile.TemporaryDirectory() as folder:
        labelled = Path(folder, path.name)
        labelled.write_text(text, encoding="utf-8")
        return smc.read(labelled, constants=values)


class Problem:
    """A case made ready: its chain, with the reward and the target as arrays for all tools."""

    def __init__(self, case: Case) -> None:
        self.case, self.chain = case, case.source()
        self.reward = self.target = None
        if case.reward:
            jumps = case.call != "expected_reward"
            self.reward = rewards.reward_rates(parts_of(self.chain), case.reward, with_jumps=jumps)
        if case.target:
            self.target = selection.state_set(parts_of(self.chain), case.target, "target")
        if case.call == "quasi_stationary" and self.target is not None:
            stopped = sp.diags_array(1.0 * ~self.target) @ self.chain.matrix
            if self.chain.kind == "dtmc":
                stopped += sp.diags_array(1.0 * self.target)
            self.chain = type(self.chain)(stopped, initial=self.chain.initial)

    def prepare(self, **options: Any) -> Callable[[], Any]:
        """The call, on a copy of the chain that has kept nothing from an earlier question."""
        call, t = self.case.call, self.case.t
        arguments = {"reward": self.reward, "within" if call == "hitting_probability" else "t": t}
        if call not in LAWS:
            arguments |= {"target": self.target, "rtol": RTOL}
        given = {name: value for name, value in arguments.items() if value is not None}
        return functools.partial(getattr(smc, call), copy.deepcopy(self.chain), **given | options)

    @functools.cached_property
    def reference(self) -> Any:
        """A proved answer, as tight as the engine can make it."""
        try:
            found = self.prepare(rtol=REFERENCE_RTOL, atol=1e-300)()
        except smc.ConvergenceError as missed:
            found = missed.result
        assert found.proved
        return found

    def relative(self, error: float) -> float:
        return float(error / (np.abs(self.reference.value).sum() or 1.0))

    def distance(self, value: Any) -> float:
        """The 1-norm of the difference from the reference."""
        if np.array_equal(value, self.reference.value):  # Both may be infinite.
            return 0.0
        return float(np.abs(value - self.reference.value).sum())
