"""Model files: TOML with ``format = 1``, a ``kind``, ``[constants]`` and ``[[questions]]``.

To add a kind, write one module here, list it in ``kinds.py`` and describe its keys in docs/::

    def read(table: Table) -> Model:
        rates = table.matrix("rates")                      # Read every key now,
        cost = table.function("cost", ["k", "age"], None)
        build = functools.cache(lambda: Plant(rates, cost))   # and build later, once.

        def ask_best(question: Table) -> Solve:            # Likewise for a question's keys.
            limit = question.number("limit", math.inf, least=0, infinite=True)

            def solve(options: Options) -> Choice:
                best = build().optimize(limit, rtol=options.rtol)
                return Choice(best.value, best.error, best.proved, "scan", {"age": best.policy})

            return solve

        questions = {"optimize": ask_best}
        return Model(lambda: build().chain, questions, curves=lambda: build()._curves())

The framework reads ``format``, ``kind``, ``title``, ``description`` and ``[constants]``, and each
question's ``ask``, ``name``, ``rtol``, ``atol`` and ``method``. It refuses any key that nobody has
read before it builds or solves anything, and puts the file and the question before any
``ModelError`` that comes later. ``with table.blame(key):`` names the key as well.

``table.py`` has the readers of keys, ``laws.py`` that of lifetimes, ``chains.py`` those of a
chain's ``time``, states and start, and ``model.py`` the answers that a question can give. A model
class with a method ``_curves() -> list[Curves]`` can be drawn by ``sparsemc.plot.model`` too.
"""

from sparsemc.model_files.loading import ModelFile, open_model, read_chain

__all__ = ["ModelFile", "open_model", "read_chain"]
