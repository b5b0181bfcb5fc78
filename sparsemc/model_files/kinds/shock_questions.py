"""Questions that the shock and maintenance models share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsemc.errors import warn
from sparsemc.model_files.model import Answer, Ask, Options, Qualified, Samples, Solve
from sparsemc.model_files.table import Table


def points(question: Table, key: str, *, infinite: bool = False) -> Any:
    """A time, a list of times or a grid of them."""
    if question.is_table(key):
        return question.vector(key)
    if not question.is_list(key):
        return question.number(key, least=0, infinite=infinite)
    items = question.items(key)
    return np.array([items.number(i, least=0, infinite=infinite) for i in items])


def tolerances(options: Options) -> dict[str, float]:
    return {"rtol": options.rtol, "atol": options.atol}


def one_reading(question: Table, solve: Solve, words: str, advice: str) -> Solve:
    """``solve``, for a question with two readings. ``advice`` is a warning, if none was chosen."""

    def told(options: Options) -> Answer:
        if advice:
            warn(f"{question.locate()}: {question.text('ask')} is answered {words}. {advice}")
        return Qualified(solve(options), words)

    return told


def life_questions(life: Callable[[], Any]) -> dict[str, Ask]:
    """The curves and the moments of a lifetime."""

    def curve(method: str) -> Ask:
        def ask(question: Table) -> Solve:
            t = points(question, "t", infinite=True)
            return lambda _: Samples("t", t, getattr(life(), method)(t))

        return ask

    def moments(_: Table) -> Solve:
        return lambda _: {"mean": life().mean(), "variance": life().var()}

    curves = {"survival": "sf", "density": "pdf", "hazard": "hazard"}
    return {name: curve(method) for name, method in curves.items()} | {"lifetime": moments}
