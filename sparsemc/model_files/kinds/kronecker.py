"""``kind = "kronecker"``: components that move by themselves and in common events."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.building.products import Component, ComponentProduct, Event
from sparsemc.core import selection, validation
from sparsemc.errors import suggest
from sparsemc.language import Expression, require_name
from sparsemc.model_files import arrays, chains
from sparsemc.model_files.description import Description
from sparsemc.model_files.table import Table
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: States are numbered by 64-bit integers.
_MAX_STATES = 2**63 - 1
#: Each member of a family and each copy of an event is read by itself, in about a millisecond.
_MAX_COPIES = 10_000
#: The names that expressions have for a member's number and for an event's.
_MEMBER, _COPY = "k", "j"


@dataclass(frozen=True)
class Factored(Description):
    """A description with the chain's factors, which the ranks of a distributed chain share out."""

    product: ComponentProduct = field(kw_only=True)


class _Family(NamedTuple):
    """The axes of one entry of ``components``, and the states that they all have."""

    axes: range
    states: chains.StateNames
    numbered: bool


def read(table: Table) -> Description:
    discrete = chains.is_discrete(table)
    families, components, own = _components(table, discrete)
    events = [e for event in table.tables("events", []) for e in _events(event, families, discrete)]
    if discrete:
        events.append(Event(_left_over(table, events), own))
    else:
        events += [Event(1.0, {axis: matrix}) for axis, matrix in own.items()]
    constants, ambiguous = _named_numbers(table.constants, families)
    labels, rewards = (_formulas(table.table(k, {}), ambiguous) for k in ("labels", "rewards"))
    for name in labels:
        if name in families or name in constants:
            raise table.table("labels").error(name, "This name is taken already. Rename the label.")
    product = ComponentProduct(components, events, labels, rewards, constants, discrete)
    for name in labels:  # One state shows every fault of names and types.
        product.label(name, range(1))
    for name in rewards:
        product.reward(name, range(1))
    names = [*labels, *rewards, *(c.name for c in components), *constants]
    return Factored(product.chain, names=names, product=product)


def _components(
    table: Table, discrete: bool
) -> tuple[dict[str, _Family], list[Component], dict[int, sp.csr_array]]:
    """The families, their members, and the matrix of each member that moves by itself."""
    entries = table.table("components")
    families: dict[str, _Family] = {}
    components: list[Component] = []
    own = {}
    for name in entries:
        with entries.blame():
            require_name(name, "A component")
        if name in table.constants:
            raise entries.error(name, "A constant has this name too. Rename one.")
        entry = entries.table(name)
        family = families[name] = _family(entry, components)
        for k, axis in enumerate(family.axes):
            member = _numbered(entry, _MEMBER, k) if family.numbered else entry
            label = f"{name}[{k}]" if family.numbered else name
            components.append(Component(label, _start(member, family.states)))
            if "transitions" in member or "matrix" in member:
                own[axis] = _own_matrix(member, family.states, discrete)
    if not components:
        raise table.error("components", "There is none. Add one, such as [components.pump].")
    return families, components, own


def _family(entry: Table, earlier: list[Component]) -> _Family:
    names = chains.read_names(entry)
    states = chains.StateNames(len(names) or arrays.count(entry, "states"), names)
    count = entry.integer("count", 1, least=1)
    digits = count * math.log10(states.size) + sum(math.log10(c.size) for c in earlier)
    if digits > math.log10(_MAX_STATES):
        raise entry.error(
            "count" if "count" in entry else None,
            f"That makes about 10^{digits:.0f} states, which no machine holds. Use fewer "
            "components, or count alike ones in a model of kind 'rules'.",
        )
    entry.integer("count", 1, most=_MAX_COPIES)
    return _Family(range(len(earlier), len(earlier) + count), states, "count" in entry)


def _numbered(table: Table, name: str, number: int) -> Table:
    if name in table.constants:
        raise table.error(None, f"Here {name!r} counts from 0, so rename the constant {name!r}.")
    return table.with_constants({name: number})


def _start(member: Table, states: chains.StateNames) -> Vector:
    if member.is_table("initial") or member.is_list("initial"):
        with member.blame("initial"):
            return selection.law(states.vector(member, "initial"), states.size, "This law")
    law = np.zeros(states.size)
    law[states.index(member, "initial") if "initial" in member else 0] = 1.0
    return law


def _matrix(table: Table, states: chains.StateNames, *, generator: bool = False) -> sp.csr_array:
    """The matrix under ``transitions`` or ``matrix``. Only a generator's diagonal is negative."""
    if ("matrix" in table) == ("transitions" in table):
        raise table.error(None, "Give either `transitions` or `matrix`, and not both.")
    if "transitions" in table:
        return chains.read_jumps(table.items("transitions"), states, least=0)
    matrix = arrays.matrix(table, "matrix")
    if matrix.shape != (states.size,) * 2:
        raise table.error("matrix", f"Its shape is {matrix.shape}. Give {states.size} of each.")
    entries = matrix.tocoo()
    negative = (entries.data < 0) & ~(generator & (entries.row == entries.col))
    if negative.any():
        at = int(np.argmax(negative))
        raise table.error(
            "matrix",
            f"Row {entries.row[at]} has {entries.data[at]:g} in column {entries.col[at]}. "
            "It cannot be negative; check the sign.",
        )
    return matrix


def _own_matrix(member: Table, states: chains.StateNames, discrete: bool) -> sp.csr_array:
    matrix = _matrix(member, states, generator=not discrete)
    if discrete:
        return _with_stays(member, matrix, states)
    return matrix - sp.diags_array(np.minimum(matrix.diagonal(), 0.0), format="csr")


def _with_stays(table: Table, matrix: sp.csr_array, states: chains.StateNames) -> sp.csr_array:
    """Probabilities, with what each row lacks of 1 added to its diagonal."""
    rest = 1 - matrix.sum(axis=1)
    rest[np.abs(rest) <= validation.sum_tolerance(np.diff(matrix.indptr), 2 * UNIT_ROUNDOFF)] = 0.0
    if rest.min() < 0:
        i = int(np.argmin(rest))
        raise table.error(
            None,
            f"The probabilities out of state {validation.row_name(i, list(states.numbers))} sum "
            f"to {1 - rest[i]:.15g}. Keep them to 1 or less.",
        )
    return matrix + sp.diags_array(rest, format="csr")


def _events(event: Table, families: Mapping[str, _Family], discrete: bool) -> list[Event]:
    event.text("name", "")
    count = event.integer("count", 1, least=0, most=_MAX_COPIES)
    if not count:  # As for the neighbours in a family of one. Its keys then mean nothing.
        list(event)
    copies = [_numbered(event, _COPY, j) if "count" in event else event for j in range(count)]
    key, most = ("probability", 1) if discrete else ("rate", math.inf)
    return [
        Event(copy.number(key, least=0, most=most), _effects(copy, families, discrete))
        for copy in copies
    ]


def _effects(
    event: Table, families: Mapping[str, _Family], discrete: bool
) -> dict[int, sp.csr_array]:
    """The factor of each axis that an event acts on."""
    factors = {}
    for effect in event.tables("effects"):
        name = effect.text("component")
        if name not in families:
            raise effect.error("component", f"There is no such one. {suggest(name, families)}")
        axes, states, numbered = families[name]
        members = range(len(axes))
        if numbered and "member" in effect:
            members = members[effect.integer("member", least=0, most=len(axes) - 1) :][:1]
        for k in members:
            if axes[k] in factors:
                which = f"{name}[{k}]" if numbered else name
                raise effect.error(None, f"The event acts on {which} already. Give it one effect.")
            member = _numbered(effect, _MEMBER, k) if numbered else effect
            matrix = _matrix(member, states)
            stays = discrete or member.flag("stay", False)
            factors[axes[k]] = _with_stays(member, matrix, states) if stays else matrix
    if not factors:
        raise event.error("effects", "There is none. Add one for each component that takes part.")
    return factors


def _left_over(table: Table, events: list[Event]) -> float:
    """The probability of a step without an event."""
    rest = math.fsum([1.0, *(-event.weight for event in events)])
    if abs(rest) <= validation.sum_tolerance(len(events), 2 * UNIT_ROUNDOFF):
        return 0.0
    if rest < 0:
        raise table.error("events", f"Their probabilities sum to {1 - rest:.15g}. Keep to 1.")
    return rest


def _named_numbers(
    constants: Mapping[str, Any], families: Mapping[str, _Family]
) -> tuple[dict[str, Any], set[str]]:
    """The constants and the states' numbers by name, and the names that have two meanings."""
    numbers: dict[str, int] = {}
    ambiguous = set()
    for family in families.values():
        for name, number in family.states.numbers.items():
            if numbers.setdefault(str(name), number) != number or name in constants:
                ambiguous.add(str(name))
    known = {**constants, **numbers}
    return {n: v for n, v in known.items() if n not in ambiguous and n not in families}, ambiguous


def _formulas(table: Table, ambiguous: set[str]) -> dict[str, Expression]:
    formulas = {name: table.expression(name) for name in table}
    for name, formula in formulas.items():
        if used := sorted(formula.names & ambiguous):
            raise table.error(
                name,
                f"{used[0]!r} names a state, and also a constant or a state of another number. "
                "Rename one, or use the state's number.",
            )
    return formulas
