"""``sparsemc solve --distributed``. Every rank solves, and rank 0 alone prints and writes."""

from __future__ import annotations

import argparse
import functools
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from sparsemc import distributed
from sparsemc.cli import process, solve, sources
from sparsemc.cli.streams import DASH
from sparsemc.core.answers.axes import axes_of, errors_of
from sparsemc.core.display import display
from sparsemc.core.result import revised
from sparsemc.distributed import faults, vectors
from sparsemc.distributed.model_questions import shared_question, started
from sparsemc.distributed.sources import of_model_file
from sparsemc.distributed.world import world
from sparsemc.errors import ModelError
from sparsemc.model_files.description import Description
from sparsemc.model_files.model_file import ModelFile
from sparsemc.model_files.records import Record


def run(arguments: argparse.Namespace) -> int:
    try:
        first = distributed.rank() == 0
    except ModelError:
        process.defer_to_first_rank()
        raise
    if not first:
        warnings.simplefilter("ignore")
    try:
        with faults.together():
            return _solve(arguments, first=first)
    except (ModelError, MemoryError, OSError):
        if first:
            raise
        return process.BAD_INPUT


def _solve(arguments: argparse.Namespace, *, first: bool) -> int:
    with faults.alone():  # Only rank 0 needs a place to write to.
        if arguments.file == DASH:
            raise ModelError("Only one rank has standard input, and each must read. Name a file.")
        own = arguments if first else _changed(arguments, outputs=[], plots=[])
        source, questions = solve.prepare(own)
    chain = functools.cache(lambda: _chain(arguments, source))
    questions = [
        shared_question(question, chain, solve.overrides(arguments)) for question in questions
    ]
    # One answer in a .npy file is a plain array, which can be written without being gathered.
    arrays = (file for file in arguments.outputs if Path(file).suffix.lower() == ".npy")
    streamed = list(arrays) if len(questions) == 1 else []
    arguments = _changed(arguments, outputs=[f for f in arguments.outputs if f not in streamed])
    whole = arguments.json or arguments.outputs or arguments.plots

    def keep(record: Record) -> Record:
        for file in streamed:
            with process.writing():
                distributed.write(record.result, file)
        return _gathered(record) if whole else _abridged(record, chain())

    salvage = first and solve.prints_table(arguments)
    records = solve.answer_all(arguments, source, questions, salvage=salvage, keep=keep)
    status = process.DONE
    with faults.alone(), vectors.unwinding():
        if first:
            status = solve.deliver(
                arguments, replace(source, _described=Description(_no_picture)), records
            )
    return world().largest(status)


def _changed(arguments: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    return argparse.Namespace(**{**vars(arguments), **changes})


def _chain(arguments: argparse.Namespace, source: ModelFile) -> distributed.Chain:
    for flag in sources.chain_file_options(arguments):
        raise ModelError(f"--{flag} does not go with --distributed, which reads UMB. Drop it.")
    if source.kind:
        chain = of_model_file(source, arguments.file)
    else:
        constants = dict.fromkeys(arguments.set)
        chain = distributed.read(arguments.file, format=arguments.format, constants=constants)
    return sources.starter(arguments.initial, started)(chain)


def _no_picture() -> NoReturn:
    raise ModelError("A distributed chain cannot be drawn. Ask for a curve, or drop --plot.")


def _gathered(record: Record) -> Record:
    return replace(record, result=distributed.gather(record.result) or record.result)


def _abridged(record: Record, chain: distributed.Chain) -> Record:
    """A vector's record with just the entries that the table shows, and the shape of the whole."""
    result = record.result
    if not vectors.is_spread(result):
        return record
    law, own, count = axes_of(result).law, chain.owned, len(np.atleast_2d(result.value))
    most = display.ROWS if count <= display.COLUMNS else display.COLUMNS
    weights = np.atleast_2d(result.value).max(axis=0)
    if law:
        chosen = display.largest(weights, most)
    else:
        chosen = [i - own.start for i in display.spread(chain.n_states, most) if i in own]
    names, errors = chain._parts.state_space.printed() or own, errors_of(result)
    entries = world().total(
        [(own[i], weights[i], names[i], result.value[..., i], errors[..., i]) for i in chosen]
    )
    entries.sort(key=lambda entry: entry[0])
    kept = display.largest(np.array([entry[1] for entry in entries]), most)
    _, _, states, values, bounds = zip(*(entries[k] for k in kept), strict=True)
    shown = revised(
        result,
        value=np.stack(values, axis=-1),
        error=result.error if law else np.stack(bounds, axis=-1),
        states=states,
    )
    note = f"{'The largest' if law else 'Evenly spaced:'} {most} of {chain.n_states:,} states."
    error = world().largest(float(np.max(result.error, initial=0.0)))
    whole = np.broadcast_to(0.0, vectors.whole_shape(result))
    return replace(record, result=shown, abridged=(note * (chain.n_states > most), whole, error))
