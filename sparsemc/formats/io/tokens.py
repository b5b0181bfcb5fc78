"""Read a table of text a block of lines at a time, with no Python loop over the lines."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sparsemc.core.validation import MAX_ENTRIES
from sparsemc.errors import ModelError
from sparsemc.formats.io.archives import read_bytes
from sparsemc.formats.io.text import as_utf8, quoted
from sparsemc.kernels import decimals
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices, Mask, Vector

T = TypeVar("T")
H = TypeVar("H", bound=Hashable)

#: Bytes in a block: its arrays stay in cache, and outweigh the cost of the NumPy calls.
_BLOCK = 2**20
#: Bytes of text that Python converts in less time than it takes to load the compiled kernel.
COMPILE_ABOVE = 2**22
#: Doubles hold every integer below this.
_EXACT = 2.0**53
_NEWLINE, _SPACE = b"\n "
#: No-break and other wide spaces in UTF-8, as in text copied from a web page or a document.
_WIDE_SPACE = re.compile(rb"\xc2\xa0|\xe2\x80[\x80-\x8a\xaf]|\xe3\x80\x80")
_QUOTED_OR_WIDE_SPACE = re.compile(rb'("[^"\n]*")|' + _WIDE_SPACE.pattern)


def parse_number(word: bytes | str) -> float:
    """The value of a decimal or of a fraction ``p/q``, rounded once. Anything else gives NaN.

    >>> parse_number("1/8"), parse_number("1_0")
    (0.125, nan)
    """
    text = word.decode("latin-1") if isinstance(word, bytes) else word
    if "_" in text or not text.isascii():
        return math.nan
    try:
        numerator, slash, denominator = text.partition("/")
        return int(numerator) / int(denominator) if slash else float(text)
    except (ValueError, ArithmeticError):
        return math.nan


def numbering() -> defaultdict[Any, int]:
    """A dict that numbers its keys in the order in which they are first looked up."""
    return defaultdict(itertools.count().__next__)


def distinct(items: Iterable[H]) -> tuple[list[H], Indices]:
    """The distinct items in order of appearance, and the place among them of each item."""
    numbers = numbering()
    codes = np.fromiter(map(numbers.__getitem__, items), np.intp)
    return list(numbers), codes


def joined(blocks: Iterable[Iterable[Any]]) -> list[Any]:
    """Each array over all blocks, in the widest type that any block needs."""
    return [np.concatenate(pieces) for pieces in zip(*blocks, strict=True)]


class Text:
    """A stretch of a file. Header lines are taken from its front, and then the rest is scanned."""

    def __init__(self, name: str, data: bytes, start: int = 0, end: int | None = None) -> None:
        self.name, self.data = name, data
        self.start, self.end = start, len(data) if end is None else end
        #: Where the line that was taken last begins.
        self.taken = start

    @classmethod
    def of(cls, path: Path) -> Text:
        """The text of a file, with plain spaces for the others outside quotation marks."""
        data = as_utf8(read_bytes(path), str(path))
        if not data.isascii() and _WIDE_SPACE.search(data):
            data = _QUOTED_OR_WIDE_SPACE.sub(lambda found: found[1] or b" ", data)
        return cls(str(path), data)

    def error(self, message: str, at: int | None = None) -> ModelError:
        """An error in the line of the offset ``at``, by default the line taken last."""
        line = self.data.count(b"\n", 0, self.taken if at is None else at) + 1
        return ModelError(f"{self.name}, line {line}: {message}")

    def line_end(self, at: int) -> int:
        found = self.data.find(b"\n", at, self.end)
        return self.end if found < 0 else found

    def raw_line(self) -> str | None:
        """Take the next line as it is, or ``None`` at the end."""
        if self.start >= self.end:
            return None
        self.taken, end = self.start, self.line_end(self.start)
        self.start = min(end + 1, self.end)
        return self.data[self.taken : end].decode()

    def line(self, comment: str | None = "#") -> str:
        """Take the next line that is neither blank nor a comment, or ``""`` at the end."""
        while (line := self.raw_line()) is not None:
            if (line := line.strip()) and not (comment and line.startswith(comment)):
                return line
        return ""

    def peek(self, comment: str | None = "#") -> str:
        """What ``line`` would return."""
        return Text(self.name, self.data, self.start, self.end).line(comment)

    def counts(self, line: str, form: str) -> list[int]:
        """The counts of a header line, one for each word of ``form``."""
        words = line.split()
        if len(words) != len(form.split()) or not all(
            word.isascii() and word.isdecimal() and len(word) < 20 for word in words
        ):
            found = quoted(line) if line else "the end of the file"
            raise self.error(f"expected the numbers '{form}', and found {found}. Correct it.")
        return [int(word) for word in words]

    def check_count(self, declared: int, found: int, what: str, at: int) -> None:
        """Require as many items as the header at the offset ``at`` declares."""
        if declared != found:
            raise self.error(
                f"the header claims {declared:,} {what}, and the file has {found:,}. It is "
                "truncated or was edited: export it again, or correct the header.",
                at,
            )

    def scan(
        self, parse: Callable[[Block], T], *, separators: bytes = b"", comment: bytes = b"#"
    ) -> list[T]:
        """``parse`` of each block of the remaining lines, in order. There is at least one.

        White space and ``separators`` part the words, and ``comment`` opens a line to skip.
        """

        def run(bounds: tuple[int, int]) -> T:
            return parse(Block(self, *bounds, separators, comment))

        bounds = list(self._bounds())
        if self.end - self.start <= COMPILE_ABOVE:
            return list(map(run, bounds))
        with ThreadPoolExecutor(thread_pool.pool.threads) as threads:
            return list(threads.map(run, bounds))

    def columns(self, parse: Callable[[Block], tuple[Any, ...]], **how: bytes) -> list[Any]:
        """``scan``, for a ``parse`` that returns arrays. Those of all blocks are joined."""
        return joined(self.scan(parse, **how))

    def _bounds(self) -> Iterator[tuple[int, int]]:
        start = self.start
        while (end := self.line_end(start + _BLOCK)) < self.end:
            yield start, end
            start = end
        yield start, self.end


class Block:
    """The words of some whole lines. Methods take arrays of word numbers.

    ``first`` holds the first word of each line that has any, and ``lengths`` how many it has.
    """

    def __init__(self, text: Text, start: int, end: int, separators: bytes, comment: bytes) -> None:
        self.text, self.offset = text, start
        self.bytes = np.frombuffer(text.data, np.uint8, end - start, start)
        inside = np.zeros(end - start + 2, bool)
        np.greater(self.bytes, _SPACE, out=inside[1:-1])
        for separator in separators:
            inside[1:-1] &= self.bytes != separator
        edges = np.flatnonzero(inside[1:] != inside[:-1])
        self.starts, self.ends = edges[0::2], edges[1::2]
        self._newlines = np.flatnonzero(self.bytes == _NEWLINE)
        after_line = np.searchsorted(self.starts, self._newlines)
        bounds = np.concatenate([[0], after_line, [self.starts.size]])
        self.first, self.lengths = bounds[:-1], np.diff(bounds)
        self.keep(self.lengths > 0)
        if comment:
            self.keep(~self.begin_with(self.first, comment))

    def keep(self, lines: Mask) -> None:
        """Forget the other lines."""
        if not lines.all():
            self.first, self.lengths = self.first[lines], self.lengths[lines]

    def positions(self, words: Indices) -> Indices:
        """The offsets of words in the file."""
        return self.starts[words] + self.offset

    def line_ends(self, words: Indices) -> Indices:
        """The places in the block where the lines of these words end."""
        ends = np.append(self._newlines, self.bytes.size)
        return ends[np.searchsorted(ends, self.starts[words])]

    def error(self, word: int, message: str) -> ModelError:
        return self.text.error(message, self.offset + int(self.starts[word]))

    def require(self, good: Mask, words: Indices, form: str) -> None:
        """Refuse the line of the first of ``words`` that is not ``good``."""
        if not good.all():
            word, data = words[good.argmin()], self.text.data
            at = self.offset + int(self.starts[word])
            line = data[data.rfind(b"\n", 0, at) + 1 : self.text.line_end(at)].strip()
            raise self.error(word, f"expected {form}, and found {quoted(line)}. Correct the line.")

    def table(self, form: str) -> list[Indices]:
        """The words by column, where each line must have as many as ``form``."""
        width = len(form.split())
        self.require(self.lengths == width, self.first, f"'{form}'")
        return [self.first + column for column in range(width)]

    def later_words(self) -> tuple[Indices, Indices]:
        """Each word that is not the first of its line, and the number of that line."""
        lines = np.repeat(np.arange(self.first.size), self.lengths - 1)
        skipped = self.first + 1 - (np.cumsum(self.lengths - 1) - (self.lengths - 1))
        return np.arange(lines.size) + skipped[lines], lines

    def byte_at(self, places: Indices) -> Indices:
        return self.bytes.take(places, mode="clip")

    def begin_with(self, words: Indices, prefix: bytes) -> Mask:
        starts = self.starts[words]
        found = self.bytes[starts] == prefix[0]
        hits = np.flatnonzero(found)
        starts = starts[hits]
        same = self.ends[words[hits]] - starts >= len(prefix)
        for k in range(1, len(prefix)):
            same &= self.byte_at(starts + k) == prefix[k]
        found[hits] = same
        return found

    def equal(self, words: Indices, word: bytes) -> Mask:
        found = self.begin_with(words, word)
        hits = words[found]
        found[found] = self.ends[hits] - self.starts[hits] == len(word)
        return found

    def strings(self, starts: Indices, ends: Indices) -> tuple[list[bytes], Indices]:
        """The distinct pieces of text between these places of the block, and which each is."""
        spans = map(slice, (starts + self.offset).tolist(), (ends + self.offset).tolist())
        return distinct(map(self.text.data.__getitem__, spans))

    def values(self, words: Indices, skip: int = 0, named: Mapping[bytes, float] = {}) -> Vector:
        """The numbers that words spell after ``skip`` bytes, with NaN for what is none."""
        starts, ends = self.starts[words] + skip, self.ends[words]
        values = np.full(words.size, np.nan)
        if len(self.text.data) > COMPILE_ABOVE:
            decimals.parse.compiled(self.bytes, starts, ends, decimals.powers_of_ten(), values)
        left = np.flatnonzero(np.isnan(values))
        if left.size:
            pieces, codes = self.strings(starts[left], ends[left])
            values[left] = np.array([named.get(p, parse_number(p)) for p in pieces])[codes]
        return values

    def numbers(
        self, words: Indices, *, signed: bool = True, named: Mapping[bytes, float] = {}
    ) -> Vector:
        """The values of words that must be finite numbers."""
        values = self.values(words, named=named)
        self._refuse(~np.isfinite(values), words, "is not a finite number. Write it as 0.25 or 1/4")
        if not signed:
            self._refuse(values < 0, words, "is negative, and no rate or probability. Correct it")
        return values

    def indices(self, words: Indices, size: int = MAX_ENTRIES, base: int = 0) -> Indices:
        """The values, less ``base``, of words that must number one of ``size`` things."""
        values = self.values(words) - base
        with np.errstate(invalid="ignore"):
            indices = values.astype(np.int32)
        bad = (indices != values) | (indices < 0) | (indices >= min(size, MAX_ENTRIES))
        self._refuse(bad, words, f"is not an index from {base} to {size - 1 + base}. Correct it")
        return indices

    def variable(self, words: Indices) -> Any:
        """The values of one variable in the lines of a self."""
        true = self.equal(words, b"true")
        if (true | self.equal(words, b"false")).all():
            return true
        values = self.values(words)
        unread = words[np.isnan(values)]
        self.require(self.equal(unread, b"nan"), unread, "numbers, or else true and false")
        if (np.abs(values) < _EXACT).all() and (values == np.floor(values)).all():
            return values.astype(np.int64)
        return values

    def _refuse(self, bad: Mask, words: Indices, cause: str) -> None:
        if bad.any():
            word = words[bad.argmax()]
            found = self.bytes[self.starts[word] : self.ends[word]].tobytes()
            raise self.error(word, f"{quoted(found)} {cause}.")
