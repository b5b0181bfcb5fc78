"""A checked reader of one TOML table or list, whose errors name the file and the key."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from sparsemc.errors import ModelError, suggest
from sparsemc.language import Expression

Key: TypeAlias = str | int
#: The default of a key that must be there.
REQUIRED: Any = object()
#: Characters of a value that a message quotes.
_QUOTED = 80
#: Doubles hold every whole number up to here.
_WHOLE = 2**53


class Table:
    """One table of a model file, or one list, whose keys are then 0, 1, ...

    Each reader takes a key and, if the key is optional, a default, which is returned as it is.
    Wherever a number is due, a string holds an expression of the constants. A key that nobody has
    read or tested with ``in`` is refused by ``finish``, which the framework calls.

    Iterating gives the keys in the file's order: the user's own names, or a list's indices.
    """

    def __init__(
        self, data: dict | list, file: str, constants: Mapping[str, Any], place: str = ""
    ) -> None:
        self.file, self.constants, self.place = file, constants, place
        self._data: dict[Key, Any] = dict(enumerate(data)) if isinstance(data, list) else data
        self._asked: set[Key] = set()
        self._children: dict[Key, Table] = {}

    def __iter__(self) -> Iterator[Any]:
        self._asked.update(self._data)
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __contains__(self, key: Key) -> bool:
        spelled = self._spelled(key)
        self._asked.add(spelled)
        return spelled in self._data

    def raw(self, key: Key, default: Any = REQUIRED) -> Any:
        """The value as TOML gives it."""
        if key not in self:
            if default is REQUIRED:
                raise self._missing(key)
            return default
        return self._data[self._spelled(key)]

    def is_list(self, key: Key) -> bool:
        """Whether the key is there and holds a list, or an expression that gives one."""
        try:
            return isinstance(self._evaluated(key, None), list)
        except ModelError:  # It may be a name, or a function of some arguments.
            return False

    def is_table(self, key: Key) -> bool:
        return isinstance(self.raw(key, None), dict)

    def text(self, key: Key, default: Any = REQUIRED, *, choices: Collection[str] = ()) -> str:
        """A string. With ``choices`` it is one of them, in whatever letter case it was written."""
        if default is not REQUIRED and key not in self:
            return default
        value = self.raw(key)
        if not isinstance(value, str):
            raise self.error(key, "Give text in quotes.")
        if not choices or value in choices:
            return value
        for choice in choices:
            if choice.casefold() == value.strip().casefold():
                return choice
        raise self.error(key, f"That is no choice here. {suggest(value, choices)}")

    def flag(self, key: Key, default: Any = REQUIRED) -> bool:
        """``true``, ``false`` or a condition on the constants."""
        if default is not REQUIRED and key not in self:
            return default
        value = self.scalar(key)
        if not isinstance(value, bool):
            raise self.error(key, "Give true or false.")
        return value

    def scalar(self, key: Key) -> bool | int | float:
        """A number or truth value in its own type."""
        value = self._evaluated(key, REQUIRED)
        if not isinstance(value, int | float):
            raise self.error(key, "Give one number, or an expression in quotes.")
        if isinstance(value, int) and abs(value) > _WHOLE:
            raise self.error(key, "This whole number is too large. Write it as in 1e20.")
        if math.isnan(value):
            raise self.error(key, "This is not a number (NaN). Check how it is computed.")
        return value

    def number(
        self,
        key: Key,
        default: Any = REQUIRED,
        *,
        least: float = -math.inf,
        most: float = math.inf,
        infinite: bool = False,
    ) -> float:
        """A number from ``least`` to ``most``. It may be ``inf`` only where ``infinite`` is set."""
        if default is not REQUIRED and key not in self:
            return default
        value = self.scalar(key)
        if isinstance(value, bool):
            raise self.error(key, "This is true or false. Give a number.")
        if math.isinf(value) and not infinite:
            raise self._out_of_place(key, value, "a finite number")
        if not least <= value <= most:
            limit = f"{least:.15g} or more" if value < least else f"{most:.15g} or less"
            raise self._out_of_place(key, value, limit)
        return float(value)

    def integer(
        self, key: Key, default: Any = REQUIRED, *, least: float = -_WHOLE, most: float = _WHOLE
    ) -> int:
        """A whole number from ``least`` to ``most``."""
        if default is not REQUIRED and key not in self:
            return default
        value = self.number(key, least=least, most=most)
        if not value.is_integer():
            raise self._out_of_place(key, value, "a whole number")
        return int(value)

    def function(self, key: Key, arguments: Sequence[str]) -> Function:
        """A number or an expression, as a function that takes ``arguments`` in that order."""
        return Function(self.expression(key), arguments, self.constants)

    def expression(self, key: Key) -> Expression:
        """A parsed expression, whose errors name the file and the key. A number is one too."""
        value = self.raw(key)
        text = value if isinstance(value, str) else repr(self.scalar(key)).lower()
        return Expression(text, self.locate(key))

    def table(self, key: Key, default: Any = REQUIRED) -> Table:
        """A table inside this one. The default, if any, is a dict that stands in for it."""
        return self._child(key, self.raw(key, default), dict, "a table, such as { name = 1 }")

    def items(self, key: Key, default: Any = REQUIRED) -> Table:
        """A list inside this one, to be read by index. The default is a list to stand in."""
        return self._child(key, self._evaluated(key, default), list, "a list in square brackets")

    def tables(self, key: Key, default: Any = REQUIRED) -> list[Table]:
        """The tables ``[[key]]``. A single ``[key]`` counts as a list of one."""
        if self.is_table(key):
            return [self.table(key)]
        items = self.items(key, default)
        return [items.table(i) for i in items]

    def with_constants(self, more: Mapping[str, Any]) -> Table:
        """The same table with further names in its expressions, such as a member's number."""
        view = Table(self._data, self.file, {**self.constants, **more}, self.place)
        view._asked, view._children = self._asked, self._children
        return view

    def where(self, key: Key | None = None) -> str:
        """The path of a key, as in ``questions[0].t``."""
        if key is None:
            return self.place
        if isinstance(key, int):
            return f"{self.place}[{key}]"
        name = str(self._spelled(key))
        name = name if name.replace("-", "_").isidentifier() else repr(name)
        return f"{self.place}.{name}" if self.place else name

    def locate(self, key: Key | None = None) -> str:
        """The file and the path of a key, as a message starts."""
        return ": ".join(filter(None, (self.file, self.where(key))))

    def error(self, key: Key | None, message: str) -> ModelError:
        """An error to raise about a key, or with ``None`` about this table as a whole."""
        place = self.locate(key)
        value = None if key is None else self._data.get(self._spelled(key))
        if isinstance(value, str | int | float):
            shown = str(value).lower() if isinstance(value, bool) else repr(value)
            place += f" is {shown[:_QUOTED]}{'...' if len(shown) > _QUOTED else ''}"
        error = ModelError(f"{place}: {message}")
        error.file = self.file or None
        return error

    @contextmanager
    def blame(self, key: Key | None = None) -> Iterator[None]:
        """Put the file and the key before any ``ModelError`` from the block that lacks them."""
        try:
            yield
        except ModelError as error:
            # Without a file the keys are the command's flags.
            if str(error).startswith(f"{self.file}: " if self.file else "--"):
                error.file = self.file or None
                raise
            raise self.error(key, str(error)) from None

    def finish(self) -> None:
        """Refuse the first key, here or further in, that was never asked for."""
        for key in self._data:
            if isinstance(key, str) and key not in self._asked:
                known = sorted(name for name in self._asked if isinstance(name, str))
                hint = suggest(key, known) if known else "Remove it."
                raise self.error(None, f"The key {key!r} is unknown here. {hint}")
        for child in self._children.values():
            child.finish()

    def _spelled(self, key: Key) -> Key:
        """The key as the file spells it. Letter case counts in keys of one letter, as T and t."""
        if key in self._data or isinstance(key, int) or len(key) == 1:
            return key
        return next((name for name in self._data if str(name).lower() == key.lower()), key)

    def _evaluated(self, key: Key, default: Any) -> Any:
        value = self.raw(key, default)
        return self.expression(key).evaluate(self.constants) if isinstance(value, str) else value

    def _child(self, key: Key, value: Any, form: type[dict | list], wanted: str) -> Table:
        if not isinstance(value, form):
            raise self.error(key, f"Give {wanted}.")
        if isinstance(self.raw(key, None), str):  # Its items are numbers, and may vary by member.
            return Table(value, self.file, self.constants, self.where(key))
        if key not in self._children:
            self._children[key] = Table(value, self.file, self.constants, self.where(key))
        child = self._children[key]
        return child if child.constants is self.constants else child.with_constants(self.constants)

    def _out_of_place(self, key: Key, value: float, wanted: str) -> ModelError:
        shown = f"{value:.15g}"
        found = "" if str(self.raw(key)) in (shown, str(value)) else f"That comes to {shown}. "
        return self.error(key, f"{found}Give {wanted}.")

    def _missing(self, key: Key) -> ModelError:
        if isinstance(key, int):
            return self.error(None, f"This has {len(self)} entries. Give at least {key + 1}.")
        others = {str(name).lower(): name for name in self._data if name not in self._asked}
        if near := difflib.get_close_matches(key.lower(), others, n=1):
            found = others[near[0]]
            return self.error(None, f"The key {found!r} is unknown here. Did you mean {key!r}?")
        return self.error(None, f"The key {key!r} is missing. Add it.")


class Function:
    """An expression as a function of numbers or arrays, which are broadcast together.

    ``uses`` holds the arguments that it depends on, so a constant has none. An argument hides a
    constant of the same name.
    """

    def __init__(
        self, expression: Expression, arguments: Sequence[str], constants: Mapping[str, Any]
    ) -> None:
        self.arguments = tuple(arguments)
        self.uses = expression.names.intersection(arguments)
        self._expression, self._constants = expression, dict(constants)
        self(*(np.empty(0) for _ in arguments))  # Finds unknown names now, and tries no value.

    def __call__(self, *values: Any) -> Any:
        given = dict(zip(self.arguments, values, strict=True))
        result = self._expression.evaluate(self._constants | given)
        if isinstance(result, list):
            raise ModelError(f"{self._expression.where} gives a list. Take an item of it.")
        shape = np.broadcast_shapes(*map(np.shape, values))
        return np.array(np.broadcast_to(result, shape), float) if shape else float(result)
