"""The answers in full, for programs: JSON, CSV and NumPy's format."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsemc.cli.records import Record, decisions
from sparsemc.core import display
from sparsemc.core.curves import Curves
from sparsemc.core.result import Result
from sparsemc.io.atomic import atomic_write
from sparsemc.io.csv_cells import protect

#: Rows of a CSV that are turned into Python objects at a time.
_CHUNK = 2**16


def write(records: Sequence[Record], path: str) -> None:
    with atomic_write(path) as file:
        WRITERS[Path(path).suffix.lower()](records, file)


def as_json(records: Sequence[Record]) -> str:
    results = []
    for record in records:
        keys = ("name", "value", "error", "proved", "method", "seconds")
        keys += ("policy",) * (record.policy is not None)  # type: ignore[assignment]
        results.append({key: getattr(record, key) for key in keys})
    return dumps({"results": results})


def dumps(value: Any) -> str:
    """Strict JSON, in which the numbers that it lacks are "inf", "-inf" and "nan"."""
    return json.dumps(_jsonable(value), allow_nan=False)


def _jsonable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return value.tolist() if finite else _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _write_json(records: Sequence[Record], file: BinaryIO) -> None:
    file.write(as_json(records).encode() + b"\n")


def _write_npy(records: Sequence[Record], file: BinaryIO) -> None:
    """One answer is its array. Several are the fields, by name, of one structured value."""
    arrays = {record.name: _array(record) for record in records}
    if len(arrays) == 1:
        np.save(file, arrays[records[0].name], allow_pickle=False)
        return
    fields = [(name, np.float64, array.shape) for name, array in arrays.items()]
    np.save(file, np.array(tuple(arrays.values()), fields), allow_pickle=False)


def _array(record: Record) -> Any:
    value = np.column_stack([*record.value.values()]) if record.has_columns else record.value
    return np.asarray(value, float)


def _write_csv(records: Sequence[Record], file: BinaryIO) -> None:
    text = io.TextIOWrapper(file, "utf-8", errors="backslashreplace", newline="")
    # All text is quoted, so that no other delimiter can cut a formula out of a name.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(["name", "t", "state", "value", "error", "proved", "method"])
    for record in records:
        name, how = _cell(record.name), (str(record.proved).lower(), record.method or "")
        writer.writerows((name, *row, *how) for row in _rows(record))
    text.detach()


def _rows(record: Record) -> Iterator[tuple[Any, ...]]:
    """The time, state, value and error of each number in an answer."""
    answer = record.answer
    if isinstance(answer, Curves):
        points = np.asarray(answer.x).tolist()
        for name, line in answer.lines.items():
            bounded = isinstance(line, Result)
            errors = display.errors_of(line).tolist() if bounded else [""] * len(points)
            names = [_cell(name)] * len(points)
            yield from zip(points, names, np.asarray(line).tolist(), errors, strict=True)
    elif np.ndim(record.value) == 0:
        yield "", "", float(record.value), "" if record.error is None else float(record.error)
        for name, decision in decisions(record.policy or {}):
            yield "", _cell(name), _cell(decision), ""
    elif isinstance(answer, Result):
        yield from _result_rows(answer)
    else:
        yield from (("", i, x, "") for i, x in enumerate(np.ravel(record.value).tolist()))


def _result_rows(result: Result) -> Iterator[tuple[Any, ...]]:
    values, errors = np.asarray(result.value), display.errors_of(result)
    times = None if result.times is None else np.asarray(result.times).tolist()
    if values.ndim == 1 and times is not None:
        yield from zip(times, [""] * len(times), values.tolist(), errors.tolist(), strict=True)
        return
    times = times or ([""] if values.ndim == 1 else range(len(values)))
    for t, row, bounds in zip(times, np.atleast_2d(values), np.atleast_2d(errors), strict=True):
        for start in range(0, row.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            states = (
                range(row.size)[part] if result.states is None else map(_cell, result.states[part])
            )
            yield from zip(itertools.repeat(t), states, row[part].tolist(), bounds[part].tolist())


def _cell(value: Any) -> Any:
    """A number, or text that a spreadsheet will not run."""
    if isinstance(value, int | float | np.number):
        return value
    return protect(str(value))


WRITERS: dict[str, Callable[[Sequence[Record], BinaryIO], None]] = {
    ".csv": _write_csv,
    ".json": _write_json,
    ".npy": _write_npy,
}
