"""UMB, the binary format of PRISM, Storm and Modest: a tar archive of raw arrays.

A CTMC is stored as jump probabilities and exit rates, self-loops included in both.
"""

from __future__ import annotations

import hashlib
import json
import re
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.errors import ModelError
from sparsemc.formats.contents import INIT, Contents, Options, check_size, reward_matrix
from sparsemc.formats.export import Export
from sparsemc.formats.interpret import SIX_DIGITS
from sparsemc.formats.io import archives
from sparsemc.formats.io.archives import CHUNK, Stream, require_room
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.umb import umb_index as names
from sparsemc.formats.umb import umb_valuations
from sparsemc.formats.umb.umb_index import Array, Index
from sparsemc.formats.umb.umb_valuations import Field, inconsistent
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.version import __version__

_DOUBLE = {"type": "double", "size": 64}
_BOOL = {"type": "bool", "size": 1}
#: Rows summed and scaled at a time, so that they and their temporaries stay in the cache.
_ROWS_AT_ONCE = 2**13


def read(path: Path, options: Options) -> Contents:
    return load(path, str(path))


def load(path: Path, name: str) -> Contents:
    """The contents of an archive that messages call ``name``."""
    with archives.open_stream(path) as stream:
        index = names.read_index(stream)
        check_size(name, index.n_states, index.n_branches)
        arrays = _read_arrays(stream, index)
    choices = arrays.get(names.CHOICES)
    if choices is not None:
        choices = choice_bounds(name, index, choices, range(index.n_states))
    contents = Contents(name, _matrix(name, index, arrays, choices), kind=index.kind)
    contents.labels = {label: arrays[member] for label, member in index.labels.items()}
    initial = arrays[names.INITIAL] if names.INITIAL in arrays else contents.labels.get(INIT)
    contents.start_in(initial)
    if index.n_initial not in (None, marked := np.count_nonzero(contents.labels[INIT])):
        raise inconsistent(name, f"{marked} states are initial, not {index.n_initial}")
    for reward, members in index.rewards.items():
        parts = {part: arrays[member] for part, member in members.items()}
        if "choices" in parts and choices is not None:
            parts["choices"] = by_state(parts["choices"], choices)
        _add_reward(contents, reward, parts)
    if layout := index.valuations:
        data, classes = arrays[names.VALUATIONS], arrays.get(names.CLASSES)
        contents.variables = umb_valuations.unpack(name, layout, data, classes, index.n_states)
    return contents


def _read_arrays(stream: Stream, index: Index) -> dict[str, Any]:
    arrays = {}
    limits = {
        names.TARGETS: index.n_states - 1,
        names.INDPTR: index.n_branches,
        names.CHOICES: index.n_states,
    }
    for path, member, array in names.find_arrays(stream, index):
        require_room(stream.path, member.size)
        stream.seek(member.offset_data)
        if path in limits:
            arrays[path] = _read_indices(stream, member, limits[path])
        else:
            arrays[path] = read_values(stream, array)
    absent = {p: a for p, a in index.arrays.items() if p not in arrays and a.absent != "default"}
    if absent:
        require_room(stream.path, sum(max(a.nbytes, a.length) for a in absent.values()))
    return arrays | {path: zeros(array) for path, array in absent.items()}


def _read_indices(stream: Stream, member: tarfile.TarInfo, largest: int) -> Indices:
    """64-bit indices, checked and narrowed a chunk at a time."""
    indices = np.empty(member.size // 8, np.int32)
    buffer = np.empty(min(indices.size, CHUNK // 8), "<u8")
    for start in range(0, indices.size, CHUNK // 8):
        chunk = buffer[: indices.size - start]
        stream.fill(chunk.data)
        if chunk.max() > largest:
            entry = f"entry {start + chunk.argmax()} of {member.name}"
            raise inconsistent(stream.path, f"{entry} is {chunk.max()}, above {largest}")
        indices[start : start + chunk.size] = chunk
    return indices


def _dtype(array: Array) -> np.dtype:
    letter = {"double": "f", "int": "i", "uint": "u"}.get(array.type)
    return np.dtype(f"<{letter}{array.bits // 8}" if letter else np.uint8)


def zeros(array: Array) -> Any:
    """The values of an array that the archive leaves out."""
    return np.zeros(array.length, {"bool": bool, "rational": float}.get(array.type, _dtype(array)))


def read_values(stream: Stream, array: Array) -> Any:
    dtype = _dtype(array)
    values = np.empty(array.nbytes // dtype.itemsize, dtype)
    for start in range(0, array.nbytes, CHUNK):
        stream.fill(values.view(np.uint8)[start : start + CHUNK].data)
    if array.type == "bool":
        return np.unpackbits(values, count=array.length, bitorder="little").view(bool)
    if array.type == "rational":
        field = Field("rational", start=0, bits=array.bits, offset=0, optional=False)
        return umb_valuations.wide_numbers(values.reshape(-1, array.bits // 8), field)
    return values


def choice_bounds(name: object, index: Index, stored: Indices, states: range) -> Indices:
    """Check where the choices of ``states`` start and end. Each state has one or none."""
    bounds = rising(name, names.CHOICES, stored, states, index.n_states, index.n_choices)
    if (several := np.diff(bounds) > 1).any():
        raise ModelError(
            f"{name} is no Markov chain: state {states[several.argmax()]} has several choices. "
            "Export a DTMC or a CTMC."
        )
    return bounds


def rising(name: object, member: str, bounds: Indices, rows: range, n: int, total: int) -> Indices:
    """Check the row pointers of some of ``n`` rows, which have ``total`` entries in all."""
    low = bounds[0] if rows.start else 0
    high = min(int(bounds[-1]), total) if rows.stop < n else total
    if (bounds[0], bounds[-1]) != (low, high) or (bounds[1:] < bounds[:-1]).any():
        raise inconsistent(name, f"{member} does not rise from 0 to {total}")
    return bounds if bounds.dtype.kind == "i" else bounds.astype(np.int64)


def by_state(values: Any, choices: Indices) -> Any:
    """A value for each choice as one for each state, with 0 where ``choices`` gives it none."""
    spread = np.zeros(choices.size - 1, values.dtype)
    spread[np.diff(choices) > 0] = values
    return spread


def _matrix(
    name: str, index: Index, arrays: dict[str, Any], choices: Indices | None
) -> sp.csr_array:
    n, count = index.n_states, index.n_choices
    indptr = arrays.get(names.INDPTR)
    if indptr is None:
        indptr = np.arange(count + 1, dtype=np.int32)
    rising(name, names.INDPTR, indptr, range(count), count, index.n_branches)
    if choices is not None:
        indptr = indptr[choices]
    targets = arrays[names.TARGETS].astype(np.int32, copy=False)
    values = _nonnegative(name, names.PROBABILITIES, arrays)
    matrix = sp.csr_array((values, targets, indptr), shape=(n, n))
    if index.kind == "ctmc":
        exit_rates = _nonnegative(name, names.EXIT_RATES, arrays)
        if choices is not None:  # A state without a choice has no rate.
            exit_rates = exit_rates * np.diff(choices)
        _scale_to_rates(name, matrix, exit_rates)
    return matrix


def _nonnegative(name: str, member: str, arrays: dict[str, Any]) -> Vector:
    values = arrays[member].astype(np.float64, copy=False)
    if not (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
        at = np.argmax(~np.isfinite(values) | (values < 0))
        raise inconsistent(name, f"entry {at} of {member} is {values[at]:g}")
    return values


def _scale_to_rates(name: str, matrix: sp.csr_array, exit_rates: Vector) -> None:
    for first in range(0, exit_rates.size, _ROWS_AT_ONCE):
        indptr = matrix.indptr[first : first + _ROWS_AT_ONCE + 1]
        rates, counts = exit_rates[first : first + _ROWS_AT_ONCE], np.diff(indptr)
        values, totals = matrix.data[indptr[0] : indptr[-1]], np.zeros(rates.size)
        with np.errstate(over="ignore"):  # An infinite rate is refused with the chain.
            totals[counts > 0] = np.add.reduceat(values, indptr[:-1][counts > 0] - indptr[0])
            values *= np.repeat(rates, counts)
        bad = (np.abs(totals - 1) > SIX_DIGITS) & (rates > 0)
        if bad.any():
            i = bad.argmax()
            cause = f"the probabilities of state {first + i} sum to {totals[i]:.12g}"
            raise inconsistent(name, cause)


def _add_reward(contents: Contents, name: str, parts: dict[str, Any]) -> None:
    if "states" in parts:
        contents.rewards[name] = parts["states"]
    if "branches" in parts:
        paid = parts["branches"].astype(np.float64, copy=False)
        if "choices" in parts:
            with np.errstate(all="ignore"):
                paid += np.repeat(parts["choices"], np.diff(contents.matrix.indptr))
        contents.transition_rewards[name] = reward_matrix(contents.matrix, paid)
    elif "choices" in parts:
        contents.transition_rewards[name] = parts["choices"]


def write(export: Export, path: Path, batch: Batch) -> None:
    export.lose_state_names()
    with archives.create(batch, path) as file:
        archives.write_tar(file, _members(export))


def _members(export: Export) -> Iterator[tuple[str, Any]]:
    chain, jumps, labels = export.chain, export.jumps, export.labels()
    initial = labels.pop(INIT)
    index = _index(export, labels, int(np.count_nonzero(initial)))
    if chain.variables:
        description, records = umb_valuations.pack(chain.variables)
        index["valuations"] = {"states": description}
    yield names.INDEX, json.dumps(index, indent=1).encode()
    yield names.INITIAL, _bitset(initial)
    yield names.INDPTR, jumps.indptr.astype("<u8")
    yield names.TARGETS, jumps.indices.astype("<u8")
    if chain.kind == "ctmc":
        probabilities = jumps.data / export.totals[export.sources]
        if probabilities.min() < np.finfo(float).tiny:
            export.lose("rates below 1e-308 of their state's exit rate")
        yield names.PROBABILITIES, _doubles(probabilities)
        yield names.EXIT_RATES, _doubles(export.totals)
    else:
        yield names.PROBABILITIES, _doubles(jumps.data)
    for name, mask in labels.items():
        yield names.annotation_member("aps", _identifier(name), "states"), _bitset(mask)
    for name in export.reward_names:
        for part in _reward_parts(export, name):
            values = chain.rewards[name] if part == "states" else export.paid(name)
            yield names.annotation_member("rewards", _identifier(name), part), _doubles(values)
    if chain.variables:
        yield names.VALUATIONS, records


def _index(export: Export, labels: dict[str, Mask], n_initial: int) -> dict[str, Any]:
    system = {
        "time": names.TIMES[export.chain.kind],
        "#players": 0,
        "#states": export.n,
        "#initial-states": n_initial,
        "#choices": export.n,
        "#choice-actions": 0,
        "#branches": export.jumps.nnz,
        "#branch-actions": 0,
        "#observations": 0,
        "branch-probability-type": _DOUBLE,
    }
    if export.chain.kind == "ctmc":
        system["exit-rate-type"] = _DOUBLE

    def annotation(name: str, parts: list[str], kind: dict[str, Any]) -> tuple[str, Any]:
        return _identifier(name), {"alias": name, "applies-to": parts, "type": kind}

    aps = dict(annotation(name, ["states"], _BOOL) for name in labels)
    rewards = dict(annotation(r, _reward_parts(export, r), _DOUBLE) for r in export.reward_names)
    annotations = {key: group for key, group in (("aps", aps), ("rewards", rewards)) if group}
    return {
        "format-version": names.VERSION,
        "format-revision": 0,
        "file-data": {"tool": "sparsemc", "tool-version": __version__},
        "transition-system": system,
        **({"annotations": annotations} if annotations else {}),
    }


def _reward_parts(export: Export, name: str) -> list[str]:
    """PRISM takes a chain's transition rewards from the branches only."""
    chain = export.chain
    return ["states"] * (name in chain.rewards) + ["branches"] * (name in chain.jump_rewards)


def _identifier(name: str) -> str:
    """A name for the annotation's folder, short enough for a plain tar header."""
    if re.fullmatch("[0-9a-z_-]{1,50}", name):
        return name
    return hashlib.sha256(name.encode()).hexdigest()[:32]


def _doubles(values: Vector) -> Vector:
    return np.ascontiguousarray(values, "<f8")


def _bitset(mask: Mask) -> Any:
    packed = np.packbits(mask, bitorder="little")
    return np.pad(packed, (0, -packed.size % 8))
