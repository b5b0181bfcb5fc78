"""Bare matrices in NumPy's ``.npy`` files and MATLAB's ``.mat`` files."""

from __future__ import annotations

import io
import math
import zipfile
from pathlib import Path

import scipy.io

from sparsemc.core.errors import ModelError, suggest
from sparsemc.io import archives, npz
from sparsemc.io.contents import Contents, Options, check_size, require_room

#: MATLAB's classes that hold no numbers.
_NOT_NUMERIC = ("cell", "struct", "object", "char", "function", "opaque", "unknown")
_SAVE = "In MATLAB or Octave, write it with: save -v7 FILE.mat P"


def read_npy(path: Path, options: Options) -> Contents:
    data = archives.read_bytes(path)
    member = zipfile.ZipInfo(path.name)
    member.file_size = len(data)
    try:
        matrix = npz._read_array(io.BytesIO(data), member)
    except npz._MALFORMED as error:
        raise archives.damaged(path, error) from None
    return Contents(str(path), matrix, "matrix", reading=["a matrix of numbers"])


def read_mat(path: Path, options: Options) -> Contents:
    """The variable that ``options.sheet`` names, or else the only square matrix."""
    file = io.BytesIO(archives.read_bytes(path))
    try:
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
