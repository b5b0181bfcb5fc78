"""The index of a UMB archive: which members a chain has, and how long each must be.

Nothing here reads an array, so it serves a reader of row slices as well as that of whole files.
The format is specified at https://github.com/pmc-tools/umb.
"""

from __future__ import annotations

import tarfile
from dataclasses import dataclass, field

from sparsemc.core.errors import ModelError
from sparsemc.io.archives import Stream
from sparsemc.io.documents import Document
from sparsemc.io.notices import quoted
from sparsemc.io.umb_valuations import Layout, parse_layout

VERSION = 1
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
#: Bits of a rational beyond which a file is taken to be damaged.
_WIDEST_RATIONAL = 2**20


@dataclass(frozen=True)
class Array:
    """A member: ``length`` little-endian items of ``bits`` bits each."""

    #: "uint", "int", "double", "rational" or "bool".
    type: str
    bits: int
    length: int
    required: bool = True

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
    n_branches: int
    n_initial: int | None
    #: Each member that a chain can use, by its path in the archive.
    arrays: dict[str, Array] = field(default_factory=dict)
    #: The member of each label.
    labels: dict[str, str] = field(default_factory=dict)
    #: The members of each reward, under "states", "choices" and "branches".
    rewards: dict[str, dict[str, str]] = field(default_factory=dict)
    valuations: Layout | None = None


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


def check_member(stream: Stream, member: tarfile.TarInfo, array: Array) -> None:
    """Require a member to be as long as the index says."""
    if member.size != array.nbytes:
        raise ModelError(
            f"{stream.path}: {quoted(member.name)} has {member.size:,} bytes, and the index "
            f"claims {array.length:,} entries, or {array.nbytes:,} bytes. Export the file again."
        )


def parse_index(document: Document) -> Index:
    version = document.get("format-version", int)
    if version != VERSION:
        raise ModelError(
            f"{document.place}: this is version {version} of UMB, and sparsemc reads version "
            f"{VERSION}. Upgrade sparsemc, or export the chain in another format."
        )
    system = document.child("transition-system")
    n, m = system.count("#states"), system.count("#branches")
    index = Index(_kind(system), n, m, system.count("#initial-states", None))
    index.arrays = {
        CHOICES: Array("uint", 64, n + 1, required=False),
        INDPTR: Array("uint", 64, n + 1, required=m != n),
        TARGETS: Array("uint", 64, m, required=m > 0),
        PROBABILITIES: _numbers(system.child("branch-probability-type"), m),
        INITIAL: Array("bool", 1, n, required=bool(index.n_initial)),
    }
    if index.kind == "ctmc":
        index.arrays[EXIT_RATES] = _numbers(system.child("exit-rate-type"), n)
    _add_annotations(index, document.child("annotations"))
    index.valuations = layout = parse_layout(document.child("valuations").child("states"))
    if layout:
        index.arrays[VALUATIONS] = Array("uint", 8, n * layout.record_bytes)
        index.arrays[CLASSES] = Array("uint", 32, n, required=False)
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
    elif choices != n:
        cause = f"it has {choices:,} choices for {n:,} states"
    else:
        return "ctmc" if time == TIMES["ctmc"] else "dtmc"
    raise ModelError(f"{system.place}: this is no Markov chain: {cause}. Export a DTMC or CTMC.")


def _numbers(declared: Document, length: int) -> Array:
    name = declared.get("type", str)
    bits = declared.count("size", 128 if name == "rational" else 64)
    if name == "rational":
        known = 0 < bits <= _WIDEST_RATIONAL and bits % 128 == 0
    else:
        known = bits in {"double": (64,), "int": (32, 64), "uint": (32, 64)}.get(name, ())
    if not known:
        raise ModelError(
            f"{declared.place}: values of type {quoted(name)} and size {bits} are not those of "
            "a plain chain. Export it with doubles or rationals, and without intervals."
        )
    return Array(name, bits, length, required=length > 0)


def _add_annotations(index: Index, annotations: Document) -> None:
    lengths = {"states": index.n_states, "choices": index.n_states, "branches": index.n_branches}
    for name, (identifier, _) in _by_name(annotations.child("aps")).items():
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
