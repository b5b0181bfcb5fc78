"""Tell the user of an option that had no effect, and of an answer that has no correct digit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsemc.cli import process
from sparsemc.core.answers.axes import axes_of
from sparsemc.core.request import UNDERFLOW
from sparsemc.errors import ModelError
from sparsemc.model_files.description import Options
from sparsemc.model_files.questions import Question
from sparsemc.model_files.records import Record
from sparsemc.queries.table import METHODS

#: An error above this share of a value leaves even its first digit in doubt.
_ONE_DIGIT = 0.1
#: Questions that one warning names.
_NAMED = 4
#: The values of an option that ask for nothing.
_UNSET = (None, "auto")


def check_initial(questions: Sequence[Question]) -> None:
    """Refuse ``--initial`` where the model has its own start, and warn where it is overruled."""
    overruled, from_each_state = [], []
    for question in questions:
        if (call := question.call) is None:
            raise ModelError(
                f"The question {question.name!r} takes its start from the model. Drop --initial."
            )
        overruled += [question.name] * (call.initial is not None)
        from_each_state.append(call.arguments.get("all_states"))
    if overruled:
        process.warn(
            f"--initial has no effect on {_listed(overruled)}, where the file gives `initial`. "
            "Change it there, or ask with flags."
        )
    elif all(from_each_state):
        process.warn("--initial has no effect on an answer from all states. Drop one of the two.")


def check_unused(asked: Sequence[tuple[Question, Options]], overrides: Mapping[str, Any]) -> None:
    """Warn of each tolerance or method that was given and that a solve never read.

    A method that no question took, and that the engine does not know either, is refused.
    """
    for key in ("method", "rtol", "atol"):
        names = [
            question.name
            for question, options in asked
            if key not in options.used and {**question.settings, **overrides}.get(key) not in _UNSET
        ]
        if not names:
            continue
        given = overrides.get(key)
        if key == "method" and len(names) == len(asked) and given not in (None, *METHODS):
            raise ModelError(f"No question here has a method {given!r}. Drop --method.")
        option = f"The key {key}" if given is None else f"--{key}"
        process.warn(f"{option} does not apply to {_listed(names)}, and has no effect there.")


def check_digits(record: Record) -> None:
    """Warn where only ``atol`` let a value pass. Entries of a distribution share one bound."""
    if not record.met or axes_of(record.result).law:
        return
    size, error = np.abs(record.result.value), np.asarray(record.result.error)
    # An exact 0 may carry a bound for underflow, which no tolerance would remove. Twice atol
    # leaves room for the part that rtol adds.
    vague = (error > np.maximum(_ONE_DIGIT * size, UNDERFLOW)) & (error <= 2 * record.atol)
    if vague.any():
        where = " in some of its values" * (vague.ndim > 0)
        process.warn(
            f"{record.name!r} has no sure digit{where}, though its error is within "
            f"atol = {record.atol:g}. Use --atol 0 to get the digits of a small value."
        )


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMED
    return ", ".join(map(repr, names[:_NAMED])) + f" and {more:,} more" * (more > 0)
