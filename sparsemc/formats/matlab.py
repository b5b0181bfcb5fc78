"""Bare matrices in MATLAB's ``.mat`` files."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import scipy.io

from sparsemc.errors import ModelError, suggest
from sparsemc.formats.contents import Contents, Options, check_size
from sparsemc.formats.io import archives
from sparsemc.formats.io.archives import require_room

#: MATLAB's classes that hold no numbers.
_NOT_NUMERIC = ("cell", "struct", "object", "char", "function", "opaque", "unknown")
#: Codes of MATLAB's version 5 format: types of elements, and classes and flags of variables.
_COMPRESSED, _PLAIN_TYPES = 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE, _NUMERIC, _LOGICAL, _COMPLEX = 5, range(5, 16), 0x200, 0x800
_HEADER = 128
_SAVE = "In MATLAB or Octave, write it with: save -v7 FILE.mat P"


def read(path: Path, options: Options) -> Contents:
    """The variable that ``options.sheet`` names, or else the only square matrix."""
    data = archives.read_bytes(path)
    file = io.BytesIO(data)
    try:
        if scipy.io.matlab.matfile_version(file)[0] == 1:
            _check_variables(path, data)
        variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        name = _choose(path, variables, options.sheet)
        shape, kind = variables[name]
        require_room(path, 8 * (max(shape) if kind == "sparse" else math.prod(shape)))
        file.seek(0)
        matrix = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
    except (ModelError, Warning):
        raise
    except NotImplementedError:
        raise ModelError(f"{path} is of MATLAB's version 7.3, which is not read. {_SAVE}") from None
    except Exception as error:  # SciPy raises many kinds for a malformed file.
        raise ModelError(f"{path} is damaged or no binary .mat file ({error}). {_SAVE}") from None
    check_size(str(path), max(shape), max(matrix.size, max(shape)))
    return Contents(
        f"{path}, variable {name!r}", matrix, "matrix", reading=[f"the matrix {name!r}"]
    )


def _check_variables(path: Path, data: bytes) -> None:
    """SciPy inflates without a limit, and crashes where a matrix has a part of an unknown type."""
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    limit = archives.inflation_limit(len(data))
    for kind, body in _elements(memoryview(data)[_HEADER:], order):
        if kind == _COMPRESSED:
            body = memoryview(zlib.decompressobj().decompress(body, limit + 1))
            archives.check_inflation(path, len(data), len(body))
            body = body[8:]
        (flags,) = struct.unpack_from(f"{order}I", body, 8)
        if flags & 0xFF in _NUMERIC or flags & _LOGICAL:
            types = [kind for kind, _ in _elements(body[16:], order)]
            # The shape, the name, a sparse matrix's two arrays of indices, and the values.
            needed = 3 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX)
            if flags & 0xFF not in _NUMERIC or len(types) < needed or set(types) - _PLAIN_TYPES:
                raise ValueError("a matrix is malformed")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element. Up to four bytes may be packed in with their tag."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:
            kind, size = kind & 0xFFFF, 0
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (-size % 8) * (kind != _COMPRESSED)


def _choose(path: Path, variables: dict[str, tuple[tuple[int, ...], str]], name: str | None) -> str:
    numeric = {key: shape for key, (shape, kind) in variables.items() if kind not in _NOT_NUMERIC}
    if name is not None:
        if name not in numeric:
            raise ModelError(f"{path} has no matrix named {name!r}. {suggest(name, numeric)}")
        return name
    square = [key for key, shape in numeric.items() if len(shape) == 2 and shape[0] == shape[1]]
    square = [key for key in square if numeric[key][0] > 1] or square
    if not square:
        raise ModelError(f"{path} has no square matrix among {list(variables)[:8]}. {_SAVE}")
    if len(square) > 1:
        raise ModelError(
            f"{path} has the square matrices {', '.join(map(repr, square[:8]))}. "
            "Name one with sheet= (--sheet)."
        )
    return square[0]
