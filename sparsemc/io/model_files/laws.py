"""Laws of lifetimes, gaps and repair times in a model file."""

from __future__ import annotations

import inspect
from typing import Any

from sparsemc.core.errors import suggest
from sparsemc.io.model_files.table import Key, Table

_CONSTRUCTORS = (
    "exponential",
    "erlang",
    "hypoexponential",
    "hyperexponential",
    "coxian",
    "hyper_erlang",
    "from_moments",
)


def read_law(table: Table, key: Key, *, general: bool = False) -> Any:
    """A ``PhaseType`` from ``{alpha, T}``, or from ``{law = "erlang", ...}``.

    ``law`` names a constructor of ``PhaseType``, and the other keys are its arguments. With
    ``general``, it may also name a continuous law of ``scipy.stats``, which is returned frozen.
    """
    from sparsemc.phase_type import PhaseType

    form = table.table(key)
    with form.blame():
        if "law" not in form:
            return PhaseType(form.vector("alpha"), form.matrix("T"))
        name = form.text("law", choices=() if general else _CONSTRUCTORS)
        if name not in _CONSTRUCTORS:
            return _scipy_law(form, name)
        make = getattr(PhaseType, name)
        parameters = inspect.signature(make).parameters.values()
        wanted = [p.name for p in parameters if p.name in form or p.default is p.empty]
        return make(**{argument: _argument(form, argument) for argument in wanted})


def _argument(form: Table, key: Key) -> Any:
    """A number or a list of them. Whole numbers stay integers, since they may count phases."""
    if form.is_list(key) or form.is_table(key):
        return [_narrowed(value) for value in form.vector(key).tolist()]
    return _narrowed(form.number(key))


def _narrowed(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 2**31 else value


def _scipy_law(form: Table, name: str) -> Any:
    from scipy import stats

    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    if name not in families:
        raise form.error("law", f"That is no law. {suggest(name, [*_CONSTRUCTORS, *families])}")
    family = families[name]
    shapes = {
        shape: form.number(shape) for shape in (family.shapes or "").replace(",", " ").split()
    }
    law = family(**shapes, loc=form.number("loc", 0.0), scale=form.number("scale", 1.0))
    if not law.support()[0] >= 0:  # NaN where the parameters are out of range.
        raise form.error(
            None, f"These parameters give no law of times from 0 on. See scipy.stats.{name}."
        )
    return law
