"""The small language of model files, sets and rewards. It is parsed here, and never runs code.

A scope maps names to numbers, truth values, lists of them, NumPy arrays (worked on entry by
entry, and broadcast together) or other ``Expression`` objects (formulas). Entries named ``x[0]``,
``x[1]``, ... form the list ``x``. Whatever goes wrong is a ``ModelError``.

>>> Expression("min(n, 3) / 2 if n > 0 else 0").evaluate({"n": 5})
1.5
>>> import numpy as np
>>> cost = Expression("base[k] + age ** 2", where="plant.toml: repair_cost")
>>> cost.evaluate({"base": [1, 10], "k": 1, "age": np.array([0.0, 2.0])})
array([10., 14.])
>>> sorted(cost.names)
['age', 'base', 'k']
"""

from sparsemc.language.expression import Expression, require_name, resolve_constants

__all__ = ["Expression", "require_name", "resolve_constants"]
