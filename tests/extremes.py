"""Small random chains whose rates, rewards, starts and times span the range of doubles.

Each ``*_case`` gives a question that takes the solver's keywords, and its true answer. Finite
horizons are worked out in decimals that cannot underflow, and the others in exact fractions.
"""

import decimal
import math
from decimal import Decimal
from fractions import Fraction
from functools import partial

import numpy as np

import sparsemc as smc
from tests import chains


def magnitudes(rng, shape):
    """Numbers near one scale, which is often extreme, and some far below it."""
    scale = rng.choice([0, 0, rng.uniform(-300, 300), rng.choice([-295, 295])])
    drop = (rng.random(shape) < 0.4) * rng.uniform(0, rng.choice([3, 120, 300]), shape)
    return 10.0 ** np.maximum(scale - drop + rng.uniform(-1, 1, shape), -305)


def random_chain(rng):
    n = int(rng.integers(2, 6))
    edges = (rng.random((n, n)) < rng.choice([0.1, 0.5])) | np.eye(n, k=1, dtype=bool)
    rates = edges * ~np.eye(n, dtype=bool) * magnitudes(rng, (n, n))
    start = np.eye(n)[0]
    if rng.random() < 0.4:
        weights = (start + rng.random(n) > 0.4) * magnitudes(rng, n)
        start = weights / weights.sum()
    if rng.random() < 0.7:
        return smc.CTMC.from_rates(rates, initial=start)
    moves = rates / rates.sum(axis=1).max() / 2
    return smc.DTMC(moves + np.diag(1 - moves.sum(axis=1)), initial=start)


def random_reward(rng, n):
    earning = (rng.random(n) < 0.3) | (np.arange(n) == n - 1)
    return earning * magnitudes(rng, n) * rng.choice([[1] * n, rng.choice([-1, 1], n)])


def random_set(rng, n):
    return (rng.random(n) < rng.choice([0, 0.5])) | (np.arange(n) == n - 1)


def random_times(rng, chain):
    reach = rng.choice([1, 1, 2.5, 2.5, 14, 300])
    powers = rng.uniform(-reach, reach, rng.integers(1, 3))
    if chain.kind == "dtmc":
        return [int(10 ** abs(power)) - 1 for power in powers]
    powers -= math.log10(-chain.matrix.diagonal().min())
    return (10 ** np.clip(powers, -305, 305) * (rng.random(powers.size) > 0.05)).tolist()


def exact_start(chain):
    start = [Fraction(p) for p in chain.initial]
    return np.array(start) / sum(start)


def evolution(Q, reward, t, discrete):
    """``E(t)``, and the total of ``reward`` from each state. Only the last step subtracts."""
    n, rate = len(Q), 1 if discrete else max(-Q[i][i] for i in range(len(Q))) or 1
    doublings = 0 if discrete else int(rate * Fraction(t)).bit_length() + 12
    digits = 40 + (t.bit_length() if discrete else doublings) // 3
    with decimal.localcontext(prec=digits, Emin=-(10**6), Emax=10**6):
        exact = np.vectorize(lambda x: Decimal(x.numerator) / x.denominator, otypes=[object])
        eye, shifted = np.eye(n + 2, dtype=object), np.zeros((n + 2, n + 2), object)
        shifted[:n] = [
            [*row, Fraction(max(r, 0.0)), Fraction(max(-r, 0.0))]
            for row, r in zip(Q, map(float, reward), strict=True)
        ]
        shifted += rate * eye
        if discrete:
            power = np.linalg.matrix_power(exact(shifted), t)
        else:
            h = Fraction(t) / 2**doublings
            step, power = exact(shifted * h), eye
            for j in range(n + digits // 3, 0, -1):
                power = eye + step @ power / j
            power = np.linalg.matrix_power(power * exact(-rate * h).item().exp(), 2**doublings)
        # What lies below 1e-2000 counts only as not being 0, which keeps the fractions short.
        power = np.array(
            [[Fraction(x and max(x, Decimal("1e-2000"))) for x in row] for row in power]
        )
    return power[:n, :n], power[:n, n] - power[:n, n + 1]


def stopped(Q, stop):
    return [[0 * x for x in row] if halts else row for row, halts in zip(Q, stop, strict=True)]


def horizon_case(rng):
    chain = random_chain(rng)
    n, Q, start = chain.n_states, chains.exact_generator(chain), exact_start(chain)
    times, reward, target = random_times(rng, chain), random_reward(rng, n), random_set(rng, n)

    def at_times(Q, reward):
        return [evolution(Q, reward, t, chain.kind == "dtmc") for t in times]

    kind = rng.integers(6)
    if kind == 0:
        return partial(smc.transient, chain, times), [start @ E for E, _ in at_times(Q, reward)]
    if kind == 1:
        truth = [chains.exact_dot(start @ E, reward) for E, _ in at_times(Q, reward)]
        return partial(smc.expected_reward, chain, reward, times), truth
    if kind < 4:
        stop = (kind == 3) & target
        truth = [start @ total for _, total in at_times(stopped(Q, stop), reward * ~stop)]
        return partial(smc.accumulated_reward, chain, reward, times, target=stop), truth
    avoid, each = rng.random(n) < 0.15, bool(kind == 5)
    hits = [E[:, target].sum(axis=1) for E, _ in at_times(stopped(Q, target | avoid), reward)]
    ask = partial(
        smc.hitting_probability, chain, target, avoid=avoid, within=times, all_states=each
    )
    return ask, hits if each else [start @ hit for hit in hits]


def long_run_case(rng):
    chain = random_chain(rng)
    n, Q, start = chain.n_states, chains.exact_generator(chain), exact_start(chain)
    reward, target, kind = random_reward(rng, n), random_set(rng, n), rng.integers(7)
    if kind < 3:
        law = np.array(chains.exact_limit(Q, start))
        if kind == 0:
            return partial(smc.stationary, chain), law
        if kind == 1:
            return partial(smc.long_run_reward, chain, reward), chains.exact_dot(law, reward)
        ends = [law[members].sum() for members in smc.classify(chain).closed]
        return partial(smc.absorption_probabilities, chain), ends
    if kind < 5 or min(chains.exact_hitting(Q, target)) < 1:
        avoid, each = rng.random(n) < 0.3, bool(kind == 3)
        hit = chains.exact_hitting(Q, target, avoid)
        ask = partial(smc.hitting_probability, chain, target, avoid=avoid, all_states=each)
        return ask, hit if each else start @ hit
    if kind == 5:
        total = chains.exact_total(Q, ~target, reward)
        return partial(smc.accumulated_reward, chain, reward, target=target), start @ total
    time, moment = chains.exact_total(Q, ~target, [1] * n), int(rng.integers(1, 3))
    if moment == 2:
        time = chains.exact_total(Q, ~target, [2 * x - (chain.kind == "dtmc") for x in time])
    return partial(smc.absorption_time, chain, target, moment=moment), start @ time


def covers(result, truth):
    """Whether the error bounds the miss. The references are good to 30 digits."""
    value, error, truth = (
        np.asarray(result.value),
        np.asarray(result.error),
        np.array(truth, object),
    )
    for at in np.ndindex(error.shape):
        if error[at] == math.inf:
            continue
        if not np.isfinite(value[at]).all():
            return False
        doubt = np.abs(np.atleast_1d(truth[at])).sum() / 10**30
        if chains.distance(value[at], truth[at]) - doubt > error[at]:
            return False
    return True
