"""The answers in full, for programs: JSON, CSV and NumPy's format."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsemc.core.answers.axes import entry_errors
from sparsemc.core.answers.plain import jsonable
from sparsemc.core.display import display
from sparsemc.core.result import Result
from sparsemc.core.states import VariableNames
from sparsemc.formats.io import lines
from sparsemc.formats.io.atomic import atomic_write
from sparsemc.formats.tables.cells import protect
from sparsemc.model_files.records import Record, decisions
from sparsemc.numerics.arrays import Indices

_ALWAYS = ("name", "value", "error", "proved", "method", "seconds", "met")
_EMPTY = '""'
#: The name of a variable that needs no escaping, so that its states are named without a loop.
_PLAIN = re.compile(r"[A-Za-z_]\w*(\[\d+\])?")


def write(records: Sequence[Record], path: str) -> None:
    with atomic_write(path) as file:
        WRITERS[Path(path).suffix.lower()](records, file)


def as_json(records: Sequence[Record]) -> str:
    return json.dumps({"results": list(map(_fields, records))}, allow_nan=False)


def _fields(record: Record) -> dict[str, Any]:
    fields = record.result.to_dict() | {"name": record.name, "seconds": record.seconds}
    fields |= {"met": record.met, "times": jsonable(record.times)}
    always = {key: fields.pop(key) for key in _ALWAYS}
    return always | {key: value for key, value in fields.items() if value is not None}


def _write_json(records: Sequence[Record], file: BinaryIO) -> None:
    file.write(as_json(records).encode() + b"\n")


def _write_npy(records: Sequence[Record], file: BinaryIO) -> None:
    """One answer is its array. Several are the fields, by name, of one structured value."""
    arrays = {record.name: np.asarray(record.result.value, float) for record in records}
    if len(arrays) == 1:
        np.save(file, arrays[records[0].name], allow_pickle=False)
        return
    fields = [(name, np.float64, array.shape) for name, array in arrays.items()]
    np.save(file, np.array(tuple(arrays.values()), fields), allow_pickle=False)


def write_csv(records: Sequence[Record], file: BinaryIO) -> None:
    columns = ("name", "t", "state", "value", "error", "proved", "method")
    file.write(",".join(map(_quoted, columns)).encode() + b"\n")
    for record in records:
        method = ", ".join(filter(None, (record.result.method, record.reading)))
        how = map(_quoted, (str(bool(record.result.proved)).lower(), method))
        name, end = _cell(record.name), ",".join(how)
        for cells in _rows(record):
            lines.write_table(file, *lines.between(",", [name, *cells, end]))


def _rows(record: Record) -> Iterator[tuple[Any, ...]]:
    """The times, states, values and errors in an answer, as columns for ``lines.write_table``."""
    result = record.result
    when = _EMPTY if record.times is None or np.ndim(record.times) else _cell(float(record.times))
    if np.ndim(result.value) == 0:
        error = _cell(float(result.error)) if record.bounded else _EMPTY
        yield when, _EMPTY, np.array([result.value], float), error
        for name, decision in decisions(record.policy or {}):
            yield _EMPTY, _cell(name), _cells([decision]), _EMPTY
    elif record.bounded:
        yield from _result_rows(result, when)
    elif result.times is not None:
        yield _cells(np.asarray(result.times).tolist()), _cell("value"), result.value, _EMPTY
    else:
        yield when, np.array(result.states or range(result.value.size), int), result.value, _EMPTY


def _result_rows(result: Result, only_time: str) -> Iterator[tuple[Any, ...]]:
    values, errors = np.asarray(result.value), entry_errors(result)
    if values.ndim == 1 and result.times is not None:
        yield np.asarray(result.times), _EMPTY, values, errors
        return
    times = range(len(values)) if result.times is None else np.asarray(result.times).tolist()
    when = [only_time] if values.ndim == 1 else map(_cell, times)
    named = display.names(result)
    for t, row, bounds in zip(when, np.atleast_2d(values), np.atleast_2d(errors), strict=True):
        for part in lines.blocks(row.size):
            states = np.arange(part.start, part.stop) if named is None else _names(named, part)
            yield t, states, row[part], bounds[part]


def _names(states: Sequence[Any], part: slice) -> Indices:
    if not (isinstance(states, VariableNames) and all(map(_PLAIN.fullmatch, states.variables))):
        return _cells(states[part])
    values = [column[part] for column in states.columns]
    values = [lines.where(v, "True", "False") if v.dtype == bool else v for v in values]
    pairs = zip(values, states.texts[1:], strict=True)
    return lines.cells('"', states.texts[0], *itertools.chain(*pairs), '"')


def _cells(values: Sequence[Any]) -> Indices:
    return lines.from_strings(list(map(_cell, values)))


def _cell(value: Any) -> str:
    """A number, or text that a spreadsheet will not run."""
    if isinstance(value, int | float | np.number):
        return str(value)
    return _quoted(protect(str(value)))


def _quoted(text: str) -> str:
    """All text is quoted, so that no other delimiter can cut a formula out of a name."""
    spelled = text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
    return '"' + spelled.replace('"', '""') + '"'


WRITERS: dict[str, Callable[[Sequence[Record], BinaryIO], None]] = {
    ".csv": write_csv,
    ".json": _write_json,
    ".npy": _write_npy,
}
