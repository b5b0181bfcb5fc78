"""Make a chain of a file's contents: settle its kind and its row sums, or say what is unclear."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemc.core import validation
from sparsemc.core.chain import Chain, chain_of, described
from sparsemc.core.parts import ChainParts
from sparsemc.core.validation import Split
from sparsemc.errors import ModelError, warn
from sparsemc.formats.contents import AS_CTMC, AS_DTMC, NORMALIZE, TRANSPOSE, Contents, Options
from sparsemc.numerics.arrays import Vector

#: Rows written with ten digits, as stormpy does, miss by less. They are mended without a word.
TEN_DIGITS = 1e-9
#: Rows written with six digits, as older tools do, miss by less. They are mended with a warning.
SIX_DIGITS = 1e-5
#: Rows that miss by less look like probabilities that were rounded for print.
_TWO_DIGITS = 0.03

_MATRIX = "the matrix"


def check_kind(kind: object) -> str | None:
    """``kind`` as "ctmc", "dtmc" or ``None``."""
    if kind is None:
        return None
    if not isinstance(kind, str) or kind.lower() not in ("ctmc", "dtmc"):
        raise ModelError(f"kind is {kind!r}. Give {AS_CTMC} or {AS_DTMC}.")
    return kind.lower()


def to_chain(contents: Contents, options: Options) -> Chain:
    """The chain of ``contents``. Every error starts with the name of the source."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # Such rows fail the checks.
            return _chain(contents, replace(options, kind=check_kind(options.kind)))
    except ModelError as error:
        raise ModelError(f"{contents.name}: {error}") from None


def check_stated(kind: str | None, options: Options, *, oriented: bool) -> None:
    """Refuse options that contradict what a source says of itself."""
    if kind and options.kind and kind != options.kind:
        raise ModelError(
            f"It holds a {kind.upper()}, not a {options.kind.upper()}. Leave out kind= (--kind)."
        )
    if oriented and options.transpose:
        raise ModelError(f"It says which states are the sources. Leave out {TRANSPOSE}.")


def _chain(contents: Contents, options: Options) -> Chain:
    check_stated(contents.kind, options, oriented=contents.layout == "model")
    matrix = contents.matrix.T if options.transpose else contents.matrix
    parts = validation.split(matrix, _MATRIX, contents.states)
    contents.matrix = matrix = None  # The parts are a copy, and a large file needs the room.
    kind = contents.kind or options.kind or _infer_kind(contents, parts, options)
    loops = parts.diagonal
    if kind == "dtmc":
        parts = _stochastic(contents, parts, options)
        loops = parts.diagonal
    elif _is_generator(parts):
        _check_rows(contents, parts, options)
        loops = np.zeros(parts.rates.n)
    done = ["transposed"] * bool(options.transpose) + ["normalized"] * bool(options.normalize)
    reading = ", ".join([*contents.reading, *done]) if contents.reading else ""
    states = None if contents.states is None else tuple(contents.states)
    bare = ChainParts(kind, parts.rates, loops, states=states, reading=reading)
    initial = contents.initial if options.initial is None else options.initial
    named = contents.labels, contents.rewards, contents.transition_rewards, contents.variables
    return chain_of(described(bare, initial, *named))


def _is_generator(parts: Split) -> bool:
    return bool(parts.diagonal.min() < 0)


def _misses(parts: Split, *, columns: bool = False) -> Vector:
    """By what share each row or column misses its sum: 0 in a generator, else 1.

    One without entries is an absorbing state, and misses nothing.
    """
    moves = np.ones(parts.rates.n) @ parts.rates.matrix if columns else parts.rates.exit
    total = moves + parts.diagonal
    if _is_generator(parts):
        size = np.maximum(moves, np.abs(parts.diagonal))
        return np.abs(total) / np.where(size > 0, size, 1.0)
    return np.where(total == 0, 0.0, np.abs(total - 1))


def _columns_fit(contents: Contents, parts: Split, within: float) -> bool:
    return contents.layout != "model" and bool(_misses(parts, columns=True).max() <= within)


def _row_sum(contents: Contents, parts: Split, i: int) -> str:
    total = parts.rates.exit[i] + parts.diagonal[i]
    return f"Row {validation.row_name(i, contents.states)} sums to {total:.12g}"


def _transposing(options: Options) -> str:
    return f"{'leave out' if options.transpose else 'pass'} {TRANSPOSE}"


def _infer_kind(contents: Contents, parts: Split, options: Options) -> str:
    totals = parts.rates.exit + parts.diagonal
    if _is_generator(parts):
        return "ctmc"
    if contents.likely_kind or options.normalize:
        return contents.likely_kind or "dtmc"
    if not totals.any():
        return "ctmc"
    misses = _misses(parts)
    if misses.max() <= SIX_DIGITS:
        if contents.layout != "matrix" or not totals.all():
            warn(
                f"{contents.name} does not say whether it holds probabilities or rates. Its rows "
                f"sum to 1, so it was read as a DTMC. Settle this with {AS_DTMC} or {AS_CTMC}."
            )
        return "dtmc"
    largest = max(parts.rates.rows.data.max(initial=0), parts.diagonal.max())
    if contents.layout == "model" and not looks_like_probabilities(largest, totals):
        return "ctmc"
    raise ModelError(
        f"{_row_sum(contents, parts, int(misses.argmax()))}, and nothing says whether this is a "
        f"DTMC or a CTMC. {_remedy(contents, parts, options)} If these are rates, pass {AS_CTMC}."
    )


def looks_like_probabilities(largest: float, totals: Vector) -> bool:
    """Whether a matrix with this largest entry and these row sums may be a DTMC gone wrong."""
    misses = np.abs(totals[totals > 0] - 1)
    mostly_one = 2 * np.count_nonzero(misses <= SIX_DIGITS) >= misses.size
    return bool(misses.max() <= _TWO_DIGITS or (mostly_one and largest <= 1))


def _remedy(contents: Contents, parts: Split, options: Options) -> str:
    """What to do about rows that miss their sum."""
    worst = _misses(parts).max()
    if _columns_fit(contents, parts, min(worst / 2, _TWO_DIGITS)):
        return f"The columns have the right sums: if they are the sources, {_transposing(options)}."
    if _is_generator(parts):
        return f"Correct the row, or pass {NORMALIZE} to set the diagonal from the rates."
    entries = "rounded probabilities" if worst <= _TWO_DIGITS else "counts or weights"
    return f"If the entries are {entries}, pass {NORMALIZE} to divide each row by its sum."


def _check_rows(contents: Contents, parts: Split, options: Options) -> Vector:
    """Require rows that have their sum, or may be made to. Return what each misses."""
    misses = _misses(parts)
    worst, wanted = int(misses.argmax()), int(not _is_generator(parts))
    found = f"{_row_sum(contents, parts, worst)}, not to {wanted}"
    if misses[worst] <= SIX_DIGITS:
        _check_orientation(contents, parts, options)
        if misses[worst] > max(TEN_DIGITS, parts.tolerance(0)) and not options.normalize:
            warn(
                f"{contents.name}: {found}. That was taken for rounding, and the rows were "
                f"mended. Pass {NORMALIZE} to confirm it."
            )
    elif not options.normalize:
        rates = f" If these are rates, pass {AS_CTMC}." if wanted and not contents.kind else ""
        raise ModelError(f"{found}. {_remedy(contents, parts, options)}{rates}")
    elif contents.layout == "matrix" and _columns_fit(contents, parts, SIX_DIGITS):
        warn(
            f"{contents.name}: the rows were normalized, though the columns sum to {wanted} "
            f"already. If the columns are the sources, {_transposing(options)}."
        )
    return misses


def _check_orientation(contents: Contents, parts: Split, options: Options) -> None:
    """Warn where the transpose is another chain, and as valid."""
    if contents.layout != "matrix" or options.kind or options.transpose:
        return
    moves = parts.rates.matrix
    if _columns_fit(contents, parts, SIX_DIGITS) and (moves != moves.T).nnz:
        warn(
            f"{contents.name} has the sums of a chain in both its rows and its columns. The rows "
            f"were taken as the sources. Confirm that with kind= (--kind), or pass {TRANSPOSE}."
        )


def _stochastic(contents: Contents, parts: Split, options: Options) -> Split:
    """The parts with each row summing to 1. An empty row becomes an absorbing state."""
    if _is_generator(parts):
        i = int(parts.diagonal.argmin())
        raise ModelError(
            f"Row {validation.row_name(i, contents.states)} has {parts.diagonal[i]:g} on the "
            f"diagonal, which is no probability. If this is a generator, pass {AS_CTMC}."
        )
    off = _check_rows(contents, parts, options) > parts.tolerance(0) / 2
    totals = parts.rates.exit + parts.diagonal
    parts.diagonal[totals == 0] = 1.0
    if off.any():
        matrix = sp.csr_array(parts.rates.matrix + sp.diags_array(parts.diagonal, format="csr"))
        matrix.data /= np.repeat(np.where(off, totals, 1.0), np.diff(matrix.indptr))
        parts = replace(validation.split(matrix, _MATRIX, contents.states), epsilon=parts.epsilon)
    return validation.stochastic(parts, _MATRIX, contents.states)
