"""The base class of everything that describes a chain without being one."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np

from sparsemc.core.request import Progress
from sparsemc.core.result import Result
from sparsemc.errors import ModelError, suggest
from sparsemc.language import resolve_constants

#: An entry of a list, or of a list of lists, such as ``fail[0]``.
_ENTRY = re.compile(r"(\w+)((?:\[\d{1,18}\])+)")


T = TypeVar("T")


class computed(functools.cached_property[T]):
    """A property that is never cached, and that an attribute of a user's subclass may hide."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else self.func(instance)


class Model:
    """A description of a chain that has been checked, but not built.

    ``load``, ``loads`` and ``Rules`` make one. Every question takes a model as it takes a chain.

    Examples
    --------
    >>> from sparsemc import loads
    >>> model = loads('''
    ... format = 1
    ... kind = "explicit"
    ... constants = { fail = 1 }
    ... states = ["up", "down"]
    ... transitions = [["up", "down", "fail"]]
    ... questions = [{ name = "life", ask = "absorption_time" }]
    ... ''')
    >>> model.constants, model.questions
    ({'fail': 1}, ('life',))
    >>> print(f"{model.with_constants({'fail': 4}).solve()['life']:.2f}")
    0.25
    """

    #: The constants as they were first given: numbers, expressions and lists of them.
    _written: Mapping[str, Any] = {}
    #: All that has been set since. It is kept apart, so the rest of a list follows its expression.
    _settings: Mapping[str, Any]

    @computed
    def constants(self) -> dict[str, Any]:
        """The value of each constant, by name."""
        return resolve_constants(overridden(self._written, self._settings))

    @computed
    def questions(self) -> tuple[str, ...]:
        """The names of the model's own questions, such as a file's ``[[questions]]``."""
        return ()

    def with_constants(self, constants: Mapping[str, Any]) -> Self:
        """Make a new model with other values of some constants. Those defined by them follow.

        Parameters
        ----------
        constants : mapping
            Numbers, lists or expressions by name. ``"fail[0]"`` names one entry of a list.

        Returns
        -------
        Model
            The new model. This one is unchanged.
        """
        new = checked_constants(constants)
        # A list that is set anew loses the entries that were set before.
        old = {k: v for k, v in self._settings.items() if new.keys().isdisjoint((k, _name(k)))}
        return self._with_settings(old | new)

    def build(self) -> Any:
        """Build the whole chain.

        Returns
        -------
        CTMC or DTMC
            The chain. A shock model with infinitely many levels gives a ``LevelChain``.
        """
        raise NotImplementedError

    def solve(
        self,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        method: str | None = None,
        progress: Progress | None = None,
    ) -> dict[str, Result]:
        """Answer the model's own questions.

        Parameters
        ----------
        rtol, atol, method, progress : optional
            As for any question. They replace each question's own, where it takes them.

        Returns
        -------
        dict of Result
            The answers by name. An answer with several parts has a ``"name: part"`` for each.
            A best policy is in ``stats["policy"]``. An answer without a bound has NaN as its error.
        """
        return self._answers(rtol=rtol, atol=atol, method=method, progress=progress)

    def _answers(self, **options: Any) -> dict[str, Result]:
        """The work of ``solve``. An option that was not given is ``None``."""
        return {}

    def _with_settings(self, settings: Mapping[str, Any]) -> Self:
        """The same model with these in place of all its ``_settings``."""
        raise NotImplementedError

    def _chain(self, stop_at: Any = None) -> Any:
        """The chain for one question, which needs nothing beyond the set ``stop_at``, if given."""
        return self.build()


def checked_constants(constants: object) -> dict[str, Any]:
    """A copy of a user's ``constants``, which must be a mapping."""
    if not isinstance(constants, Mapping):
        raise ModelError(f"constants is {constants!r:.60}. Give a dict, such as {{'N': 64}}.")
    return {k: v.copy() if isinstance(v, list | np.ndarray) else v for k, v in constants.items()}


def overridden(written: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The constants ``written``, with ``values`` in place of some of them or of their entries.

    >>> overridden({"n": 2, "fail": [1, "1 / n"]}, {"fail[0]": 5})
    {'n': 2, 'fail': [5, '1 / n']}
    """
    values = checked_constants(values)
    constants = {name: values.get(name, value) for name, value in written.items()}
    for key in (key for key in values if key not in written):
        entry = _ENTRY.fullmatch(str(key))
        name = entry[1] if entry else key
        if not entry or name not in written:
            raise ModelError(f"There is no {name!r} to set. {suggest(name, written)}")
        if isinstance(constants[name], str):  # A list that an expression gives is written out.
            constants[name] = resolve_constants(constants)[name]
        indices = [int(index) for index in re.findall(r"\d+", entry[2])]
        constants[name] = _with_entry(constants[name], name, indices, values[key])
    return constants


def _name(key: object) -> str:
    return str(key).partition("[")[0]


def _with_entry(items: Any, name: str, indices: list[int], value: Any) -> Any:
    if not indices:
        return value
    at, *rest = indices
    if not isinstance(items, list | tuple) and np.ndim(items) == 0:
        raise ModelError(f"{name} is {items!r}, and no list. Set it without [{at}].")
    if at >= len(items):
        raise ModelError(f"There is no {name}[{at}] to set: {name} has {len(items)} entries.")
    return [*items[:at], _with_entry(items[at], f"{name}[{at}]", rest, value), *items[at + 1 :]]
