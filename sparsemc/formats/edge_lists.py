"""What an edge list's headings mean, and how its states are numbered."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from sparsemc.errors import ModelError, warn
from sparsemc.formats.contents import Contents, check_size, from_entries
from sparsemc.numerics.arrays import Indices, Vector

_SOURCE = "source from src origin start current row i state"
_TARGET = "target to dst dest destination end next column col j"
#: Headings of the value column, the most telling first, under the kind that each suggests.
_VALUES = {
    "ctmc": "rate rates intensity",
    "dtmc": "probability probabilities prob p",
    "counts": "count counts frequency freq n",
    None: "value weight",
}
_NUMBER = re.compile(r"(0|[1-9][0-9]{0,14})(\.0+)?|[0-9]\.[0-9]+e\+0[0-9]")


class Columns(NamedTuple):
    """The places of an edge list's columns. Without values, each row is one observed jump."""

    source: int
    target: int
    value: int | None
    likely_kind: str | None = None


def _words(heading: object) -> list[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(heading)))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _matches(headings: Sequence[object], known: str, taken: Sequence[int] = ()) -> list[int]:
    """The columns that the first fitting word of ``known`` is the heading of, or else is in."""
    spelled = {k: _words(heading) for k, heading in enumerate(headings) if k not in taken}
    for word in known.split():
        whole = [k for k, words in spelled.items() if words == [word]]
        if found := whole or [k for k, words in spelled.items() if word in words]:
            return found
    return []


def find_ends(headings: Sequence[object]) -> tuple[int, int] | None:
    """The source and target columns, if the headings name one of each."""
    targets = _matches(headings, _TARGET)
    sources = _matches(headings, _SOURCE, targets)
    return (sources[0], targets[0]) if len(sources) == len(targets) == 1 else None


def heads_values(headings: Sequence[object], ends: tuple[int, int]) -> bool:
    """Whether a column other than ``ends`` has one of the usual headings of values."""
    return any(_matches(headings, known, ends) for known in _VALUES.values())


def likely_kind(heading: object) -> str | None:
    """The kind of chain that the heading of the values suggests."""
    return next((kind for kind in ("ctmc", "dtmc") if _matches([heading], _VALUES[kind])), None)


def find_columns(
    name: str, headings: Sequence[object], ends: tuple[int, int], kind: str | None
) -> Columns:
    """Choose the value column among those that are not ``ends``."""
    found = {key: _matches(headings, known, ends) for key, known in _VALUES.items()}
    values = found[kind] if kind else []
    values = values or sorted({*found["ctmc"], *found["dtmc"]}) or found["counts"] or found[None]
    if not values:
        values = [k for k, heading in enumerate(headings) if k not in ends and str(heading).strip()]
        if len(values) == 1:
            warn(
                f"{name}: the column {headings[values[0]]!r} was taken for the values. To confirm "
                "that, head it 'rate', 'probability' or 'count'."
            )
    if len(values) > 1:
        shown = " and ".join(repr(str(headings[k])) for k in values[:3])
        raise ModelError(
            f"{name}: the columns {shown} could each hold the values. Leave one headed 'rate', "
            "'probability' or 'count', or choose between the first two with kind= (--kind)."
        )
    if not values:
        return Columns(*ends, None)
    return Columns(*ends, values[0], likely_kind(headings[values[0]]))


def is_number(name: object) -> bool:
    """Whether a state is named by a natural number: ``3``, ``3.0`` or ``3.00e+00``, not ``03``."""
    if isinstance(name, str):
        return bool(_NUMBER.fullmatch(name)) and float(name).is_integer()
    return type(name) is int and 0 <= name < 2**53


def from_edges(
    name: str,
    states: Sequence[Hashable],
    ends: tuple[Indices, Indices],
    values: Vector,
    *,
    numbered: bool,
) -> Contents:
    """The contents of edges whose ``ends`` are places in ``states``.

    ``numbered`` states are sorted, and lose their names if they count from 0 without a gap.
    The others come in the order in which they first are a source, and mere targets last.
    """
    n, (sources, targets) = len(states), ends
    check_size(name, n, values.size)
    if numbered:
        keys = np.array(states).astype(np.float64)
    else:
        keys = np.full(n, sources.size)
        np.minimum.at(keys, sources, np.arange(sources.size))
        entered = np.bincount(targets, minlength=n) > 0
        _warn_of_typos(name, states, np.flatnonzero((keys == sources.size) | ~entered))
    order = np.argsort(keys, kind="stable")
    place = np.argsort(order).astype(np.int32)
    contents = Contents(name, from_entries(n, place[sources], place[targets], values), "edges")
    if not (numbered and np.array_equal(keys[order], np.arange(n))):
        contents.states = tuple(map(states.__getitem__, order.tolist()))
    return contents


def _warn_of_typos(name: str, states: Sequence[Hashable], one_sided: Indices) -> None:
    """A misspelled name becomes a state that is never left, or never entered."""

    def loosely(state: Hashable) -> str:
        return unicodedata.normalize("NFKC", str(state)).casefold().rstrip(".,;:")

    suspects = {loosely(states[k]): states[k] for k in one_sided}
    for state in states if suspects else ():
        other = suspects.get(loosely(state), state)
        if other != state:
            warn(
                f"{name}: {other!r} is never left or never entered, and was read as a state of "
                f"its own. If it means {state!r}, spell the two alike."
            )
            return
