"""What can be done with an answer that is spread over the ranks: sum it, gather it or write it."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.answers.axes import axes_of
from sparsemc.core.result import Result, revised
from sparsemc.distributed import faults
from sparsemc.distributed.chain import Chain, require_shared
from sparsemc.distributed.world import world
from sparsemc.errors import ModelError
from sparsemc.formats.files import as_path
from sparsemc.formats.io.atomic import atomic_write
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.queries import marginals

#: The entries of one message to rank 0, which is all that it holds of another's while writing.
_PIECE = 2**20


def is_spread(result: object) -> bool:
    return isinstance(result, Result) and isinstance(result.states, range)


def marginal(chain: Chain, law: Result, *by: Any) -> Result:
    """Sum a distribution that is spread over the ranks, as ``sparsemc.marginal`` does.

    Parameters
    ----------
    chain : Chain
        The chain whose states the law is on.
    law : Result
        What ``transient`` or ``stationary`` gave for it.
    *by : str, array_like or callable
        Variables, labels, expressions, or vectors on the states ``chain.owned``.

    Returns
    -------
    Result
        The law of those functions, the same on every rank.
    """
    with faults.together():
        require_shared(chain)
        if not by:
            raise ModelError("marginal has nothing to sum by. Name a variable, after the law.")
        with faults.alone():
            if not (is_spread(law) and axes_of(law).law and law.states == chain.owned):
                raise ModelError(
                    "law is no distribution on this chain. Give what transient or stationary "
                    "returned for it."
                )
            columns = [marginals.column_of(chain._parts, chain._vector(f)) for f in by]
        own, sums = marginals.sums_by(columns, law.value) if chain.owned else ((), law.value)
        names = tuple(sorted(set(world().total(own))))
        places = {name: at for at, name in enumerate(names)}
        placed = np.zeros((*sums.shape[:-1], len(names)))
        placed[..., [places[name] for name in own]] = sums
        rounding = marginals.sum_rounding(chain.n_states) + world().size * UNIT_ROUNDOFF
        return marginals.summed(law, by, names, world().total(placed), rounding)


def gather(result: Result) -> Result | None:
    """Collect an answer's vectors on rank 0.

    Parameters
    ----------
    result : Result
        What a question returned on this rank.

    Returns
    -------
    Result or None
        The whole answer on rank 0, and ``None`` on the others.
    """
    with faults.together():
        _require_result(result)
        if is_spread(result):
            error = result.error if axes_of(result).law else _gathered(result.error)
            value = _gathered(result.value)
            result = revised(result, value=value, error=error, states=None, variables={})
    return result if world().rank == 0 else None


def write(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the value of an answer as a ``.npy`` file, without ever holding a vector whole.

    Rank 0 writes, so the ranks need share no file system. The file appears when it is complete.

    Parameters
    ----------
    result : Result
        What a question returned on this rank.
    path : str or path-like
        The file, with the suffix ``.npy``.
    """
    with faults.together():
        _require_result(result)
        if (path := as_path(path)).suffix.lower() != ".npy":
            raise ModelError(f"{path} is to hold an array. Give it the suffix .npy.")
        value, shape = np.asarray(result.value, np.float64), whole_shape(result)
        pieces = _pieces(value) if is_spread(result) else iter([value.ravel()])
        if world().rank:
            _drain(pieces)
            return
        try:
            with unwinding(), atomic_write(path) as file:
                header = {"descr": value.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                for piece in pieces:
                    file.write(piece.data)
        except ModelError:
            _drain(pieces)  # The others are still sending.
            raise


def whole_shape(result: Result) -> tuple[int, ...]:
    shape = np.shape(result.value)
    return (*shape[:-1], int(world().total(shape[-1]))) if is_spread(result) else shape


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """When a rank dies, the launcher ends the others by SIGTERM. Let that remove a partial file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)


def _require_result(result: object) -> None:
    if not isinstance(result, Result):
        raise ModelError(f"result is a {type(result).__name__}. Give what a question returned.")


def _gathered(part: Any) -> Any:
    ranks = world()
    shape = (*part.shape[:-1], ranks.total(part.shape[-1])) if part.ndim else ()
    with faults.alone():
        size = 0 if ranks.rank else int(np.prod(shape))
        memory.require(8 * size, "Gathering the answer", "Write it, or ask for a marginal.")
    whole, at = np.empty(size), 0
    for piece in _pieces(part):
        whole[at : at + piece.size] = piece
        at += piece.size
    return part if ranks.rank else whole.reshape(shape)


def _pieces(part: Any) -> Iterator[Vector]:
    """On rank 0, the entries of the whole array in C order. The others send, and yield none."""
    ranks = world()
    counts = ranks.comm.allgather(part.shape[-1])
    for row in np.atleast_2d(part):
        for rank, count in enumerate(counts):
            for first in range(0, count if ranks.rank in (0, rank) else 0, _PIECE):
                if rank != ranks.rank:
                    piece = np.empty(min(_PIECE, count - first))
                    faults.wait(ranks.comm.Irecv(piece, rank))
                    yield piece
                elif rank:
                    ranks.comm.Send(np.ascontiguousarray(row[first : first + _PIECE]), 0)
                else:
                    yield np.ascontiguousarray(row[first : first + _PIECE])


def _drain(pieces: Iterator[Vector]) -> None:
    for _ in pieces:
        pass
