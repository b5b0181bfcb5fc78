"""Every long-run and absorption method, on hard random chains, against exact arithmetic."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import sparsemc as smc
from tests import chains
from tests.chains import distance, exact_dot, exact_generator, hard_chains

METHODS = ["auto", "gth", "lu", "bicgstab", "multilevel"]
every_method = pytest.mark.parametrize("method", METHODS)
seeds = st.integers(0, 2**32 - 1)


def ask(question, *args, method, **keywords):
    """The result. A forced method may miss the tolerance, but its bound must hold even then."""
    try:
        result = question(*args, method=method, **keywords)
    except smc.ConvergenceError as error:
        if method in ("auto", "gth"):
            raise
        return error.result
    assert result.proved
    return result


def covered(result, truth):
    return math.isinf(result.error) or distance(result.value, truth) <= result.error


def some_states(rng, n):
    mask = rng.random(n) < 0.25
    mask[rng.integers(n)] = True
    return mask


def sure_states(Q, target):
    return np.array([p == 1 for p in chains.exact_hitting(Q, target)])


@every_method
@given(hard_chains())
def test_stationary(method, chain):
    truth = chains.exact_limit(exact_generator(chain), chain.initial)
    assert covered(ask(smc.stationary, chain, method=method), truth)


@given(hard_chains())
def test_each_entry_of_the_stationary_law(chain):
    truth = chains.exact_limit(exact_generator(chain), chain.initial)
    value = smc.stationary(chain, rtol=1e-12, atol=0).value
    assert all(distance(x, p) <= p / 10**12 for x, p in zip(value, truth, strict=True))


@every_method
@given(hard_chains(), seeds)
def test_long_run_reward(method, chain, seed):
    rng = np.random.default_rng(seed)
    reward = rng.normal(size=chain.n_states) * some_states(rng, chain.n_states)
    chain = chain.with_initial(rng.multinomial(16, np.ones(chain.n_states) / chain.n_states) / 16)
    truth = exact_dot(chains.exact_limit(exact_generator(chain), chain.initial), reward)
    assert covered(ask(smc.long_run_reward, chain, reward, method=method, atol=0), truth)


@every_method
@given(hard_chains(), seeds)
def test_hitting_probability(method, chain, seed):
    rng = np.random.default_rng(seed)
    target, avoid = some_states(rng, chain.n_states), some_states(rng, chain.n_states)
    truth = chains.exact_hitting(exact_generator(chain), target, avoid)
    keywords = {"avoid": avoid, "method": method, "atol": 0}
    assert covered(ask(smc.hitting_probability, chain, target, **keywords), truth[0])
    each = ask(smc.hitting_probability, chain, target, all_states=True, **keywords)
    assert all(distance(x, p) <= e for x, p, e in zip(each.value, truth, each.error, strict=True))


@every_method
@given(hard_chains(), seeds, st.integers(1, 3))
def test_moments_of_the_absorption_time(method, chain, seed, order):
    Q, n = exact_generator(chain), chain.n_states
    target = some_states(np.random.default_rng(seed), n)
    sure = sure_states(Q, target)
    moments = [[Fraction(1)] * n]
    for k in range(1, order + 1):
        b = [k * m for m in moments[-1]]
        if chain.kind == "dtmc":  # From E[(T - 1)**k] = P m_k, which the solver does not use.
            terms = [(math.comb(k, j) * (-1) ** (k - j + 1), moments[j]) for j in range(k)]
            b = [sum(weight * m[i] for weight, m in terms) for i in range(n)]
        moments.append(chains.exact_total(Q, sure & ~target, b))
    found = ask(smc.absorption_time, chain, target, moment=order, all_states=True, method=method)
    assert np.array_equal(np.isinf(found.value), ~sure)
    assert all(
        distance(found.value[i], moments[-1][i]) <= found.error[i] for i in np.flatnonzero(sure)
    )


@every_method
@given(hard_chains(), seeds)
def test_signed_reward_until_a_target(method, chain, seed):
    rng, Q = np.random.default_rng(seed), exact_generator(chain)
    target, reward = some_states(rng, chain.n_states), rng.normal(size=chain.n_states)
    sure = sure_states(Q, target)
    found = ask(smc.accumulated_reward, chain, reward, target=target, method=method)
    if sure[0]:
        assert covered(found, chains.exact_total(Q, sure & ~target, reward)[0])
    else:
        assert (found.value, found.error) == (math.inf, 0)


@every_method
@given(hard_chains())
def test_absorption_probabilities(method, chain):
    Q, states = exact_generator(chain), np.arange(chain.n_states)
    closed = smc.classify(chain).closed
    truth = [chains.exact_hitting(Q, np.isin(states, members))[0] for members in closed]
    assert covered(ask(smc.absorption_probabilities, chain, method=method), truth)


@pytest.mark.parametrize("method", ["auto", "lu", "bicgstab"])
@given(chains.hard_rates(6), seeds)
def test_quasi_stationary(method, rates, seed):
    rng, n = np.random.default_rng(seed), len(rates)
    rates = np.pad(rates, (0, 1))
    rates[:n, n] = some_states(rng, n) * 10.0 ** rng.uniform(-9, 1, n)
    chain = chains.ctmc(rates)
    alive = smc.classify(chain).transient
    assume(0 in alive)
    with mpmath.workdps(120):
        Q = chains.mp_generator(chain)
        reached = [i for i in alive if chains.reaches(Q.tolist())[0, i]]
        power = mpmath.matrix([[-Q[int(i), int(j)] for j in reached] for i in reached]) ** -1
        inverse = power.copy()
        for _ in range(100):
            power = power * power / mpmath.mnorm(power, 1) ** 2
        law = power[0, :] / sum(power[0, :])
        found = ask(smc.quasi_stationary, chain, method=method, atol=0)
        assert (
            sum(abs(found.value[i] - p) for i, p in zip(reached, law, strict=True)) <= found.error
        )
        if found.proved:
            assert found.stats["decay_rate"] == pytest.approx(
                float(1 / sum(law * inverse)), rel=1e-8
            )
