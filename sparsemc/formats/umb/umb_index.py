"""The index of a UMB archive: which members a chain has, and how long each must be.

Nothing here reads an array, so it serves a reader of row slices as well as that of whole files.
The format is specified at https://github.com/pmc-tools/umb.
"""

from __future__ import annotations

import tarfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from sparsemc.errors import ModelError
from sparsemc.formats.io.archives import Stream, damaged
from sparsemc.formats.io.documents import Document
from sparsemc.formats.io.text import quoted
from sparsemc.formats.umb.umb_valuations import WIDEST_NUMBER, RecordFormat, parse_layout

VERSION = 1
#: The version and revision that the package umbi, once installed, puts on its files of version 1.
_UMBI_STAMP = (0, 1)
TIMES = {"ctmc": "stochastic", "dtmc": "discrete"}

INDEX = "index.json"
CHOICES = "state-to-choices.bin"
INDPTR = "choice-to-branches.bin"
TARGETS = "branch-to-target.bin"
PROBABILITIES = "branch-to-probability.bin"
EXIT_RATES = "state-to-exit-rate.bin"
INITIAL = "state-is-initial.bin"
VALUATIONS = "valuations/states/valuations.bin"
CLASSES = "valuations/states/valuation-to-class.bin"

#: An index describes arrays and holds none, so a larger one is not honest.
_LARGEST_INDEX = 2**24


@dataclass(frozen=True)
class Array:
    """A member: ``length`` little-endian items of ``bits`` bits each."""

    #: "uint", "int", "double", "rational" or "bool".
    type: str
    bits: int
    length: int
    #: What it means if the archive lacks it: all "zeros", a "default" of its own, or "damage".
    absent: Literal["zeros", "default", "damage"] = "zeros"
    #: Whether ``length`` is only an upper limit.
    may_be_shorter: bool = False

    @property
    def nbytes(self) -> int:
        if self.type == "bool":
            return 8 * -(-self.length // 64)
        return self.length * self.bits // 8


@dataclass
class Index:
    """What ``index.json`` says of a chain."""

    kind: str
    n_states: int
    #: Fewer than the states if some have none, and so are absorbing.
    n_choices: int
    n_branches: int
    n_initial: int | None
    #: Each member that a chain can use, by its path in the archive.
    arrays: dict[str, Array] = field(default_factory=dict)
    #: The member of each label.
    labels: dict[str, str] = field(default_factory=dict)
    #: The members of each reward, under "states", "choices" and "branches".
    rewards: dict[str, dict[str, str]] = field(default_factory=dict)
    valuations: RecordFormat | None = None


def annotation_member(group: str, identifier: str, applies_to: str) -> str:
    return f"annotations/{group}/{identifier}/{applies_to}/values.bin"


def member_path(member: tarfile.TarInfo) -> str:
    return member.name.removeprefix("./")


def read_index(stream: Stream) -> Index:
    """Find and check the index of an archive."""
    if stream.is_tar:
        for member in stream.members():
            if member_path(member) == INDEX and member.size <= _LARGEST_INDEX:
                place = f"{stream.path}, {INDEX}"
                return parse_index(Document.parse(stream.member_bytes(member), place))
    raise ModelError(
        f"{stream.path} is not a UMB file: that is a tar archive with a small {INDEX}. "
        "Export it again, or name its format with format= (--format)."
    )


def find_arrays(stream: Stream, index: Index) -> Iterator[tuple[str, tarfile.TarInfo, Array]]:
    """The path, header and type of each array that the archive holds, in its order.

    Afterwards, those that it lacks are known to be left out on purpose.
    """
    absent, end = dict(index.arrays), 0
    for member in stream.members():
        end = member.offset_data + member.size
        if array := index.arrays.get(path := member_path(member)):
            if array.may_be_shorter and member.size < array.nbytes:
                array = replace(array, length=8 * member.size // array.bits)
            _check_size(stream, member, array)
            absent.pop(path, None)
            yield path, member, array
    lacking = {path: a for path, a in absent.items() if a.length and a.absent != "default"}
    if lacking:
        is_whole = _has_end_mark(stream, end)
        for path, array in lacking.items():
            if array.absent == "damage" or not is_whole:
                raise damaged(stream.path, f"{quoted(path)} is missing")


def _has_end_mark(stream: Stream, position: int) -> bool:
    """Whether only folders stand between ``position`` and the zeros that end a tar archive.

    ``tarfile`` stops in silence at a cut or a damaged header too.
    """
    try:
        stream.seek(position + -position % tarfile.BLOCKSIZE)
        while (block := stream.read(tarfile.BLOCKSIZE)) != bytes(tarfile.BLOCKSIZE):
            header = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
            stream.read(header.size + -header.size % tarfile.BLOCKSIZE)
    except (EOFError, tarfile.HeaderError):
        return False
    return True


def _check_size(stream: Stream, member: tarfile.TarInfo, array: Array) -> None:
    if member.size != array.nbytes:
        raise ModelError(
            f"{stream.path}: {quoted(member.name)} has {member.size:,} bytes, and the index "
            f"claims {array.length:,} entries, or {array.nbytes:,} bytes. Export the file again."
        )


def parse_index(document: Document) -> Index:
    version = document.get("format-version", int)
    stamped = (version, document.fields.get("format-revision")) == _UMBI_STAMP
    if version != VERSION and not stamped:
        raise ModelError(
            f"{document.place}: this is version {version} of UMB, and sparsemc reads version "
            f"{VERSION}. Upgrade sparsemc, or export the chain in another format."
        )
    system = document.child("transition-system")
    n, m = system.count("#states"), system.count("#branches")
    choices = system.count("#choices", n)
    index = Index(_kind(system), n, choices, m, system.count("#initial-states", None))
    probabilities = (
        _numbers(system.child("branch-probability-type"), m) if m else Array("uint", 64, 0)
    )
    index.arrays = {
        CHOICES: Array("uint", 64, n + 1, "default" if choices == n else "damage"),
        INDPTR: Array("uint", 64, choices + 1, "default" if m == choices else "damage"),
        TARGETS: Array("uint", 64, m),
        PROBABILITIES: replace(probabilities, absent="damage"),  # Zeros do not sum to 1.
        INITIAL: Array("bool", 1, n, "damage" if index.n_initial else "default"),
    }
    if index.kind == "ctmc":
        index.arrays[EXIT_RATES] = _numbers(system.child("exit-rate-type"), n)
    _add_annotations(index, document.child("annotations"))
    about = document.fields.get("file-data")
    tool = about.get("tool") if isinstance(about, dict) else None
    by_umbi = tool == "umbi" or (stamped and tool == "unknown")
    valuations = document.child("valuations").child("states")
    index.valuations = layout = parse_layout(valuations, by_umbi=by_umbi)
    if layout:
        most, uneven = n * layout.record_bytes, len(set(layout.sizes)) > 1
        index.arrays[VALUATIONS] = Array("uint", 8, most, may_be_shorter=uneven)
        index.arrays[CLASSES] = Array("uint", 32, n, "default")
    return index


def _kind(system: Document) -> str:
    time, n = system.get("time", str), system.count("#states")
    choices = system.count("#choices", n)
    if time not in TIMES.values():
        cause = f"its time is {quoted(time)}"
    elif system.count("#observations", 0):
        cause = "it has observations"
    elif system.count("#players", 0):
        cause = "it has players, as an MDP or a game has"
    elif choices > n:
        cause = f"it has {choices:,} choices for {n:,} states"
    else:
        return "ctmc" if time == TIMES["ctmc"] else "dtmc"
    raise ModelError(f"{system.place}: this is no Markov chain: {cause}. Export a DTMC or CTMC.")


def _numbers(declared: Document, length: int) -> Array:
    name = declared.get("type", str)
    bits = declared.count("size", 128 if name == "rational" else 64)
    if name == "rational":
        known = 0 < bits <= WIDEST_NUMBER and bits % 128 == 0
    else:
        known = bits in {"double": (64,), "int": (32, 64), "uint": (32, 64)}.get(name, ())
    if not known:
        raise ModelError(
            f"{declared.place}: values of type {quoted(name)} and size {bits} are not those of "
            "a plain chain. Export it with doubles or rationals, and without intervals."
        )
    return Array(name, bits, length)


def _add_annotations(index: Index, annotations: Document) -> None:
    lengths = {"states": index.n_states, "choices": index.n_choices, "branches": index.n_branches}
    for name, (identifier, label) in _by_name(annotations.child("aps")).items():
        if "states" not in label.get("applies-to", list, ["states"]):
            raise label.error("a label must apply to states")
        index.labels[name] = member = annotation_member("aps", identifier, "states")
        index.arrays[member] = Array("bool", 1, index.n_states)
    for name, (identifier, reward) in _by_name(annotations.child("rewards")).items():
        index.rewards[name] = {}
        for part in reward.strings("applies-to"):
            if part not in lengths:
                raise reward.error(f"a chain has no {quoted(part)} to reward")
            index.rewards[name][part] = member = annotation_member("rewards", identifier, part)
            index.arrays[member] = _numbers(reward.child("type"), lengths[part])


def _by_name(group: Document) -> dict[str, tuple[str, Document]]:
    """Each annotation's identifier and description, under the name that its user gave it."""
    found = {}
    for identifier in group.fields:
        annotation = group.child(identifier)
        name = annotation.get("alias", str, identifier)
        if name in found:
            raise group.error(f"two entries are named {quoted(name)}")
        found[name] = identifier, annotation
    return found
