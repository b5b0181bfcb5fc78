"""DRN, Storm's text format: a header, and then each state with its action and its transitions.

::

    state 0 !8 [1, 0] init "a label"
    //[x=0 & !up]
        action 0 [0, 3.875]
            1 : 5

``!8`` is a CTMC's exit rate, and the brackets hold a state's or an action's rewards.
"""

from __future__ import annotations

import contextlib
import io
import re
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.errors import ModelError, warn
from sparsemc.formats.contents import INIT, NORMALIZE, Contents, Options, blank_labels, check_size
from sparsemc.formats.export import Export
from sparsemc.formats.interpret import SIX_DIGITS
from sparsemc.formats.io import archives, lines
from sparsemc.formats.io.archives import require_room
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import Block, Text, joined, parse_number
from sparsemc.numerics.arrays import Indices, Mask, Vector

_OPEN, _CLOSE, _BANG, _SPACE = b"[]! "
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_VALUATION = re.compile(rb"//\s*\[(.*)\]")


class _Header(NamedTuple):
    kind: str
    n_states: int
    n_choices: int | None
    rewards: list[str]
    placeholders: dict[bytes, float]


class _Lines(NamedTuple):
    """What the lines of a block hold. Places are offsets in the file."""

    states: Indices
    state_places: Indices
    #: How many transitions of the block come before each state.
    row_starts: Indices
    #: NaN where a state gives none.
    exit_rates: Vector
    state_rewards: Vector
    action_places: Indices
    action_rewards: Vector
    targets: Indices
    values: Vector


def read(path: Path, options: Options) -> Contents:
    text = Text.of(path)
    header = _read_header(text)
    if header.rewards:  # Only the first state needs to spell them out.
        require_room(text.name, 16 * len(header.rewards) * min(header.n_states, len(text.data)))
    blocks = text.scan(partial(_parse, header), separators=b"[],:", comment=b"//")
    found = _joined([block[0] for block in blocks])
    n, owners = header.n_states, _check_order(text, header, found)
    check_size(text.name, n, n + found.values.size)
    indptr = np.append(found.row_starts, found.values.size).astype(np.int32)
    matrix = sp.csr_array((found.values, found.targets, indptr), shape=(n, n))
    if header.kind == "ctmc" and not options.normalize:
        _check_exit_rates(text, matrix, found)
    contents = Contents(text.name, matrix, kind=header.kind)
    marks = [mark for _, labels in blocks for mark in labels]
    contents.labels = blank_labels(text.name, n, (name for name, _ in marks))
    for name, states in marks:
        contents.labels[name][states] = True
    contents.start_in(contents.labels.get(INIT))
    for k, name in enumerate(header.rewards):
        earned, paid = found.state_rewards[:, k], np.zeros(n)
        paid[owners] = found.action_rewards[:, k]
        if earned.any() or not paid.any():
            contents.rewards[name] = earned
        if paid.any():
            contents.transition_rewards[name] = paid
    contents.variables = _read_variables(text, n)
    return contents


def _read_header(text: Text) -> _Header:
    sections: dict[str, list[str]] = {}
    values: list[str] = []
    while (line := text.raw_line()) is not None and line.strip().lower() != "@model":
        if line.lstrip().startswith("@"):
            key, _, value = line.strip().partition(":")
            values = sections[key.strip().lower()] = [value] if value else []
        elif line and not line.lstrip().startswith("//"):
            if line.strip() and not sections:
                raise text.error(f"expected '@type', and found {quoted(line)}. Export it again.")
            values.append(line)
    if line is None or not {"@type", "@nr_states"} <= sections.keys():
        raise text.error("the header lacks @type, @nr_states or @model. Export the file again.")
    words = {key: " ".join(values).strip() for key, values in sections.items()}
    kind, numbers = words["@type"].lower(), words.get("@value_type", "double").lower()
    if kind not in ("ctmc", "dtmc") or words.get("@parameters") or "interval" in numbers:
        raise ModelError(
            f"{text.name} is no plain Markov chain: its type is {quoted(words['@type'])}, or it "
            "has parameters or intervals. Export a DTMC or a CTMC with numbers."
        )
    (n,) = text.counts(words["@nr_states"], "@nr_states")
    choices = (
        text.counts(words["@nr_choices"], "@nr_choices")[0] if "@nr_choices" in words else None
    )
    shorthands = (line.partition(":") for line in sections.get("@placeholders", []))
    placeholders = {key.strip().encode(): parse_number(value) for key, _, value in shorthands}
    rewards = _reward_names(text, max(sections.get("@reward_models") or [""], key=len))
    return _Header(kind, n, choices, rewards, placeholders)


def _reward_names(text: Text, line: str) -> list[str]:
    """A name may be empty and a space may end the line, so the first bracket gives their count."""
    pieces = line.split(" ")
    first = re.match(r"state\s+\S+\s+(?:!\S+\s+)?\[(.*?)\]", text.peek("//"))
    if not first:
        readings = [line.split()]
    else:
        count = first[1].count(",") + 1
        readings = [names for names in (line.split(), pieces[:count]) if len(names) == count]
        readings = [names for names in readings if set(line.split()) <= set(names)]
    if not readings or len(set(readings[0])) < len(readings[0]):
        raise text.error(
            f"@reward_models is {quoted(line)}, which is not one distinct name for each reward "
            "of the first state. Correct it."
        )
    return readings[0]


def _parse(header: _Header, block: Block) -> tuple[_Lines, list[tuple[str, Indices]]]:
    is_state, is_action = block.equal(block.first, b"state"), block.equal(block.first, b"action")
    is_jump = ~(is_state | is_action)
    jumps = block.first[is_jump]
    block.require(block.lengths[is_jump] == 2, jumps, "'target : value', a state or an action")
    heads, ends = block.first[is_state], (block.first + block.lengths)[is_state]
    block.require(ends > heads + 1, heads, "'state number'")
    states = block.indices(heads + 1, header.n_states)
    exit_rates, after_exit = _exit_rates(header, block, heads + 2, ends)
    state_rewards, after = _bracket(header, block, after_exit, ends)
    actions = block.first[is_action]
    action_ends = actions + block.lengths[is_action]
    unnamed = _opens_bracket(block, actions + 1, action_ends)
    action_rewards, left = _bracket(header, block, actions + 2 - unnamed, action_ends)
    block.require(left >= action_ends, actions, "'action name [rewards]'")
    found = _Lines(
        states,
        block.positions(heads),
        np.searchsorted(jumps, heads),
        exit_rates,
        state_rewards,
        block.positions(actions),
        action_rewards,
        block.indices(jumps, header.n_states),
        block.numbers(jumps + 1, signed=False, named=header.placeholders),
    )
    return found, _labels(block, states[after < ends], after[after < ends])


def _exit_rates(
    header: _Header, block: Block, words: Indices, ends: Indices
) -> tuple[Vector, Indices]:
    """The rates of those ``words`` that are ``!rate``, and the words that come next."""
    given = (words < ends) & (header.kind == "ctmc")
    given[given] = block.bytes[block.starts[words[given]]] == _BANG
    rates = np.full(words.size, np.nan)
    rates[given] = block.values(words[given], skip=1, named=header.placeholders)
    block.require(np.isfinite(rates[given]), words[given], "an exit rate after '!'")
    return rates, words + given


def _opens_bracket(block: Block, words: Indices, ends: Indices) -> Mask:
    opens = words < ends
    before = block.starts[words[opens]] - 1
    before -= block.byte_at(before) == _SPACE
    opens[opens] = block.byte_at(before) == _OPEN
    return opens


def _bracket(
    header: _Header, block: Block, words: Indices, ends: Indices
) -> tuple[Vector, Indices]:
    """The rewards of the brackets that open at ``words``, and the words that come next."""
    count, opens = len(header.rewards), _opens_bracket(block, words, ends)
    first, form = words[opens], f"{count} rewards in the brackets"
    block.require((first + count <= ends[opens]) & (count > 0), first, form)
    close = block.ends[first + count - 1]
    block.require(block.byte_at(close + (block.byte_at(close) == _SPACE)) == _CLOSE, first, form)
    rewards = np.zeros((words.size, count))
    for k in range(count):
        rewards[opens, k] = block.numbers(first + k, named=header.placeholders)
    return rewards, words + count * opens


def _labels(block: Block, states: Indices, words: Indices) -> list[tuple[str, Indices]]:
    """The states of each label, from the rest of each line. Few of those are distinct."""
    rests, codes = block.strings(block.starts[words], block.line_ends(words))
    groups = np.split(states[np.argsort(codes)], np.cumsum(np.bincount(codes)))
    return [
        (with_spaces or plain, group)
        for rest, group in zip(rests, groups, strict=False)
        for with_spaces, plain in _LABEL.findall(rest.decode())
    ]


def _joined(blocks: list[_Lines]) -> _Lines:
    before = 0
    for block in blocks:
        block.row_starts[:] += before
        before += block.values.size
    return _Lines(*joined(blocks))


def _check_order(text: Text, header: _Header, found: _Lines) -> Indices:
    """Require the states in order, with at most one action each. Return each action's state."""
    wrong = found.states != np.arange(found.states.size)
    if wrong.any():
        i = wrong.argmax()
        cause = f"expected state {i}, and found state {found.states[i]}. List them all, in order."
        raise text.error(cause, found.state_places[i])
    text.check_count(header.n_states, found.states.size, "states", text.end)
    owners = np.searchsorted(found.state_places, found.action_places) - 1
    if found.row_starts[:1].any() or (owners[:1] < 0).any():
        raise text.error("a transition or an action comes before any state. Export it again.")
    if (repeated := np.flatnonzero(np.diff(owners) == 0)).size:
        cause = "a second action of one state, so this is no Markov chain. Export a DTMC or a CTMC."
        raise text.error(cause, found.action_places[repeated[0] + 1])
    if header.n_choices is not None:
        text.check_count(header.n_choices, owners.size, "actions", text.end)
    return owners


def _check_exit_rates(text: Text, matrix: sp.csr_array, found: _Lines) -> None:
    """The rows define the chain. An exit rate that differs by more than rounding shows damage."""
    totals = matrix @ np.ones(matrix.shape[0])
    bad = np.abs(totals - np.abs(found.exit_rates)) > 2 * SIX_DIGITS * totals
    if bad.any():
        i = bad.argmax()
        raise text.error(
            f"state {i} has the exit rate {found.exit_rates[i]:g}, and its rates sum to "
            f"{totals[i]:g}. If no line is missing, pass {NORMALIZE} to use the sum.",
            found.state_places[i],
        )


def _read_variables(text: Text, n: int) -> dict[str, Any]:
    """Storm gives each state's variables in a comment. Other comments are of no concern."""
    comments = _VALUATION.findall(text.data, text.start)
    if len(comments) != n or not any(map(bytes.strip, comments)):
        return {}
    numeric = [b"=" in item for item in comments[0].split(b"&")]
    spellings: list[set[bytes]] = [set() for _ in numeric]
    table = Text(text.name, b"&\n".join([*comments, b""]).replace(b"&", b" & "))
    with contextlib.suppress(ModelError):
        blocks = table.scan(partial(_valuations, numeric, spellings), separators=b"=", comment=b"")
        named = [k for k, names in enumerate(spellings) if names]
        names = [name.decode() for k in named for name in spellings[k]]
        if len(set(names)) == len(names) == len(named):
            return dict(zip(names, joined([b[k] for k in named] for b in blocks), strict=True))
    warn(f"{text.name}: the comments do not give the same variables for each state; none is kept.")
    return {}


def _valuations(numeric: list[bool], spellings: list[set[bytes]], block: Block) -> list[Any]:
    """Lines such as ``x=3 & !up & on &``. The names of each column are added to ``spellings``.

    Storm leaves a true Boolean blank, so one that is never false has no name and is left out.
    """
    words, ends, values = block.first, block.first + block.lengths, []
    for is_number, names in zip(numeric, spellings, strict=True):
        block.require(words + is_number < ends, block.first, "more variables")
        given = ~block.equal(words, b"&")
        if given.any():
            first = words[given.argmax()]
            name = block.bytes[block.starts[first] : block.ends[first]].tobytes()
            names.add(name := name.removeprefix(b"!") or name)
            same = block.equal(words, name) | block.equal(words, b"!" + name)
            block.require(same == given, words, "the same variable")
        values.append(block.variable(words + 1) if is_number else ~block.begin_with(words, b"!"))
        words = words + 1 + given + is_number
    block.require(words == ends, block.first, "fewer variables")
    return values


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
    columns += _bracket_columns([chain.rewards.get(name, np.zeros(export.n)) for name in names])
    for name, word in export.spelled("label", labels, '"').items():
        plain = word.isascii() and word.isidentifier()
        columns.append((labels[name], f" {word}" if plain else f' "{word}"'))
    if chain.variables:
        columns += ["\n//[", *_valuation(export), "]"]
    return [
        *columns,
        "\n\taction 0",
        *_bracket_columns([_mean_paid(export, name) for name in names]),
        "\n",
    ]


def _bracket_columns(columns: list[Vector]) -> list[Any]:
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
    if name not in export.chain.jump_rewards:
        return np.zeros(export.n)
    paid, starts = export.paid(name), export.jumps.indptr[:-1]
    alike = np.minimum.reduceat(paid, starts) == np.maximum.reduceat(paid, starts)
    if not alike.all():
        export.lose(f"what each jump pays of {name!r} (a state's mean keeps all expectations)")
    shares = export.jumps.data / export.totals[export.sources]
    return np.where(alike, paid[starts], np.add.reduceat(shares * paid, starts))
