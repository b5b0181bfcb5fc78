"""Draws from a phase-type law, by running many paths at once until they end."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type.phases import Phases


def run_to_absorption(phases: Phases, size: int, rng: np.random.Generator) -> Vector:
    rates, end = phases.rates.assembled(), phases.order
    jumps = sp.csr_array(sp.hstack([rates.matrix, sp.csr_array(rates.leak[:, None])]))
    # Each row's probabilities sum to 1, so row i covers the stretch from i to i + 1.
    shares = np.cumsum(jumps.data / np.repeat(rates.exit, np.diff(jumps.indptr)))
    times = np.zeros(size)
    phase = rng.choice(end + 1, size, p=np.append(phases.start, phases.atom))
    paths = np.arange(size)
    while (running := phase != end).any():
        paths, phase = paths[running], phase[running]
        exit = rates.exit[phase]
        if phases.discrete:
            times[paths] += rng.geometric(np.minimum(exit, 1.0))
        else:
            times[paths] += rng.standard_exponential(paths.size) / exit
        entry = np.searchsorted(shares, phase + rng.random(paths.size), side="right")
        phase = jumps.indices[np.clip(entry, jumps.indptr[phase], jumps.indptr[phase + 1] - 1)]
    return times
