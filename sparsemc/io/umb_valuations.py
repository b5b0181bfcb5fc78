"""State variables in UMB: one record of packed bits for each state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.catalog import Deferred
from sparsemc.io.documents import Document
from sparsemc.io.notices import quoted, warn
from sparsemc.kernels.arrays import Indices

_DEFAULT_BITS = {"bool": 1, "rational": 128}
_INT64 = np.iinfo(np.int64)


@dataclass(frozen=True)
class Field:
    """Where a variable is in a record. An optional one has a presence bit before ``start``."""

    type: str
    start: int
    bits: int
    offset: int
    optional: bool


@dataclass(frozen=True)
class Layout:
    record_bytes: int
    n_classes: int
    #: Each variable's field in the classes of states that have it.
    fields: dict[str, dict[int, Field]]


def parse_layout(valuations: Document) -> Layout | None:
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
            if _is_readable(field):
                fields.setdefault(name, {})[number] = field
            else:
                warn(
                    f"{valuations.place}: the variable {quoted(name)} is left out, since its "
                    f"type is {quoted(field.type)} of {field.bits} bits."
                )
        sizes.append(-(-position // 8))
    return Layout(max(sizes), len(sizes), fields) if fields and max(sizes) else None


def _field(item: Document, position: int) -> Field:
    declared, optional = item.child("type"), item.get("is-optional", bool, False)
    name, offset = declared.get("type", str), item.get("offset", int, 0)
    if not _INT64.min <= offset <= _INT64.max:
        raise item.error("the offset needs more than 64 bits")
    bits = declared.count("size", _DEFAULT_BITS.get(name, 64))
    return Field(name, position + optional, bits, offset, optional)


def _is_readable(field: Field) -> bool:
    if field.type in ("bool", "int", "uint"):
        return field.bits <= 64
    return (field.type, field.bits) in (("double", 64), ("rational", 128))


def unpack(layout: Layout, records: Any, classes: Indices | None) -> dict[str, Deferred[Any]]:
    """The variables, each decoded when it is used: packed, they take a tenth of the room."""
    records = records.reshape(-1, layout.record_bytes)
    return {
        name: Deferred(partial(_variable, records, classes, fields))
        for name, fields in layout.fields.items()
    }


def _variable(records: Any, classes: Indices | None, fields: dict[int, Field]) -> Any:
    """A variable's values, with NaN in the states that lack it."""
    merged = np.full(len(records), np.nan)
    for number, field in fields.items():
        present = np.full(len(records), number == 0) if classes is None else classes == number
        if field.optional:
            present &= _bits(records, field.start - 1, 1) != 0
        values = _values(records, field)
        if present.all():
            return values
        merged[present] = values[present]
    return merged


def _values(records: Any, field: Field) -> Any:
    raw = _bits(records, field.start, min(field.bits, 64))
    if field.type == "bool":
        return raw != 0
    if field.type == "double":
        return raw.view(np.float64)
    if field.type == "rational":
        with np.errstate(all="ignore"):
            return raw.view(np.int64) / _bits(records, field.start + 64, 64)
    values = raw.view(np.int64)
    if field.type == "int" and field.bits:  # Two's complement at the field's own width.
        values = values << (64 - field.bits) >> (64 - field.bits)
    return values + field.offset


def _bits(records: Any, start: int, count: int) -> Any:
    """Up to 64 bits of each record, from the bit ``start``, as unsigned integers."""
    value = np.zeros(len(records), np.uint64)
    for byte in range(start // 8, -(-(start + count) // 8)):
        column, shift = records[:, byte].astype(np.uint64), 8 * byte - start
        value |= column << np.uint64(shift) if shift >= 0 else column >> np.uint64(-shift)
    return value & np.uint64(2**count - 1)


def pack(variables: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The description of the records for the index, and their bytes. Fields fill whole bytes."""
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
            width = np.min_scalar_type(high - low).itemsize
            declared = {"type": "uint", "size": 8 * width}
            items.append(
                {"name": name, "type": declared, "offset": low, "lower": low, "upper": high}
            )
            stored = (values.astype(np.int64) - low).astype(f"<u{width}")
        columns.append(stored.view(np.uint8).reshape(values.size, -1))
    return {"unique": False, "classes": [{"variables": items}]}, np.hstack(columns).ravel()
