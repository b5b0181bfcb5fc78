"""``sparsemc info``: the size, names and structure of a chain."""

from __future__ import annotations

import argparse
import json
from typing import Any

import numpy as np

from sparsemc.cli import process, targets
from sparsemc.cli.output.progress import activity
from sparsemc.cli.output.report import print_table
from sparsemc.cli.sources import open_source
from sparsemc.core.answers.plain import jsonable
from sparsemc.core.chain import Chain, parts_of
from sparsemc.core.parts import ChainParts
from sparsemc.core.rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.model_files.model_file import ModelFile
from sparsemc.queries.structure import classify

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
        print(json.dumps(jsonable(facts), allow_nan=False))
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
        "questions": list(source.questions),
    }


def _of_model(source: ModelFile) -> dict[str, Any]:
    try:
        chain = source.build()
    except ModelError as error:
        if not source._described.questions:
            raise
        return {"no_chain": str(error)}  # Its own questions may need none.
    if not isinstance(chain, Chain):
        return {"kind": "ctmc", "states": np.inf}
    parts = parts_of(chain)
    names = {
        "initial": _start(parts),
        "labels": {name: np.count_nonzero(mask) for name, mask in chain.labels.items()},
        "rewards": list(chain.rewards),
        "transition_rewards": list(parts.jump_rewards),
        "variables": list(chain.variables),
        "state_names": [str(name) for name in chain.states or ()],
    }
    reading = {"read_as": parts.reading} if parts.reading else {}
    return {**reading, "kind": chain.kind, "states": chain.n_states, **_structure(chain), **names}


def _structure(chain: Chain) -> dict[str, Any]:
    rates = parts_of(chain).rates
    facts: dict[str, Any] = {
        "storage": "sparse" if isinstance(rates, SparseRates) else "matrix-free"
    }
    if chain.kind == "ctmc":
        facts["largest_exit_rate"] = float(rates.exit.max())
    facts["absorbing_states"] = np.count_nonzero(rates.exit == 0)
    if not isinstance(rates, SparseRates) and rates.work > _QUICK_WORK:
        return facts
    loops = np.count_nonzero(parts_of(chain).loops)
    structure = classify(chain)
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


def _start(parts: ChainParts) -> str | None:
    start = parts.start
    if isinstance(start, np.ndarray):
        if np.count_nonzero(start) > 1:
            return f"a law on {np.count_nonzero(start):,} states"
        start = int(np.argmax(start))
    return None if start is None else parts.state_space.namer()(start)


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
