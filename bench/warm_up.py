"""Use each method of the engine once, on a chain just large enough for compiled kernels."""

import contextlib

import numpy as np
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.solvers.linear import plan as linear
from sparsemc.solvers.transient import evolve


def grid(side, drift=0.98):
    """Two queues side by side. They mix slowly, so that no method has an easy way out."""
    queue = sp.diags_array([np.full(side - 1, drift), np.ones(side - 1)], offsets=[1, -1])
    return smc.CTMC.from_rates(sp.kronsum(queue, queue), initial=np.full(side**2, side**-2.0))


def warm_up():
    chain = grid(170)
    index = np.arange(chain.n_states)
    reward, target = np.cos(index) ** 2, index == 0
    for method in ("auto", *linear.METHODS):
        with contextlib.suppress(smc.ModelError):  # The method's back end is not installed.
            smc.stationary(chain, method=method)
            smc.long_run_reward(chain, reward, method=method)
            smc.absorption_time(chain, target, method=method)
    for method in ("auto", *evolve.METHODS):
        with contextlib.suppress(smc.ModelError):  # Squaring takes only small chains.
            smc.transient(chain, 500, method=method)
            smc.accumulated_reward(chain, reward, 500, method=method)
            smc.hitting_probability(chain.with_initial(50), target, within=500, method=method)
    smc.expm_multiply(chain.matrix.T, chain.initial, t=500)
    smc.classify(chain)
