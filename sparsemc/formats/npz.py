"""SciPy's ``.npz`` sparse matrices, and whole chains stored beside one.

A file that sparsemc writes loads in ``scipy.sparse.load_npz`` as ``Q`` or ``P``. Its further
members hold the rest of the chain. Version 1 has:

``sparsemc``
    UTF-8 JSON: ``version``, ``kind``, ``initial`` (an index or null), ``states`` (null, or names
    with lists for tuples) and the lists of names ``labels``, ``rewards``, ``transition_rewards``
    and ``variables``.
``labels_K``, ``rewards_K``, ``variables_K``
    The vector of the K-th name.
``transition_rewards_K``
    A vector by source state, or else the CSR arrays ``..._data``, ``..._indices``, ``..._indptr``.
``initial``, ``loops``
    An initial law, and the rates of a CTMC's self-loops, where there are any.
"""

from __future__ import annotations

import io
import json
import math
import os
import re
import tokenize
import zipfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from sparsemc.core.selection import Index
from sparsemc.core.validation import as_csr
from sparsemc.errors import ModelError
from sparsemc.formats.contents import Contents, Options, check_size
from sparsemc.formats.export import Export
from sparsemc.formats.io import archives
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.io.documents import Document
from sparsemc.formats.io.text import quoted

VERSION = 1
_DESCRIPTION = "sparsemc"
_VECTORS = ("labels", "rewards", "variables")
_CSR = ("data", "indices", "indptr")
#: NumPy's own limit on the header of an array.
_LONGEST_HEADER = 10_000
#: What a header is made of. Python's parser warns of other text, and a warning cannot be
#: silenced for one thread alone.
_LITERALS = re.compile(
    rb"""(?: [][(){}:,\s] | \d+L?\b | True | False
           | '(?:[^'\\]|\\[\\'nrtxuU])*' | "(?:[^"\\]|\\[\\nrtxuU])*" )*+""",
    re.VERBOSE,
)
#: What zipfile, NumPy and SciPy raise for a malformed archive, array header or matrix.
_MALFORMED = (
    zipfile.BadZipFile,
    tokenize.TokenError,
    ValueError,
    TypeError,
    IndexError,
    SyntaxError,
    RuntimeError,
    ArithmeticError,
)


class _Arrays(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise ValueError(f"it has no array {key!r}; save a matrix with scipy.sparse.save_npz")


def read(path: Path, options: Options) -> Contents:
    try:
        arrays = _read_arrays(path)
        if _DESCRIPTION in arrays:
            return _whole_chain(str(path), arrays)
        return Contents(str(path), _matrix(str(path), arrays), layout="matrix")
    except ModelError:
        raise
    except _MALFORMED as error:
        raise archives.damaged(path, error) from None


def read_npy(path: Path, options: Options) -> Contents:
    """A bare matrix from ``numpy.save``, which is what an archive's members are."""
    data = archives.read_bytes(path)
    try:
        matrix = _read_array(io.BytesIO(data), path.name, len(data))
    except _MALFORMED as error:
        raise archives.damaged(path, error) from None
    return Contents(str(path), matrix, "matrix", reading=["a matrix of numbers"])


def _read_arrays(path: Path) -> _Arrays:
    _refuse_compression(path)
    with archives.open_file(path) as file, zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        archives.check_zip(path, file.seek(0, os.SEEK_END), members)
        arrays = _Arrays()
        for member in members:
            # zipfile inflates the other methods without a limit, and NumPy never writes them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{quoted(member.filename)} has an unusual compression")
            name, size = member.filename, member.file_size
            with archive.open(member) as stream:
                arrays[name.removesuffix(".npy")] = _read_array(stream, name, size)
    return arrays


def _refuse_compression(path: Path) -> None:
    if suffix := archives.split_compression(path.name)[1]:
        raise ModelError(f"{path}: an .npz file is an archive already. Use it without {suffix}.")


def _read_array(stream: Any, name: str, size: int) -> Any:
    """One array, whose header is believed only as far as the stream's ``size`` bears it out."""
    old = npy.read_magic(stream) == (1, 0)
    length = int.from_bytes(stream.read(2 if old else 4), "little")
    if length > _LONGEST_HEADER or not _LITERALS.fullmatch(stream.read(length)):
        raise ValueError(f"{quoted(name)} has a malformed header")
    stream.seek(npy.MAGIC_LEN)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ValueError(f"{quoted(name)} holds pickled objects, which are never read")
    if math.prod(shape) * dtype.itemsize != size - stream.tell() or not dtype.itemsize:
        raise ValueError(f"{quoted(name)} claims the shape {shape} and does not hold it")
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _matrix(name: str, arrays: _Arrays) -> Any:
    if len(arrays) == 1 and (dense := next(iter(arrays.values()))).ndim == 2:
        check_size(name, max(dense.shape), dense.size)
        return dense
    layout = arrays["format"].astype(str).item()
    shape, data = tuple(_integers(arrays, "shape").tolist()), arrays["data"]
    check_size(name, max(shape), data.size + arrays.get("indptr", np.empty(0)).size)
    if layout in ("csr", "csc", "bsr"):
        parts = data, _integers(arrays, "indices"), _integers(arrays, "indptr")
        matrix = getattr(sp, f"{layout}_array")(parts, shape=shape)
        matrix.check_format(full_check=True)
        return matrix
    if layout == "coo":
        if "coords" in arrays:
            return sp.coo_array((data, tuple(_integers(arrays, "coords"))), shape=shape)
        return sp.coo_array((data, (_integers(arrays, "row"), _integers(arrays, "col"))), shape)
    if layout == "dia":
        offsets = _integers(arrays, "offsets").clip(-max(shape), max(shape))
        return sp.dia_array((data, offsets), shape=shape)
    raise ValueError(f"{quoted(layout)} is no sparse format")


def _integers(arrays: _Arrays, key: str) -> Any:
    if arrays[key].dtype.kind not in "iu":
        raise ValueError(f"the array {key!r} does not hold integers")
    return arrays[key]


def _whole_chain(name: str, arrays: _Arrays) -> Contents:
    document = Document.parse(arrays[_DESCRIPTION].tobytes(), f"{name}, {_DESCRIPTION}.npy")
    version, kind = document.get("version", int), document.fields.get("kind")
    if version > VERSION:
        raise ModelError(
            f"{name} is of version {version}, from a newer sparsemc, and this one reads up to "
            f"version {VERSION}. Upgrade sparsemc."
        )
    if kind not in ("ctmc", "dtmc"):
        raise document.error(f"the kind is {quoted(str(kind))}")
    matrix = as_csr(_matrix(name, arrays), name)[0]
    if "loops" in arrays:  # Rates with their self-loops, in place of the generator.
        matrix = matrix - sp.diags_array(matrix.diagonal()) + sp.diags_array(arrays["loops"])
    contents = Contents(name, matrix, kind=kind)
    start = document.get("initial", int, None)
    contents.initial = arrays.get("initial", None if start is None else Index(start))
    if (states := document.get("states", list, None)) is not None:
        contents.states = list(map(_from_json, states))
    for group in _VECTORS:
        for k, key in enumerate(document.strings(group)):
            getattr(contents, group)[key] = arrays[f"{group}_{k}"]
    for k, key in enumerate(document.strings("transition_rewards")):
        paid = arrays.get(member := f"transition_rewards_{k}")
        if paid is None:
            paid = sp.csr_array(tuple(arrays[f"{member}_{part}"] for part in _CSR), matrix.shape)
        contents.transition_rewards[key] = paid
    return contents


def _from_json(name: Any) -> Hashable:
    return tuple(map(_from_json, name)) if isinstance(name, list) else name


def write(export: Export, path: Path, batch: Batch) -> None:
    _refuse_compression(path)
    chain, matrix = export.chain, export.chain.matrix()
    arrays = {part: getattr(matrix, part) for part in _CSR}
    arrays |= {"format": b"csr", "shape": matrix.shape, "_is_array": True}
    if chain.kind == "ctmc" and chain.loops.any():
        arrays["loops"] = chain.loops
    if isinstance(chain.start, np.ndarray):
        arrays["initial"] = chain.start
    for group in _VECTORS:
        arrays |= {f"{group}_{k}": v for k, v in enumerate(getattr(chain, group).values())}
    for k, name in enumerate(chain.jump_rewards):
        paid, member = chain.jump_rewards.raw(name), f"transition_rewards_{k}"
        if sp.issparse(paid):
            arrays |= {f"{member}_{part}": getattr(paid, part) for part in _CSR}
        else:
            arrays[member] = paid
    arrays[_DESCRIPTION] = np.frombuffer(_description(export).encode(), np.uint8)
    with batch.open(path) as file:
        np.savez(file, **arrays)


def _description(export: Export) -> str:
    chain, strange = export.chain, set()

    def plain(name: object) -> object:
        if isinstance(name, np.generic) and name.dtype.kind in "biuf":
            return name.item()
        strange.add(type(name).__name__)
        return str(name)

    description = {
        "version": VERSION,
        "kind": chain.kind,
        "initial": None if isinstance(chain.start, np.ndarray) else chain.start,
        "states": None if chain.states is None else list(chain.states),
        "transition_rewards": list(chain.jump_rewards),
        **{group: list(getattr(chain, group)) for group in _VECTORS},
    }
    text = json.dumps(description, default=plain)
    if strange:
        export.lose("state names of these types, which are written as text", sorted(strange))
        if len(set(map(_from_json, json.loads(text)["states"]))) < export.n:
            raise ModelError("Two state names are the same as text. Use strings or tuples.")
    return text
