"""Model files: TOML with ``format = 1``, a ``kind``, ``[constants]`` and ``[[questions]]``.

To add a kind, write one module in ``kinds/``, list it in its ``__init__.py`` and describe its keys
in docs/::

    _MEASURES = {"cost_rate": Measure({"age": any_times})}    # A method, and its keys' readers.

    def read(table: Table) -> Description:
        rates = arrays.matrix(table, "rates")                  # Read every key now,
        cost = table.function("cost", ["k", "age"])
        build = functools.cache(lambda: Plant(rates, cost))    # and build later, once.

        def ask_best(question: Table) -> Solve:                # Likewise for a question's keys.
            limit = question.number("limit", math.inf, least=0, infinite=True)

            def solve(options: Options) -> Answer:
                best = build().optimize(limit, rtol=options.rtol)
                return choice(best, "scan", {"age": best.policy})

            return solve

        questions = asks(_MEASURES, build) | {"optimize": ask_best}
        return Description(lambda: build().chain, questions, curves=lambda: build()._curves())

The framework reads ``format``, ``kind``, ``title``, ``description`` and ``[constants]``, and each
question's ``ask``, ``name``, ``rtol``, ``atol`` and ``method``. It refuses any key that nobody has
read before it builds or solves anything, and puts the file and the question before any
``ModelError`` that comes later. ``with table.blame(key):`` names the key as well.

``table.py`` has the readers of keys, ``arrays.py`` those of vectors and matrices, ``laws.py`` that
of lifetimes, and ``chains.py`` those of a chain's ``time``, states and start. ``description.py``
has the answers that a question can give. A model class with a method ``_curves() -> list[Curves]``
can be drawn by ``sparsemc.plot.model`` too.
"""
