"""JSON from a file, whose every value is checked as it is taken."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from sparsemc.errors import ModelError
from sparsemc.formats.io.text import quoted

_REQUIRED: Any = object()
_WORDS = {dict: "an object", list: "a list", str: "a string", int: "an integer", bool: "a Boolean"}


class Document:
    """A JSON object, and its place for messages."""

    def __init__(self, fields: object, place: str) -> None:
        self.place = place
        if not isinstance(fields, dict):
            raise self.error(f"{quoted(str(fields))} is not an object")
        self.fields: dict[str, Any] = fields

    @classmethod
    def parse(cls, data: bytes, place: str) -> Document:
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise ModelError(f"{place} is not JSON ({error}). Export the file again.") from None
        return cls(fields, place)

    def error(self, cause: str) -> ModelError:
        return ModelError(f"{self.place}: {cause}. Export the file again.")

    def get(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        """The value of ``key``, which must be exactly of the type ``kind``."""
        value = self.fields.get(key)
        if value is None:
            if default is _REQUIRED:
                raise self.error(f"{key!r} is missing")
            return default
        if type(value) is not kind:
            raise self.error(f"{key!r} is {quoted(str(value))}, and must be {_WORDS[kind]}")
        return value

    def count(self, key: str, default: Any = _REQUIRED) -> int:
        value = self.get(key, int, default)
        if value is not None and value < 0:
            raise self.error(f"{key!r} is {value}, and cannot be negative")
        return value

    def strings(self, key: str) -> list[str]:
        values = self.get(key, list)
        if not all(isinstance(value, str) for value in values):
            raise self.error(f"{key!r} must be a list of strings")
        return values

    def child(self, key: str) -> Document:
        """The object under ``key``, which is empty if there is none."""
        return Document(self.get(key, dict, {}), f"{self.place}, {quoted(key)}")

    def children(self, key: str) -> Iterator[Document]:
        """The objects of the list under ``key``."""
        for k, item in enumerate(self.get(key, list, [])):
            yield Document(item, f"{self.place}, {key}[{k}]")
