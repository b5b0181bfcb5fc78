"""State variables in UMB: one record of packed bits for each state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.parts import Deferred
from sparsemc.errors import ModelError, warn
from sparsemc.formats.io.archives import require_room
from sparsemc.formats.io.documents import Document
from sparsemc.formats.io.text import quoted
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.pickles import Stored

_DEFAULT_BITS = {"bool": 1, "rational": 128}
_INT64 = np.iinfo(np.int64)
#: Bits of a number beyond which a file is taken to be damaged.
WIDEST_NUMBER = 2**20


@dataclass(frozen=True)
class Field(Stored):
    """Where a variable is in a record. An optional one has a presence bit before ``start``."""

    type: str
    start: int
    bits: int
    offset: int
    optional: bool
    #: Whether a rational has its halves in the order opposite to the specified one.
    denominator_first: bool = False


@dataclass(frozen=True)
class RecordFormat(Stored):
    #: The bytes in a record of each class of states.
    sizes: tuple[int, ...]
    #: Each variable's field in the classes of states that have it.
    fields: dict[str, dict[int, Field]]

    @property
    def record_bytes(self) -> int:
        """The size of the longest record."""
        return max(self.sizes)

    def sizes_of(self, name: object, classes: Indices) -> Indices:
        """The size of the record of each state of these ``classes``, in the file ``name``."""
        if classes.max(initial=0) >= len(self.sizes):
            raise inconsistent(name, f"a state is of class {classes.max()}, which is not defined")
        return np.array(self.sizes)[classes]

    def values(self, variable: str, records: Any, classes: Indices | None) -> Any:
        return _variable(records, classes, self.fields[variable])


def inconsistent(name: object, cause: str) -> ModelError:
    return ModelError(f"{name} is inconsistent: {cause}. Export the file again.")


def parse_layout(valuations: Document, *, by_umbi: bool) -> RecordFormat | None:
    """The layout of the records, or ``None`` if they hold no variable."""
    fields: dict[str, dict[int, Field]] = {}
    sizes = []
    for number, group in enumerate(valuations.children("classes")):
        position = 0
        for item in group.children("variables"):
            if "padding" in item.fields:
                position += item.count("padding")
                continue
            name, field = item.get("name", str), _field(item, position)
            position = field.start + field.bits
            if by_umbi and field.type == "rational":
                field = replace(field, denominator_first=True)
                warn(
                    f"{valuations.place}: the rational variable {quoted(name)} was read with its "
                    "denominator first, as umbi 0.2 writes it against the specification. Check "
                    "its values, or export it as a double."
                )
            if _is_readable(field):
                fields.setdefault(name, {})[number] = field
            else:
                warn(
                    f"{valuations.place}: the variable {quoted(name)} is left out, since its "
                    f"type is {quoted(field.type)} of {field.bits} bits."
                )
        if position >= 2**32:
            raise group.error(f"a state's variables take {position:,} bits")
        sizes.append(-(-position // 8))
    return RecordFormat(tuple(sizes), fields) if fields and max(sizes) else None


def _field(item: Document, position: int) -> Field:
    declared, optional = item.child("type"), item.get("is-optional", bool, False)
    name, offset = declared.get("type", str), item.get("offset", int, 0)
    if not _INT64.min <= offset <= _INT64.max:
        raise item.error("the offset needs more than 64 bits")
    bits = declared.count("size", _DEFAULT_BITS.get(name, 64))
    return Field(name, position + optional, bits, offset, optional)


def _is_readable(field: Field) -> bool:
    if field.type == "rational":
        return 0 < field.bits <= WIDEST_NUMBER and field.bits % 2 == 0
    if field.type in ("int", "uint"):
        return field.bits <= WIDEST_NUMBER
    return field.bits <= 64 if field.type == "bool" else (field.type, field.bits) == ("double", 64)


def unpack(
    name: object, layout: RecordFormat, data: Any, classes: Indices | None, n: int
) -> dict[str, Deferred[Any]]:
    """The variables of ``n`` states, each decoded when it is used: packed, they take less room.

    Records follow one another in ``data``, each as long as its class needs, or all as the longest.
    """
    widest = layout.record_bytes
    if classes is None and data.size != n * widest:
        classes = np.zeros(n, np.uint32)
    sizes = np.empty(0) if classes is None else layout.sizes_of(name, classes)
    if data.size == n * widest:
        records = data.reshape(n, widest)
    elif data.size == sizes.sum():
        require_room(name, n * widest)
        records = np.zeros((n, widest), np.uint8)
        records[np.arange(widest) < sizes[:, None]] = data
    else:
        raise inconsistent(name, f"the variables take {data.size:,} bytes, not {sizes.sum():,}")
    return {v: Deferred(partial(layout.values, v, records, classes)) for v in layout.fields}


def _variable(records: Any, classes: Indices | None, fields: dict[int, Field]) -> Any:
    """A variable's values, with NaN in the states that lack it."""
    parts = []
    for number, field in fields.items():
        present = np.full(len(records), number == 0) if classes is None else classes == number
        if field.optional:
            present &= _bits(records, field.start - 1, 1) != 0
        if present.all():
            return _values(records, field)
        if present.any():
            parts.append((present, _values(records[present], field)))
    if sum(values.size for _, values in parts) == len(records):
        merged = np.empty(len(records), np.result_type(*(values for _, values in parts)))
    else:
        merged = np.full(len(records), np.nan)
    for present, values in parts:
        merged[present] = values
    return merged


def _values(records: Any, field: Field) -> Any:
    bits = field.bits // 2 if field.type == "rational" else field.bits
    if bits > 64:
        return wide_numbers(records, field)
    raw = _bits(records, field.start + bits * field.denominator_first, bits)
    if field.type == "bool":
        return raw != 0
    if field.type == "double":
        return raw.view(np.float64)
    values = raw
    if field.type != "uint":  # Two's complement at the field's own width.
        values = raw.view(np.int64) << (64 - bits) >> (64 - bits)
    if field.type == "rational":
        with np.errstate(all="ignore"):
            return values / _bits(records, field.start + bits * (not field.denominator_first), bits)
    low, high = (int(end) + field.offset for end in (values.min(initial=0), values.max(initial=0)))
    if low < _INT64.min or high > _INT64.max:
        return wide_numbers(records, field)
    return values.view(np.int64) + field.offset


def wide_numbers(records: Any, field: Field) -> Vector:
    """Integers or rationals of any width, rounded once to doubles. Bad ones give NaN."""
    first, shift = divmod(field.start, 8)
    raw = np.ascontiguousarray(records[:, first : -(-(field.start + field.bits) // 8)])
    distinct, inverse = np.unique(raw.view(f"V{raw.shape[1]}").ravel(), return_inverse=True)
    bits = field.bits // 2 if field.type == "rational" else field.bits
    values, mask = np.full(distinct.size, np.nan), (1 << bits) - 1
    for k, item in enumerate(distinct.tolist()):
        stored = int.from_bytes(item, "little") >> shift
        numerator, denominator = stored & mask, stored >> bits & mask
        if field.denominator_first:
            numerator, denominator = denominator, numerator
        if field.type != "uint" and numerator >> (bits - 1):
            numerator -= 1 << bits
        if field.type != "rational":
            numerator, denominator = numerator + field.offset, 1
        if abs(numerator) < denominator << 1023:
            values[k] = numerator / denominator
    return values[inverse]


def _bits(records: Any, start: int, count: int) -> Any:
    """Up to 64 bits of each record, from the bit ``start``, as unsigned integers."""
    value = np.zeros(len(records), np.uint64)
    for byte in range(start // 8, -(-(start + count) // 8)):
        column, shift = records[:, byte].astype(np.uint64), 8 * byte - start
        value |= column << np.uint64(shift) if shift >= 0 else column >> np.uint64(-shift)
    return value & np.uint64(2**count - 1)


def pack(variables: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The description of the records for the index, and their bytes.

    Fields fill whole bytes. They have no ``offset``, which PRISM ignores, and no ``lower`` or
    ``upper``, which the package umbi refuses.
    """
    items: list[dict[str, Any]] = []
    columns = []
    for name, values in variables.items():
        if values.dtype == bool:
            items += [{"name": name, "type": {"type": "bool", "size": 1}}, {"padding": 7}]
            stored = values.astype(np.uint8)
        elif values.dtype.kind == "f" or values.max() > _INT64.max:
            items.append({"name": name, "type": {"type": "double", "size": 64}})
            stored = values.astype("<f8")
        else:
            low, high = int(values.min()), int(values.max())
            dtype = np.min_scalar_type(high if low >= 0 else min(low, -high - 1))
            declared = {"type": "uint" if low >= 0 else "int", "size": 8 * dtype.itemsize}
            items.append({"name": name, "type": declared})
            stored = values.astype(dtype.newbyteorder("<"))
        columns.append(stored.view(np.uint8).reshape(values.size, -1))
    return {"unique": False, "classes": [{"variables": items}]}, np.hstack(columns).ravel()
