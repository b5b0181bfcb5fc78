"""The label, state and reward files that belong to a ``.tra`` file, found by name.

``NAME.tra`` goes with ``NAME.lab``, ``NAME.sta``, ``NAME[K].srew``, ``NAME[K].trew``,
``NAME[.REWARD].state.rew`` and ``NAME[.REWARD].trans.rew``, compressed or not. Where two ``.tra``
files could claim a file, it belongs to the one with the longer name, and then to the one that
is compressed as it is.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from sparsemc.errors import ModelError, warn
from sparsemc.formats.io import archives
from sparsemc.formats.io.archives import split_compression
from sparsemc.formats.io.atomic import Batch

_ENDINGS = re.compile(
    r"()\.(lab|sta)|([0-9]*)\.(srew|trew)|(?:\.(.+))?\.(state\.rew|trans\.rew)", re.IGNORECASE
)


class Companion(NamedTuple):
    #: The suffix, such as "lab" or "state.rew".
    role: str
    #: The number or name that tells several reward files apart, or "".
    tag: str


def _base(name: str) -> str:
    return os.path.splitext(split_compression(name)[0])[0]


def _as_companion(name: str, base: str) -> Companion | None:
    plain = split_compression(name)[0]
    if plain.startswith(base) and (found := _ENDINGS.fullmatch(plain, len(base))):
        role = found.lastindex or 0
        return Companion(found[role].lower(), found[role - 1] or "")
    return None


def _claim(main: str, name: str) -> tuple[int, bool]:
    """How strongly the main file of this name claims another file."""
    if not _as_companion(name, _base(main)):
        return -1, False
    return len(_base(main)), split_compression(main)[1] == split_compression(name)[1]


class Family:
    """A main file among the other files of its folder."""

    def __init__(self, path: Path) -> None:
        self.path, self._base = path, _base(path.name)
        try:
            self._names = sorted(os.listdir(path.parent))
        except OSError:  # Opening the main file reports it.
            self._names = []
        self._rivals = [
            name
            for name in self._names
            if name != path.name and split_compression(name)[0].lower().endswith(".tra")
        ]

    def _strongest_rival(self, name: str) -> tuple[tuple[int, bool], str]:
        return max([((-1, False), ""), *((_claim(rival, name), rival) for rival in self._rivals)])

    def _own(self) -> list[str]:
        return [
            name
            for name in self._names
            if _as_companion(name, self._base)
            and _claim(self.path.name, name) >= self._strongest_rival(name)[0]
        ]

    def companions(self) -> dict[Companion, Path]:
        """The files to read. ``NAME.VARIANT.tra`` without any of its own uses those of ``NAME``."""
        names = sorted(self._own(), key=lambda name: _claim(self.path.name, name))
        roles = ((_as_companion(name, self._base), name) for name in names)
        found = {role: self.path.with_name(name) for role, name in roles if role}
        shorter = os.path.splitext(self._base)[0]
        if not found and shorter != self._base:
            found = Family(self.path.with_name(f"{shorter}.tra")).companions()
            if found:
                shown = ", ".join(path.name for path in found.values())
                warn(f"{self.path} has no companion files of its own name, so it uses {shown}.")
        return {key: found[key] for key in sorted(found, key=lambda key: (len(key.tag), key))}

    @contextlib.contextmanager
    def create(self, batch: Batch, ending: str) -> Iterator[BinaryIO]:
        """A new companion, compressed as the main file is."""
        name = self._base + ending + split_compression(self.path.name)[1]
        claim, rival = self._strongest_rival(name)
        if claim >= _claim(self.path.name, name):
            raise self._clash(name, rival)
        if name == self.path.name:
            raise ModelError(f"{self.path} is the name of a companion. Use the suffix .tra.")
        with archives.create(batch, self.path.with_name(name)) as file:
            yield file

    def remove_stale(self, batch: Batch) -> None:
        """Delete the companions that ``batch`` does not write, unless another chain needs them."""
        for name in self._own():
            claim, rival = self._strongest_rival(name)
            if rival and self.path.name not in self._names and claim[0] >= 0:
                raise self._clash(name, rival)
            batch.remove(self.path.with_name(name))

    def _clash(self, name: str, rival: str) -> ModelError:
        return ModelError(
            f"{self.path} and {rival} would both have {name} as a companion file. "
            "Choose another name or folder."
        )
