"""Decode text files as people save them: with a byte-order mark, in UTF-16, in a code page."""

from __future__ import annotations

import codecs
import os
from pathlib import Path

from sparsemc.errors import ModelError, suggest, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Bytes in which to look for the zeros of UTF-16 without a mark.
_SAMPLE = 4096
#: Characters of a file's own text that a message repeats.
_LONGEST_QUOTE = 60


def quoted(text: str | bytes) -> str:
    """A piece of a file for a message: short, and with control characters spelled out."""
    piece = text[:_LONGEST_QUOTE]
    shown = piece.decode(errors="replace") if isinstance(piece, bytes) else piece
    return repr(shown + "..." * (len(text) > _LONGEST_QUOTE))


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, with ``\\n`` ending its lines. Any failure is a ``ModelError``."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    return decode(data, os.fspath(path))


def unreadable(path: str | os.PathLike[str], error: OSError) -> ModelError:
    """The error for a file that the system would not open."""
    path, fix = Path(path), "Check the path and its permissions."
    if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
        nearest = suggest(path.name, os.listdir(path.parent))
        fix = nearest if nearest.endswith("?") else "Check the path."
    return ModelError(f"{path} cannot be read: {error.strerror or error}. {fix}")


def decode(data: bytes, name: str) -> str:
    """The text that ``data`` encodes, with ``\\n`` ending its lines. ``name`` is for messages.

    >>> decode("état\\r\\n".encode("utf-16"), "states.csv")
    'état\\n'
    """
    return as_utf8(data, name).decode()


def as_utf8(data: bytes, name: str, *, keep_line_ends: bool = False) -> bytes:
    """``decode``, but as UTF-8. Plain ASCII, however large, is passed on without a copy."""
    if not data.isascii() or b"\0" in data[:_SAMPLE]:
        data = _decoded(data, name).lstrip("\ufeff").encode()
    if not keep_line_ends and b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
    if (at := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, at) + 1
        raise ModelError(
            f"{name}, line {line}: a zero byte, so this is a binary or damaged file. "
            "Save it as plain text."
        )
    return data


def _decoded(data: bytes, name: str) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        at = error.start
    line = data.count(b"\n", 0, at) + 1
    if encoding is None and b"\0" not in data and not _is_mostly_utf8(data):
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            pass
        else:
            # Nothing in a file says which code page it is in, so the guess is made known.
            warn(
                f"{name} is not UTF-8, and was read as Windows-1252: line {line} has "
                f"{text[max(at - 10, 0) : at + 10]!r}. If that looks wrong, save it as UTF-8."
            )
            return text
    raise ModelError(
        f"{name}, line {line}: the byte {data[at]:#04x} is not {encoding or 'UTF-8'} text, "
        "so the file is damaged or in another encoding. Save it as UTF-8."
    )


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether the bytes that are not UTF-8 are strays, among more characters that are."""
    readable = data.decode(errors="ignore")
    beyond_ascii = len(readable) - len(readable.encode("ascii", "ignore"))
    return beyond_ascii > len(data) - len(readable.encode())


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 > 4 * min(even, odd):  # Mostly ASCII, in pairs of bytes.
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
