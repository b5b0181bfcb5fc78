"""An expression of a model file as a function of named arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.language import Expression


class Function:
    """Takes numbers or arrays, which are broadcast together, and returns real numbers.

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
