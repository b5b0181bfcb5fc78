"""Write DRN, which ``drn`` describes."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsemc.formats.export import Export
from sparsemc.formats.io import archives, lines
from sparsemc.formats.io.atomic import Batch
from sparsemc.numerics.arrays import Vector


def write(export: Export, path: Path, batch: Batch) -> None:
    """Storm takes a compressed file only as a tar archive of one member."""
    export.lose_state_names()
    plain, compression = archives.split_compression(path.name)
    with archives.create(batch, path) as file:
        if compression:
            _write(export, content := io.BytesIO())
            archives.write_tar(file, iter([(plain, content.getbuffer())]))
        else:
            _write(export, file)


def _write(export: Export, file: BinaryIO) -> None:
    rewards = export.spelled("reward", export.reward_names, r"\s|^[@/]")
    file.write(
        f"@type: {export.chain.kind.upper()}\n@value_type: double\n@parameters\n\n"
        f"@reward_models\n{''.join(f'{name} ' for name in rewards.values())}\n"
        f"@nr_states\n{export.n}\n@nr_choices\n{export.n}\n@model\n".encode()
    )
    heads, jumps = _head_columns(export), export.jumps
    for block in lines.blocks(jumps.nnz):
        first, last = np.searchsorted(jumps.indptr, [block.start, block.stop])
        rows = lines.cells("\t\t", jumps.indices[block], " : ", jumps.data[block], "\n")
        if last > first:
            above = lines.cells(*(_cut(column, slice(first, last)) for column in heads))
            rows = lines.interleave(rows, above, jumps.indptr[first:last] - block.start)
        file.write(lines.to_bytes(rows))


def _cut(column: Any, states: slice) -> Any:
    """A column for some states. A tuple is a mask, with its text where it holds and where not."""
    if isinstance(column, tuple):
        return lines.where(column[0][states], *column[1:])
    return column if isinstance(column, str) else column[states]


def _head_columns(export: Export) -> list[Any]:
    """The columns of the lines above a state's transitions."""
    chain, labels, names = export.chain, export.labels(), export.reward_names
    export.lose("labels without states", (name for name, mask in labels.items() if not mask.any()))
    columns: list[Any] = ["state ", np.arange(export.n)]
    if chain.kind == "ctmc":
        columns += [" !", export.totals]
    columns += _bracket([chain.rewards.get(name, np.zeros(export.n)) for name in names])
    for name, word in export.spelled("label", labels, '"').items():
        plain = word.isascii() and word.isidentifier()
        columns.append((labels[name], f" {word}" if plain else f' "{word}"'))
    if chain.variables:
        columns += ["\n//[", *_valuation(export), "]"]
    return [*columns, "\n\taction 0", *_bracket([_mean_paid(export, name) for name in names]), "\n"]


def _bracket(columns: list[Vector]) -> list[Any]:
    return [" [", *lines.between(", ", columns), "]"] if columns else []


def _valuation(export: Export) -> list[Any]:
    columns: list[Any] = []
    for name, word in export.spelled("variable", export.chain.variables, r"[\s&=!]|^$").items():
        values = export.chain.variables[name]
        shown = [(values, word, f"!{word}")] if values.dtype == bool else [f"{word}=", values]
        columns += ["\t& ", *shown]
    return columns[1:]


def _mean_paid(export: Export, name: str) -> Vector:
    """What a jump out of each state pays. DRN has one number for all of them."""
    if name not in export.chain._jump_rewards:
        return np.zeros(export.n)
    paid, starts = export.paid(name), export.jumps.indptr[:-1]
    alike = np.minimum.reduceat(paid, starts) == np.maximum.reduceat(paid, starts)
    if not alike.all():
        export.lose(f"what each jump pays of {name!r} (a state's mean keeps all expectations)")
    shares = export.jumps.data / export.totals[export.sources]
    return np.where(alike, paid[starts], np.add.reduceat(shares * paid, starts))
