"""Laws of lifetimes, gaps and repair times in a model file."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc.errors import suggest
from sparsemc.model_files import arrays
from sparsemc.model_files.table import Key, Table
from sparsemc.phase_type import DiscretePhaseType, PhaseType

_CONSTRUCTORS = (
    "exponential",
    "erlang",
    "hypoexponential",
    "hyperexponential",
    "coxian",
    "hyper_erlang",
    "from_moments",
)
_DISCRETE_CONSTRUCTORS = ("geometric", "negative_binomial", "from_pmf")
#: The shapes between which one is sought that gives a mean and a variance.
_SHAPES = 2.0 ** (np.arange(-40, 81) / 4)


def read_law(table: Table, key: Key, *, general: bool = False) -> Any:
    """A ``PhaseType`` from ``{alpha, T}``, or from ``{law = "erlang", ...}``.

    ``law`` names a constructor of ``PhaseType``, and the other keys are its arguments. With
    ``general``, it may also name a continuous law of ``scipy.stats``, which is returned frozen.
    One with a single shape may have a ``mean`` and a ``variance`` in place of its parameters.
    """
    form = table.table(key)
    if general and "law" in form and (name := form.text("law")) not in _CONSTRUCTORS:
        with form.blame():
            return _scipy_law(form, name)
    return _phase_type(form, PhaseType, "T", _CONSTRUCTORS)


def read_count_law(table: Table, key: Key) -> Any:
    """A vector, or a ``DiscretePhaseType`` from ``{alpha, S}`` or ``{law = "geometric", ...}``."""
    if not (table.is_table(key) and {"law", "alpha"} & set(table.raw(key))):
        return arrays.vector(table, key)
    return _phase_type(table.table(key), DiscretePhaseType, "S", _DISCRETE_CONSTRUCTORS)


def _phase_type(form: Table, family: Any, matrix: str, constructors: Sequence[str]) -> Any:
    with form.blame():
        if "law" not in form:
            return family(arrays.vector(form, "alpha"), arrays.matrix(form, matrix))
        make = getattr(family, form.text("law", choices=constructors))
        parameters = inspect.signature(make).parameters.values()
        wanted = [p.name for p in parameters if p.name in form or p.default is p.empty]
        return make(**{argument: _argument(form, argument) for argument in wanted})


def _argument(form: Table, key: Key) -> Any:
    """A number or a list of them. Whole numbers stay integers, since they may count phases."""
    if form.is_list(key) or form.is_table(key):
        return [_narrowed(value) for value in arrays.vector(form, key).tolist()]
    return _narrowed(form.number(key))


def _narrowed(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 2**31 else value


def _scipy_law(form: Table, name: str) -> Any:
    from scipy import stats

    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    if name not in families:
        raise form.error("law", f"That is no law. {suggest(name, [*_CONSTRUCTORS, *families])}")
    family = families[name]
    if family.numargs == 1 and "mean" in form:
        law = _with_moments(form, family)
    else:
        names = (family.shapes or "").replace(",", " ").split()
        shapes = {shape: form.number(shape) for shape in names}
        law = family(**shapes, loc=form.number("loc", 0.0), scale=form.number("scale", 1.0))
    if not law.support()[0] >= 0:  # NaN where the parameters are out of range.
        raise form.error(
            None, f"These parameters give no law of times from 0 on. See scipy.stats.{name}."
        )
    return law


def _with_moments(form: Table, family: Any) -> Any:
    """The law of a family with one shape that has the table's ``mean`` and ``variance``."""
    from scipy.optimize import brentq

    mean, variance = form.number("mean", least=0), form.number("variance", least=0)

    def excess(shape: Any) -> Any:
        with np.errstate(all="ignore"):
            own_mean, own_variance = family.stats(shape)
            return np.log(own_variance / variance) - 2 * np.log(own_mean / mean)

    misses = excess(_SHAPES)
    misses[~np.isfinite(misses)] = np.nan
    crossed = np.flatnonzero(misses[:-1] * misses[1:] <= 0)
    if not crossed.size:
        raise form.error(
            None, f"No {family.name} law was found with these moments. Give its shape and scale."
        )
    shape = brentq(excess, *_SHAPES[crossed[0] : crossed[0] + 2], xtol=1e-300, rtol=1e-15)
    return family(shape, scale=mean / family.mean(shape))
