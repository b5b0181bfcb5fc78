"""PRISM's explicit files: ``.tra``, ``.sta``, ``.lab``, ``.srew``, ``.trew``, or one ``.pexp``."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsemc.errors import warn
from sparsemc.formats.contents import INIT, Contents, Options, check_size, from_entries
from sparsemc.formats.explicit import rows, storm_explicit
from sparsemc.formats.explicit.companions import Family
from sparsemc.formats.export import Export
from sparsemc.formats.interpret import looks_like_probabilities
from sparsemc.formats.io import archives, lines
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import Block, Text
from sparsemc.numerics.arrays import Indices, Mask

#: The comment that opens each part, by the suffix of its file.
_HEADINGS = {
    "tra": "Transitions",
    "sta": "States",
    "lab": "Labels",
    "srew": "State rewards",
    "trew": "Transition rewards",
}
_ROLES = {heading.lower(): role for role, heading in _HEADINGS.items()}
_NAME = r'#\s*Reward structure\b[^"\n]*(?:"([^"\n]*)")?[^\n]*'
_SECTION = re.compile(
    rf"(?:{_NAME}\s+)?#[ \t]*({'|'.join(_HEADINGS.values())})[ \t]*(?:\(.*\))?[ \t]*$".encode(),
    re.IGNORECASE | re.MULTILINE,
)
_COLON = ord(":")
#: Marks a reward file that is there only for PRISM's count, and so is no part of the chain.
_PLACEHOLDER = "# This structure has no such rewards"
#: What keeps a name from being one of PRISM's identifiers.
_NOT_IDENTIFIER = "[^A-Za-z0-9_]|^(?=[0-9])"
#: The reserved words, from the section "Identifiers" of PRISM's manual.
_KEYWORDS = (
    "A C E F G I P Pmax Pmin R Rmax Rmin S U W X bool clock const ctmc double dtmc endinit "
    "endinvariant endmodule endobservables endrewards endsystem false filter formula func global "
    "init int invariant label max mdp min module nondeterministic observable observables of pomdp "
    "popta prob probabilistic pta rate rewards stochastic system true"
)


def read(path: Path, options: Options) -> Contents:
    """A ``.tra`` file of either dialect, with its companions."""
    text = Text.of(path)
    storm = text.peek()[:1].isalpha()
    contents = storm_explicit.read_transitions(text) if storm else _read_transitions(text)
    del text
    companions = Family(path).companions()
    unnamed: list[str] = []
    for (role, tag), companion in companions.items():
        if role in _HEADINGS:
            _add_part(contents, role, Text.of(companion), tag, unnamed)
    storm_explicit.read_rewards(contents, companions)
    return contents


def read_joined(path: Path, options: Options) -> Contents:
    """A ``.pexp`` file: the other files one after another, each under its heading."""
    whole = Text.of(path)
    headings = list(_SECTION.finditer(whole.data))
    ends = [heading.start() for heading in headings[1:]] + [whole.end]
    parts = [
        (_ROLES[heading[2].decode().lower()], Text(whole.name, whole.data, heading.start(), end))
        for heading, end in zip(headings, ends, strict=False)
    ]
    main = [text for role, text in parts if role == "tra"]
    if len(main) != 1 or Text(whole.name, whole.data, 0, headings[0].start()).line():
        raise whole.error("expected headings first, and '# Transitions' once. Export it again.")
    contents = _read_transitions(main[0])
    for role, text in parts:
        if role != "tra":
            _add_part(contents, role, text, "", [])
    return contents


def _opening(text: Text) -> tuple[str, str]:
    """Take the first line that is no comment. Return the comments above it, and the line."""
    start, line = text.start, text.line()
    return text.data[start : text.taken].decode(), line


def _read_transitions(text: Text) -> Contents:
    comments, header = _opening(text)
    stated = re.search(r"#\s*Transitions\s*\((\w+)\)", comments, re.IGNORECASE)
    kind = stated[1].lower() if stated else None
    if kind not in (None, "ctmc", "dtmc") or re.fullmatch(r"\d+(\s+\d+){2,3}", header):
        raise text.error("this header is not that of a Markov chain. Export a DTMC or a CTMC.")
    n, m = text.counts(header, "states transitions")
    check_size(text.name, n, m)
    sources, targets, values, initial = text.columns(partial(_transitions, n), separators=b":")
    text.check_count(m, values.size, "transitions", text.taken)
    contents = Contents(text.name, from_entries(n, sources, targets, values), kind=kind)
    mask = np.zeros(n, bool)
    mask[initial if initial.size else 0] = True
    contents.start_in(mask)
    return contents


def _transitions(n: int, block: Block) -> tuple[Any, ...]:
    """Lines ``i j value [action]``, ``i value:j value:j ...`` and ``- initial``."""
    marked = block.equal(block.first, b"-")
    block.require(block.lengths[marked] > 1, block.first[marked], "'- state'")
    initial = block.indices(block.first[marked] + 1, n)
    block.keep(~marked)
    sources, targets, values = _entry_words(block)
    rates = block.numbers(values, signed=False)
    return block.indices(sources, n), block.indices(targets, n), rates, initial


def _entry_words(block: Block) -> tuple[Indices, Indices, Indices]:
    """The sources, targets and values of transitions or of their rewards, in either form.

    They are in rows if the first line that has a second word has a colon after it.
    """
    second = block.first[block.lengths > 1][:1] + 1
    in_rows = (block.byte_at(block.ends[second]) == _COLON).all()
    return _row_words(block) if in_rows else _triple_words(block)


def _triple_words(block: Block) -> tuple[Indices, Indices, Indices]:
    good, named = block.lengths == 3, np.flatnonzero(block.lengths == 4)
    good[named] = _is_action(block, block.first[named] + 3)
    good[good] = block.byte_at(block.ends[block.first[good] + 1]) != _COLON
    block.require(good, block.first, "'source target value [action]'")
    return block.first, block.first + 1, block.first + 2


def _row_words(block: Block) -> tuple[Indices, Indices, Indices]:
    words, line_of = block.later_words()
    before, after = block.byte_at(block.starts[words] - 1), block.byte_at(block.ends[words])
    is_last = words + 1 == (block.first + block.lengths)[line_of]
    is_value = (after == _COLON) & (before != _COLON) & ~is_last
    known = is_value | np.roll(is_value, 1) | _is_action(block, words)
    block.require(known, words, "'source value:target value:target ...'")
    return block.first[line_of[is_value]], words[is_value] + 1, words[is_value]


def _is_action(block: Block, words: Indices) -> Mask:
    return block.bytes[block.starts[words]] >= ord("A")


def _add_part(contents: Contents, role: str, text: Text, tag: str, unnamed: list[str]) -> None:
    n = contents.matrix.shape[0]
    if role == "sta":
        contents.variables = _read_variables(text, n)
    elif role == "lab":
        storm = storm_explicit.declares_labels(text)
        labels = storm_explicit.read_labels(text, n) if storm else _read_labels(text, n)
        contents.labels |= labels
        if INIT in labels:
            contents.start_in(labels[INIT])
    else:
        _add_reward(contents, role, text, tag, unnamed)


def _read_labels(text: Text, n: int) -> dict[str, Mask]:
    line, pair = text.line(), r'([0-9]+)\s*=\s*"([^"]*)"'
    names = dict(re.findall(pair, line))
    if (
        not line
        or re.sub(pair, "", line).strip()
        or 2 * len(set(names.values())) != line.count('"')
    ):
        raise text.error(
            f'expected distinct labels, as in 0="init" 1="up", and found {quoted(line)}. Fix it.'
        )
    return rows.read_labels(text, n, names, b":")


def _read_variables(text: Text, n: int) -> dict[str, Any]:
    line = text.line()
    names = [name.strip() for name in line[1:-1].split(",")] if line != "()" else []
    if line[:1] + line[-1:] != "()" or len(set(names)) < len(names):
        raise text.error(f"expected distinct names, as in (x,y), and found {quoted(line)}. Fix it.")

    def parse(block: Block) -> tuple[Any, ...]:
        form = f"a state and {len(names)} values"
        block.require(block.lengths == 1 + len(names), block.first, form)
        values = [block.variable(block.first + 1 + k) for k in range(len(names))]
        return block.indices(block.first, n), block.positions(block.first), *values

    states, places, *variables = text.columns(parse, separators=b":(),")
    rows.require_once(text, states, places)
    if states.size != n:
        raise text.error(
            f"{states.size:,} of the chain's {n:,} states are listed. Export the files again.",
            text.end,
        )
    order = np.argsort(states, kind="stable")
    return {name: values[order] for name, values in zip(names, variables, strict=True)}


def _add_reward(contents: Contents, role: str, text: Text, tag: str, unnamed: list[str]) -> None:
    """A reward is named by its heading, or else by the number ``tag`` of its file.

    Of the structures whose headings give no name, the first keeps the name ``""``. ``unnamed``
    collects the numbers of their files.
    """
    comments, header = _opening(text)
    heading = re.search(_NAME, comments, re.IGNORECASE)
    name = (heading[1] or "") if heading else tag
    n, count = text.counts(header, "states rewards")
    if n != contents.matrix.shape[0]:
        raise text.error(
            f"these are rewards for {n:,} states, and the chain has {contents.matrix.shape[0]:,}. "
            "Check that the files are of one chain."
        )
    rewards = contents.rewards if role == "srew" else contents.transition_rewards
    if _PLACEHOLDER in comments and count == 0 and not text.peek():
        return
    if name == "" and tag:
        unnamed.append(tag)
    if name == "" and (name in rewards or (tag and tag != unnamed[0])):
        name = tag or str(len(rewards) + 1)
    if name in rewards:
        raise text.error(f"the reward {quoted(name)} is given twice. Rename or remove one.")
    if role == "srew":
        rewards[name], found = rows.read_state_rewards(text, n)
    else:
        rewards[name], found = rows.read_transition_rewards(
            text, contents.matrix, _entry_words, b":"
        )
    text.check_count(count, found, "rewards", text.taken)


def write(export: Export, path: Path, batch: Batch) -> None:
    """Write without headings where possible, since PRISM 4.10 cannot read them."""
    family = Family(path)
    with archives.create(batch, path) as file:
        unclear = looks_like_probabilities(export.jumps.data.max(), export.totals)
        if export.chain.kind == "ctmc" and unclear:
            file.write(_heading("tra", export))
        _write_transitions(export, file)
    for tag, role, write_part in _parts(export):
        with family.create(batch, f"{tag}.{role}") as file:
            write_part(file)
    family.remove_stale(batch)


def write_joined(export: Export, path: Path, batch: Batch) -> None:
    with archives.create(batch, path) as file:
        file.write(_heading("tra", export))
        _write_transitions(export, file)
        for _, role, write_part in _parts(export):
            file.write(b"\n" if role.endswith("rew") else b"\n" + _heading(role, export))
            write_part(file)


def _heading(role: str, export: Export) -> bytes:
    kind = f" ({export.chain.kind.upper()})" if role == "tra" else ""
    return f"# {_HEADINGS[role]}{kind}\n".encode()


def _parts(export: Export) -> Iterator[tuple[str, str, Callable[[BinaryIO], None]]]:
    """The number, the suffix and the writer of each part but the transitions.

    PRISM stops at the first gap in the numbers and pairs the two kinds of reward by position, so
    each reward has both parts.
    """
    chain = export.chain
    export.lose_state_names()
    if chain.variables:
        yield "", "sta", partial(_write_variables, export)
    yield "", "lab", partial(_write_labels, export)
    names = _identifiers(export, "reward", export.reward_names)
    for number, (name, word) in enumerate(names.items(), 1):
        tag = str(number) if len(names) > 1 else ""
        for role in ("srew", "trew"):
            yield tag, role, partial(_write_reward, export, role, name, word)


def _identifiers(export: Export, what: str, names: Iterable[str]) -> dict[str, str]:
    """Each name as an identifier. Only a reward may have no name."""
    words = export.spelled(what, names, _NOT_IDENTIFIER + "|^$" * (what != "reward"))
    keywords = set(_KEYWORDS.split()) - ({INIT} if what == "label" else set())
    if reserved := [repr(word) for word in words.values() if word in keywords]:
        warn(f"PRISM reserves the {what} name {', '.join(reserved)}. Rename it for use in PRISM.")
    return words


def _write_transitions(export: Export, file: BinaryIO) -> None:
    file.write(f"{export.n} {export.jumps.nnz}\n".encode())
    rows.write_transitions(file, export)


def _write_variables(export: Export, file: BinaryIO) -> None:
    variables = export.chain.variables
    names = _identifiers(export, "variable", variables)
    file.write(f"({','.join(names.values())})\n".encode())
    values = lines.between(",", list(variables.values()))
    lines.write_table(file, np.arange(export.n), ":(", *values, ")")


def _write_labels(export: Export, file: BinaryIO) -> None:
    labels = export.labels()
    names = _identifiers(export, "label", labels)
    declared = " ".join(f'{k}="{name}"' for k, name in enumerate(names.values()))
    file.write(f"{declared}\n".encode())
    rows.write_labels(file, {str(k): mask for k, mask in enumerate(labels.values())}, ":")


def _write_reward(export: Export, role: str, name: str, word: str, file: BinaryIO) -> None:
    file.write((f'# Reward structure "{word}"\n' if word else "# Reward structure\n").encode())
    file.write(_heading(role, export))
    if name in (export.chain.rewards if role == "srew" else export.chain.jump_rewards):
        columns = rows.reward_columns(export, name, jumps=role == "trew")
        file.write(f"{export.n} {columns[0].size}\n".encode())
        lines.write_table(file, *columns)
    else:
        file.write(f"{_PLACEHOLDER}\n{export.n} 0\n".encode())
