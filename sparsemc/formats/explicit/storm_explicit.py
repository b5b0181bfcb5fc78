"""Storm's explicit files: ``.tra``, ``.lab``, ``.state.rew`` and ``.trans.rew``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from sparsemc.errors import warn
from sparsemc.formats.contents import Contents, check_size, from_entries
from sparsemc.formats.explicit import rows
from sparsemc.formats.explicit.companions import Companion, Family
from sparsemc.formats.export import Export
from sparsemc.formats.io import archives, lines
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import Block, Text
from sparsemc.numerics.arrays import Indices, Mask

_DECLARATION, _END = "#DECLARATION", "#END"
_STATE_REWARDS, _TRANSITION_REWARDS = "state.rew", "trans.rew"


def read_transitions(text: Text) -> Contents:
    """A line ``dtmc`` or ``ctmc``, and then the transitions."""
    kind = text.line().lower()
    if kind not in ("ctmc", "dtmc"):
        raise text.error(
            f"expected 'dtmc', 'ctmc' or the numbers 'states transitions', and found "
            f"{quoted(kind)}. Export a DTMC or a CTMC."
        )

    def parse(block: Block) -> tuple[Any, ...]:
        sources, targets, values = block.table("source target value")
        return block.indices(sources), block.indices(targets), block.numbers(values, signed=False)

    sources, targets, values = text.columns(parse)
    n = 1 + int(max(sources.max(initial=-1), targets.max(initial=-1)))
    check_size(text.name, n, values.size)
    return Contents(text.name, from_entries(n, sources, targets, values), kind=kind)


def declares_labels(text: Text) -> bool:
    """Whether a ``.lab`` file is Storm's."""
    return text.peek(comment=None).upper() == _DECLARATION


def read_labels(text: Text, n: int) -> dict[str, Mask]:
    text.line(comment=None)
    names = []
    while (line := text.line(comment=None)).upper() != _END:
        if not line:
            raise text.error(f"the list of labels has no {_END}. Add that line after it.")
        names += line.split()
    return rows.read_labels(text, n, {name: name for name in names}, b"")


def read_rewards(contents: Contents, companions: dict[Companion, Path]) -> None:
    """Add the reward files. One reward has no name, and several are named as their files are."""
    files = {key: path for key, path in companions.items() if key.role.endswith(".rew")}
    several = len({key.tag for key in files}) > 1
    for key, path in files.items():
        name, text = key.tag if several else "", Text.of(path)
        if key.role == _STATE_REWARDS:
            contents.rewards[name] = rows.read_state_rewards(text, contents.matrix.shape[0])[0]
        else:
            paid = rows.read_transition_rewards(text, contents.matrix, _reward_words)[0]
            contents.transition_rewards[name] = paid


def _reward_words(block: Block) -> list[Indices]:
    return block.table("source target reward")


def write(export: Export, path: Path, batch: Batch) -> None:
    if archives.split_compression(path.name)[1]:
        warn(f"Storm cannot read compressed explicit files. Decompress {path} and its companions.")
    export.lose_state_names()
    export.lose("state variables", export.chain.variables)
    family, labels = Family(path), export.labels()
    with archives.create(batch, path) as file:
        file.write(f"{export.chain.kind}\n".encode())
        rows.write_transitions(file, export)
    words = export.spelled("label", labels, r"[\s#]|^$")
    with family.create(batch, ".lab") as file:
        file.write(f"{_DECLARATION}\n{' '.join(words.values())}\n{_END}\n".encode())
        rows.write_labels(file, {words[name]: mask for name, mask in labels.items()}, "")
    _write_rewards(export, family, batch)
    family.remove_stale(batch)


def _write_rewards(export: Export, family: Family, batch: Batch) -> None:
    chain, names = export.chain, export.reward_names
    if len(names) > 1:
        tags = export.spelled("reward", names, r"[^\w-]")
    else:
        tags = dict.fromkeys(names, "")
        export.lose("the name of a sole reward", filter(None, names))
    for role, rewards in (_STATE_REWARDS, chain.rewards), (_TRANSITION_REWARDS, chain.jump_rewards):
        for name in rewards:
            jumps = role == _TRANSITION_REWARDS
            columns = rows.reward_columns(export, name, jumps=jumps)
            with family.create(batch, f".{tags[name]}" * bool(tags[name]) + f".{role}") as file:
                lines.write_table(file, *columns)
                if not columns[0].size:  # Storm cannot read an empty file.
                    file.write(f"0 {export.jumps.indices[0]} 0\n".encode() if jumps else b"0 0\n")
