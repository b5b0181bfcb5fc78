"""``sparsemc info``: the size, names and structure of a chain."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

import sparsemc
from sparsemc.cli import process, targets
from sparsemc.cli.output import export
from sparsemc.cli.output.progress import activity
from sparsemc.cli.output.terminal import print_table
from sparsemc.cli.sources import open_source
from sparsemc.core.chain import Chain
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.formats.interpret import how_read
from sparsemc.model_files import ModelFile
from sparsemc.model_files.references import state_namer

#: A matrix-free chain is assembled for its structure if a product takes fewer multiplications.
_QUICK_WORK = 10**7
#: Items of a list that the table shows. ``--json`` has them all.
_ITEMS = 12
_HEADINGS = {"labels": "states by label", "periods": "periods of closed classes"}


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot is not None:
        targets.check_picture(arguments.plot, arguments.file)
    source = open_source(arguments)
    with process.stdout_reserved(), activity("loading"):
        facts = _of_file(source) | _of_model(source)
    if arguments.json:
        print(export.dumps(facts))
    else:
        rows = [[_HEADINGS.get(k, k.replace("_", " ")), _text(v)] for k, v in facts.items()]
        print_table(None, [row for row in rows if row[1] and row[0] != "title"], title=source.title)
    if arguments.plot is not None:
        from sparsemc.cli.output import pictures

        pictures.draw_chain(source, arguments.plot)
    return process.DONE


def _of_file(source: ModelFile) -> dict[str, Any]:
    if not source.kind:
        return {}
    return {
        "title": source.title,
        "description": " ".join(source.description.split()),
        "model": source.kind,
        "constants": source.constants,
        "questions": [question.name for question in source.questions],
    }


def _of_model(source: ModelFile) -> dict[str, Any]:
    try:
        chain = source.model.chain()
    except ModelError as error:
        if not source.model.questions:
            raise
        return {"no_chain": str(error)}  # Its own questions may need none.
    if not isinstance(chain, Chain):
        return {"kind": "ctmc", "states": np.inf}
    names = {
        "initial": _start(chain),
        "labels": {name: np.count_nonzero(mask) for name, mask in chain.labels.items()},
        "rewards": list(chain.rewards),
        "transition_rewards": list(chain._jump_rewards),
        "variables": list(chain.variables),
        "state_names": [str(name) for name in chain.states or ()],
    }
    reading = {"read_as": how} if (how := how_read(chain)) else {}
    return {**reading, "kind": chain.kind, "states": chain.n_states, **_structure(chain), **names}


def _structure(chain: Chain) -> dict[str, Any]:
    rates = chain._rates
    facts: dict[str, Any] = {
        "storage": "sparse" if isinstance(rates, SparseRates) else "matrix-free"
    }
    if chain.kind == "ctmc":
        facts["largest_exit_rate"] = float(rates.exit.max())
    facts["absorbing_states"] = np.count_nonzero(rates.exit == 0)
    if not isinstance(rates, SparseRates) and rates.work > _QUICK_WORK:
        return facts
    loops = np.count_nonzero(chain._loops)
    structure = sparsemc.classify(chain)
    if chain.kind == "dtmc":
        facts["periods"] = np.unique(np.array(structure.periods)[structure._closed]).tolist()
    return {
        "transitions": rates.assembled().rows.data.size + loops,
        "self_loops": loops,
        **facts,
        "irreducible": structure.irreducible,
        "classes": len(structure.classes),
        "closed_classes": len(structure.closed),
    }


def _start(chain: Chain) -> str | None:
    start = chain._start
    if isinstance(start, np.ndarray):
        if np.count_nonzero(start) > 1:
            return f"a law on {np.count_nonzero(start):,} states"
        start = int(np.argmax(start))
    return None if start is None else state_namer(chain)(start)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return _text([f"{name} = {_item(item)}" for name, item in value.items()])
    if isinstance(value, list):
        more = [f"... ({len(value):,} in all)"] * (len(value) > _ITEMS)
        return "; ".join([*map(_item, value[:_ITEMS]), *more])
    return _item(value)


def _item(value: Any) -> str:
    if value is None:
        return "none chosen"
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, list):
        return f"[{_text(value)}]"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return f"{value:.8g}" if isinstance(value, float) else str(value)
