"""Make a distributed chain. Each rank builds its own rows, and all call with the same model."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsemc.building import options
from sparsemc.building.products import ComponentProduct
from sparsemc.building.rules import MAX_STATES, Rules
from sparsemc.core.chain import Named
from sparsemc.distributed import faults, slices
from sparsemc.distributed.building import exploration, storing
from sparsemc.distributed.building.operators import share_operator
from sparsemc.distributed.building.umb_slice import UmbSlices
from sparsemc.distributed.chain import Chain
from sparsemc.distributed.world import Shares, return_memory, world
from sparsemc.errors import ModelError, warn
from sparsemc.formats.contents import INIT
from sparsemc.formats.files import MODEL_FILE, as_path, format_of
from sparsemc.formats.interpret import TEN_DIGITS
from sparsemc.formats.io import archives
from sparsemc.formats.umb import umb_index
from sparsemc.loading import open_file
from sparsemc.model_files.kinds.kronecker import Factored
from sparsemc.model_files.model_file import ModelFile
from sparsemc.numerics.arrays import Vector

_CONVERT = "Convert it on one machine: sparsemc convert FILE chain.umb"


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    constants: Mapping[str, Any] | None = None,
    initial: Any = None,
) -> Chain:
    """Read an uncompressed UMB file, or a model file of rules or Kronecker factors.

    States have the numbers that ``sparsemc.read`` gives.

    Parameters
    ----------
    path : str or path
        A file that every rank can open.
    format : str, optional
        Its format, if the suffix does not tell.
    constants : mapping, optional
        Values in place of a model file's own.
    initial : optional
        A start in place of the file's, as for ``Chain.with_initial``.

    Returns
    -------
    Chain
        The chain, of which this rank holds a run of states.
    """
    with faults.together():
        name = format_of(path := as_path(path), format)
        if name == MODEL_FILE:
            chain = of_model_file(open_file(path, constants, name), path)
        elif name != "umb":
            raise ModelError(
                f"{path}: a rank cannot read just its own rows of the format {name}. {_CONVERT}"
            )
        elif constants:
            raise ModelError(f"{path} is a chain, and has no constants to set. Leave them out.")
        else:
            chain = _of_umb(path)
        return chain if initial is None else chain.with_initial(initial)


def from_rows(
    n_states: int,
    rows: Callable[[range], Any],
    *,
    time: str = "continuous",
    initial: Any = 0,
    labels: Named = None,
    rewards: Named = None,
    transition_rewards: Named = None,
    variables: Named = None,
) -> Chain:
    """Make a chain from a function that gives its rows.

    Parameters
    ----------
    n_states : int
        The number of states of all ranks together.
    rows : callable
        ``rows(states)`` returns a matrix of rates, with a row for each state of that range and a
        column for each state of the chain. It is called for batches of this rank's states. A
        generator's negative diagonal is ignored, and a state without entries is absorbing.
    time : {"continuous", "discrete"}
        In discrete time the entries are probabilities.
    initial : optional
        The start, as for ``Chain.with_initial``.
    labels, rewards, variables : mapping, optional
        As for ``CTMC``, with vectors and masks as ``Chain`` describes them.
    transition_rewards : mapping, optional
        Vectors by name, which pay for every jump out of a state.

    Returns
    -------
    Chain
        The chain, of which this rank holds a run of states.
    """
    with faults.together():
        discrete = options.is_discrete(time)
        shares = Shares.even(options.limit(n_states, "n_states"))
        if not callable(rows):
            raise ModelError(
                f"rows is a {type(rows).__name__}. Give a function of a range of states."
            )
        chain = Chain(*storing.store(shares, rows, discrete), discrete)
        chain._described(labels, rewards, transition_rewards, variables)
        return chain.with_initial(initial)


def from_operator(
    R: Any,
    *,
    time: str = "continuous",
    initial: Any = 0,
    labels: Named = None,
    rewards: Named = None,
    transition_rewards: Named = None,
    variables: Named = None,
) -> Chain:
    """Make a chain from a rate operator.

    A sum of Kronecker products stays matrix-free. Of any other operator, each rank stores its own
    rows.

    Parameters
    ----------
    R : Operator
        The rates, from ``kron``, ``kronsum``, ``blocks`` or ``low_rank``.
    time : {"continuous", "discrete"}
        In discrete time the entries are probabilities.
    initial : optional
        The start, as for ``Chain.with_initial``.
    labels, rewards, variables : mapping, optional
        As for ``CTMC``, with vectors and masks as ``Chain`` describes them.
    transition_rewards : mapping, optional
        Vectors by name, which pay for every jump out of a state.

    Returns
    -------
    Chain
        The chain, of which this rank holds a run of states.
    """
    with faults.together():
        discrete = options.is_discrete(time)
        rates, loops = share_operator(R, discrete, needs_loops=bool(transition_rewards))
        chain = Chain(rates, loops, discrete)
        chain._described(labels, rewards, transition_rewards, variables)
        return chain.with_initial(initial)


def from_rules(rules: Rules, *, max_states: int | None = None) -> Chain:
    """Make the chain of ``rules.build()``, with the same numbers for its states.

    Parameters
    ----------
    rules : Rules
        The model.
    max_states : int, optional
        The limit on all states together. By default, each rank adds the limit of ``build``.

    Returns
    -------
    Chain
        The chain, of which this rank holds a run of states.
    """
    with faults.together():
        if not isinstance(rules, Rules):
            raise ModelError(f"rules is a {type(rules).__name__}. Give a sparsemc.Rules.")
        return _of_rules(rules, max_states)


def of_model_file(file: ModelFile, path: object) -> Chain:
    """The chain of a model file that every rank has opened."""
    described = file._described
    try:
        if isinstance(described, Factored):
            return _of_product(described.product)
        if isinstance(described.model, Rules):
            return _of_rules(described.model, described.model._max_states)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    raise ModelError(
        f"{path}: a model of kind {file.kind!r} is built whole in one process, and only those of "
        f"the kinds 'rules' and 'kronecker' are shared out. {_CONVERT}"
    )


def _of_rules(rules: Rules, max_states: int | None) -> Chain:
    model = rules._linked()
    limit = MAX_STATES * world().size if max_states is None else max_states
    with faults.alone():
        starts = model.starts()
    shares, states = exploration.explore(model, starts, options.limit(limit, "max_states"))
    rates, loops = exploration.store_rules(model, shares, states)
    with faults.alone():
        named = model.named(states)
        earned = {n: exploration.earnings(model, n, states) for n in model.transition_rewards}
    chain = Chain(rates, loops, model.discrete)
    chain._described(**named, constants=model.definitions)._earning(earned)
    return_memory()
    return chain.with_initial(0 if len(starts) == 1 else None)


def _of_product(model: ComponentProduct) -> Chain:
    rates, loops = share_operator(model.operator(), model.discrete, needs_loops=False)
    chain = Chain(rates, loops, model.discrete)
    chain._described(**model.named(rates.shares.own), constants=model.constants)
    start = model.start() if model.has_first_state else partial(_product_law, model)
    return chain.with_initial(start)


def _product_law(model: ComponentProduct, states: range) -> Vector:
    laws = [
        math.prod(c.law[model.variable(axis, batch)] for axis, c in enumerate(model.components))
        for batch in slices.batches(states)
    ]
    return np.concatenate([np.empty(0), *laws])


def _of_umb(path: Path) -> Chain:
    with archives.open_stream(path) as stream:
        with faults.alone():
            file = UmbSlices(stream)
        shares, discrete = Shares.even(file.index.n_states), file.index.kind == "dtmc"
        rates, loops = storing.store(shares, file.rows, discrete)
        with faults.alone():
            own = shares.own
            labels, rewards, variables = file.labels(own), file.rewards(own), file.variables(own)
            earned = file.earnings(own)
            if umb_index.INITIAL in file:
                labels[INIT] = file.values(umb_index.INITIAL, own)
    marked = world().total(np.count_nonzero(labels.setdefault(INIT, np.zeros(len(own), bool))))
    if file.index.n_initial not in (None, marked):
        raise file.fault(f"{marked} states are initial, not {file.index.n_initial}")
    if (miss := world().largest(file.miss)) > TEN_DIGITS and world().rank == 0:
        warn(f"{path}: rows miss 1 by up to {miss:.1g}. That was taken for rounding, and mended.")
    chain = Chain(rates, loops, discrete)._described(labels, rewards, variables=variables)
    chain._earning(earned)
    return chain.with_initial(INIT if marked == 1 else None)
