"""The lines that the explicit formats of PRISM and Storm have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rows import entry_rows
from sparsemc.errors import ModelError, warn
from sparsemc.formats.contents import blank_labels, reward_matrix
from sparsemc.formats.export import Export
from sparsemc.formats.io import lines
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import Block, Text
from sparsemc.numerics.arrays import Indices, Mask, Vector

#: The words of a block that are the sources, the targets and the values of its transitions.
Splitter = Callable[[Block], Sequence[Indices]]

_ONE_LINE_EACH = (
    "Give each transition a reward line, in the same order and with 0 where it pays nothing, or "
    "export the chain as UMB."
)


def read_labels(text: Text, n: int, names: dict[str, str], separators: bytes) -> dict[str, Mask]:
    """Lines of a state and then its labels. ``names`` gives the label that each word stands for."""
    labels = blank_labels(text.name, n, names.values())

    def parse(block: Block) -> None:
        words, line_of = block.later_words()
        states = block.indices(block.first, n)[line_of]
        spelled, codes = block.strings(block.starts[words], block.ends[words])
        for code, word in enumerate(spelled):
            if word.decode() not in names:
                at = words[np.argmax(codes == code)]
                raise block.error(at, f"the label {quoted(word)} is not declared. Add it above.")
            labels[names[word.decode()]][states[codes == code]] = True

    text.scan(parse, separators=separators)
    return labels


def read_state_rewards(text: Text, n: int) -> tuple[Vector, int]:
    """Lines ``state reward``, as a vector, and how many they are."""

    def parse(block: Block) -> tuple[Any, ...]:
        states, values = block.table("state reward")
        return block.indices(states, n), block.numbers(values), block.positions(states)

    states, values, places = text.columns(parse)
    require_once(text, states, places)
    rewards = np.zeros(n)
    rewards[states] = values
    return rewards, states.size


def require_once(text: Text, states: Indices, places: Indices) -> None:
    """Refuse a state that has two lines."""
    if (states[1:] <= states[:-1]).any():
        order = np.argsort(states, kind="stable")
        repeats = order[1:][np.diff(states[order]) == 0]
        if repeats.size:
            k = repeats.min()
            raise text.error(f"state {states[k]} is listed twice. Keep one line.", places[k])


def read_transition_rewards(
    text: Text, matrix: sp.csr_array, split: Splitter, separators: bytes = b""
) -> tuple[sp.csr_array, int]:
    """The rewards that ``split`` finds in the lines, as a matrix, and how many they are.

    Where ``matrix`` lists a pair several times, each has its own reward, or one pays for them all.
    """
    n = matrix.shape[0]

    def parse(block: Block) -> tuple[Any, ...]:
        sources, targets, values = split(block)
        pairs = block.indices(sources, n).astype(np.int64) * n + block.indices(targets, n)
        return pairs, block.numbers(values), block.positions(sources)

    pairs, values, places = text.columns(parse, separators=separators)
    by_pair = np.argsort(pairs, kind="stable")
    rewarded, first, given = np.unique(pairs[by_pair], return_index=True, return_counts=True)
    listed = entry_rows(matrix).astype(np.int64) * n + matrix.indices
    order = np.argsort(listed, kind="stable")
    start, end = (np.searchsorted(listed[order], rewarded, side) for side in ("left", "right"))
    count = end - start

    def mismatch(pairs: Mask, consequence: str) -> ModelError:
        k = pairs.argmax()
        return text.error(
            f"the jump {rewarded[k] // n} to {rewarded[k] % n} has {given[k]} reward "
            f"line{'s' * int(given[k] > 1)} and {count[k]} transition lines{consequence}",
            places[by_pair[first[k]]],
        )

    if (surplus := given > count).any():
        raise mismatch(surplus, ". Check that the two files are of one chain.")
    if (unclear := (given > 1) & (given < count)).any():
        raise mismatch(unclear, f", and nothing says which actions pay. {_ONE_LINE_EACH}")
    if (shared := (given < count) & (values[by_pair[first]] != 0)).any():
        others = np.count_nonzero(shared) - 1
        also = f", and so for {others:,} more jumps" if others else ""
        cause = ", which is ambiguous: PRISM lists no reward for an action that pays 0. "
        warn(str(mismatch(shared, f"{cause}All were taken to pay it{also}. {_ONE_LINE_EACH}")))
    pair = np.repeat(np.arange(count.size), count)
    repeat = np.arange(pair.size) - (np.cumsum(count) - count)[pair]
    paid = np.zeros(listed.size)
    paid[order[start[pair] + repeat]] = values[by_pair[first[pair] + repeat * (given[pair] > 1)]]
    return reward_matrix(matrix, paid), pairs.size


def write_transitions(file: BinaryIO, export: Export) -> None:
    lines.write_table(file, export.sources, " ", export.jumps.indices, " ", export.jumps.data)


def write_labels(file: BinaryIO, labels: dict[str, Mask], mark: str) -> None:
    """A line for each state that has a label: its number, ``mark`` and the keys of ``labels``."""
    states = np.flatnonzero(np.logical_or.reduce(list(labels.values())))
    for block in lines.blocks(states.size):
        words = (lines.where(mask[states[block]], f" {word}") for word, mask in labels.items())
        lines.write_table(file, states[block], mark, *words)


def reward_columns(export: Export, name: str, *, jumps: bool) -> list[Any]:
    """The columns of a reward file, which lists what is not zero."""
    values = export.paid(name) if jumps else export.chain.rewards[name]
    kept = np.flatnonzero(values)
    if jumps:
        return [export.sources[kept], " ", export.jumps.indices[kept], " ", values[kept]]
    return [kept, " ", values[kept]]
