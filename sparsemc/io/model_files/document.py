"""Parse TOML as people save and type it.

Valid TOML is read as it is. Anything else is tried once more with the slips put right that have
only one reading: a title line, a Markdown fence, curly quotes, non-breaking spaces, and decimal
commas.
"""

from __future__ import annotations

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from typing import Any

from sparsemc.core.errors import ModelError
from sparsemc.io.text import read_text

#: Characters of a faulty line that a message quotes.
_QUOTED = 80
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*'|#[^\n]*'''
    r"|[“„][^“”\n]*[”“]|‘[^’\n]*’",
    re.DOTALL,
)
#: Holds the place of a string or comment. Decoded text never contains it.
_HOLE = "\0"
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_TITLE = re.compile(r"\A(?:[^=\[\n]*\n)+")
#: "1,000" is left alone, since it may be a thousand.
_DECIMAL_COMMA = re.compile(
    r"(=\s*[-+]?(?![1-9]\d{0,2},\d{3}(?![\deE]))\d+),(\d+(?:[eE][-+]?\d+)?[\s\0]*)\Z"
)
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": "", "\u2212": "-"})
_HINTS = (
    (r"=\s*[-+]?\d+[,' ]\d", "Write a number with a decimal point and no groups: 1000 or 1.0."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "Put a digit on each side of the decimal point: 0.5 or 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\s\"'\[{]", 'Text and expressions go in quotes, as in rate = "2 * mu".'),
    (r"^\s*[^\s\"'#=\[]*[^\x00-\x7f][^=]*=", "Put a name with accents in quotes."),
    (r"", "Correct the line, or the quote or bracket that is left open before it."),
)


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = unicodedata.normalize("NFC", read_text(path))  # An accent can be typed in two ways.
    try:
        return _parse(text)
    except ValueError:
        pass
    try:
        return _parse(_mended(text))
    except ValueError as error:
        raise ModelError(_explain(os.fspath(path), text, str(error))) from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Brackets are nested too deeply") from None


def _mended(text: str) -> str:
    """The text with its slips put right, and every line in its old place."""
    text = _FENCE.sub("", text)
    text = _TITLE.sub(lambda title: "\n" * title[0].count("\n"), text)
    held = iter([_straight(string) for string in _STRING_OR_COMMENT.findall(text)])
    code = _STRING_OR_COMMENT.sub(_HOLE, text).translate(_TYPOGRAPHY)
    code = "".join(map(_with_points, _statements(code)))
    return re.sub(_HOLE, lambda _: next(held), code)


def _straight(string: str) -> str:
    return string if string[0] in "\"'#" else f'"{string[1:-1]}"'


def _statements(code: str) -> Iterator[str]:
    """The lines, with those of one bracket joined."""
    lines, depth = [], 0
    for line in code.splitlines(keepends=True):
        lines.append(line)
        depth += sum(map(line.count, "[{")) - sum(map(line.count, "]}"))
        if depth <= 0:
            yield "".join(lines)
            lines, depth = [], 0
    yield "".join(lines)


def _with_points(statement: str) -> str:
    """Turn ``a = 0,5`` into ``a = 0.5``, and ``[0,5; 2]`` into ``[0.5, 2]``."""
    if ";" not in statement:
        return _DECIMAL_COMMA.sub(r"\1.\2", statement)
    pointed = re.sub(r"(?<=\d),(?=\d)", ".", statement)
    if "," in pointed or re.search(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?![\deE])", statement):
        return statement  # Commas part items here too, or may group thousands.
    return pointed.replace(";", ",")


def _explain(file: str, text: str, reason: str) -> str:
    found = re.search(r" \(at line (\d+), column \d+\)", reason)
    if found is None:
        return f"{file} is not valid TOML: {reason}. Check that it is whole and its brackets pair."
    number = int(found[1])
    line = [*text.split("\n"), ""][number - 1].strip()
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        fix = "A key or table is given twice; keep one."
    else:
        fix = next(hint for pattern, hint in _HINTS if re.search(pattern, line[:_QUOTED]))
    return (
        f"{file}, line {number}: {line[:_QUOTED]!r} is not valid TOML "
        f"({reason[: found.start()]}). {fix}"
    )
