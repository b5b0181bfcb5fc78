"""Parse TOML as people save and type it.

Valid TOML is read as it is. Anything else is tried once more with the slips put right that have
only one reading: a title line, a Markdown fence, curly quotes, non-breaking spaces, and decimal
commas. Limits that no model comes near keep time and memory linear in the size of the file.
"""

from __future__ import annotations

import contextlib
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from typing import Any

from sparsemc.core import memory
from sparsemc.errors import ModelError

#: Characters of a faulty line that a message quotes.
_QUOTED = 80
#: The parts of a dotted key, for which ``tomllib`` takes quadratic time and memory.
_MOST_PARTS = 32
#: The characters of a number or a bare key. Python prints no integer of over 4,300 digits.
_LONGEST_WORD = 2000
#: The levels of tables and lists, which keeps every walk over them clear of the recursion limit.
_MOST_LEVELS = 128
#: What the parsed tables take for each character of a list of short rows.
_BYTES_PER_CHARACTER = 20
#: A string that is left open matches too, or it would be scanned again from each later quote.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]++|\\[^\n])*+"?'
    r"|'''(?:[^']++|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?|#[^\n]*"
    r"|[“„][^“”\n]*+[”“]?|‘[^’\n]*+’?",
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
#: Text past a limit, as it looks without its strings and comments, with the fault and its fix.
_EXCESSES = (
    (
        re.compile(rf"\.(?:[ \t]*+[\w\0-]++[ \t]*+\.){{{_MOST_PARTS - 1}}}"),
        f"a key has more than {_MOST_PARTS} parts. Put a name that holds dots in quotes.",
    ),
    (
        re.compile(rf"(?<!\w)\w{{{_LONGEST_WORD + 1}}}"),
        f"a number or key has more than {_LONGEST_WORD:,} characters. "
        "Shorten it; a large number is written as in 1e20.",
    ),
)
_HINTS = (
    (r"=\s*[-+]?\d+[,' ]\d", "Write a number with a decimal point and no groups: 1000 or 1.0."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "Put a digit on each side of the decimal point: 0.5 or 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\s\"'\[{]", 'Text and expressions go in quotes, as in rate = "2 * mu".'),
    (r"^\s*[^\s\"'#=\[]*[^\x00-\x7f][^=]*=", "Put a name with accents in quotes."),
    (r"", "Correct the line, or the quote or bracket that is left open before it."),
)


def parse_document(text: str, file: str) -> dict[str, Any]:
    """The tables of a TOML text. ``file`` is for messages."""
    text = unicodedata.normalize("NFC", text)  # An accent can be typed in two ways.
    fix = "Keep a large matrix in a format such as .npz."
    memory.require(_BYTES_PER_CHARACTER * len(text), f"Reading {file}", fix)
    try:
        return _parse(file, text)
    except ValueError:
        pass
    try:
        return _parse(file, _mended(text))
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(_explain(file, text, str(error))) from None


def _parse(file: str, text: str) -> dict[str, Any]:
    code = _STRING_OR_COMMENT.sub(lambda string: _HOLE + "\n" * string[0].count("\n"), text)
    for pattern, fault in _EXCESSES:
        if found := pattern.search(code):
            line = code.count("\n", 0, found.start()) + 1
            raise ModelError(f"{file}, line {line}: {fault}")
    with contextlib.suppress(RecursionError):
        if _levels(document := tomllib.loads(text)) <= _MOST_LEVELS:
            return document
    raise ModelError(
        f"{file}: tables and lists are nested too deeply, and the limit is {_MOST_LEVELS} levels. "
        "Check that its brackets pair."
    )


def _levels(document: dict[str, Any]) -> int:
    """How deeply the tables and lists nest."""
    level: list[Any] = [document]
    count = 0
    while level:
        contents = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for items in contents for item in items if isinstance(item, (dict, list))]
        count += bool(level)
    return count


def _mended(text: str) -> str:
    """The text with its slips put right, and every line in its old place."""
    text = _FENCE.sub("", text)
    text = _TITLE.sub(lambda title: "\n" * title[0].count("\n"), text)
    held = iter([_straight(string) for string in _STRING_OR_COMMENT.findall(text)])
    code = _STRING_OR_COMMENT.sub(_HOLE, text).translate(_TYPOGRAPHY)
    code = "".join(map(_with_points, _statements(code)))
    return re.sub(_HOLE, lambda _: next(held), code)


def _straight(string: str) -> str:
    curly = re.fullmatch("[“„].*[”“]|‘.*’", string)
    return f'"{string[1:-1]}"' if curly else string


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
