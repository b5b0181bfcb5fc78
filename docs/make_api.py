"""Write ``api.md`` from the docstrings of the public names. Run it as ``make api``."""

from __future__ import annotations

import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

PAGE = Path(__file__).with_name("api.md")
MODULES = ("sparsemc", "sparsemc.reliability", "sparsemc.plot", "sparsemc.distributed")
_INTRODUCTION = """\
# API reference

Every public name, as `help()` describes it; `help()` has the examples too. `make api` writes this
page from the docstrings."""


def public_names(module: str) -> Iterator[tuple[str, Any]]:
    """The path and the object of each name of a module, and of each member of its classes."""
    home = importlib.import_module(module)
    for name in sorted(home.__all__, key=str.lower):
        thing = getattr(home, name)
        yield f"{module}.{name}", thing
        if inspect.isclass(thing):
            for member, value in inspect.getmembers(thing, _is_ours):
                if not member.startswith("_"):
                    yield f"{module}.{name}.{member}", value


def is_property(thing: Any) -> bool:
    return isinstance(thing, property | functools.cached_property)


def _is_ours(member: Any) -> bool:
    written = inspect.isroutine(member) and hasattr(member, "__code__")
    return is_property(member) or (written and member.__module__.startswith("sparsemc"))


def _signature(thing: Any) -> str:
    """The parameters and their defaults, without annotations."""
    if is_property(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _prose(lines: list[str]) -> str:
    """reStructuredText as Markdown, in which an indented block is code too."""
    return re.sub(r"::$", ":", "\n".join(lines).replace("``", "`"), flags=re.MULTILINE).strip()


def _description(thing: Any) -> Iterator[str]:
    doc = NumpyDocString(inspect.getdoc(thing) or "")
    yield from (_prose(doc[section]) for section in ("Summary", "Extended Summary"))
    items = []
    for section in ("Parameters", "Attributes", "Returns", "Yields", "Raises"):
        lead = "" if section == "Parameters" else f"*{section.replace('butes', 'bute')}* "
        for name, kind, lines in doc[section]:
            head = f"`{name}` ({kind})" if name and kind else f"`{name or kind}`"
            items.append(f"- {lead}{head}: {_prose([' '.join(lines)])}")
    yield "\n".join(items)
    yield from (_prose(doc[section]) for section in ("Notes", "References"))


def page() -> str:
    parts = [_INTRODUCTION]
    for module in MODULES:
        parts.append(f"## {module}")
        for path, thing in public_names(module):
            name = path.removeprefix(f"{module}.")
            call = f"`{name}{_signature(thing)}`"
            parts += [f"#### {call}"] if "." in name else [f"### {name}", call]
            parts += _description(thing)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
