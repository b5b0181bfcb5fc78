"""Every transient method, against mpmath on hard chains: the error covers the truth."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.solvers.transient.evolve import METHODS
from tests.chains import ctmc, dtmc, hard_rates, mp_generator

DIGITS = 90
#: The greatest rate times time that each method is asked to reach.
REACH = {"uniformization": 3e3, "krylov": 3e3, "shift-invert": 1e11, "squaring": 1e14, "auto": 1e14}
SHARES = [1.0, 0.0, 0.37, 1e-5]
shares = st.floats(0, 1)


def exact(chain, t, reward, stopped=()):
    """The matrix of laws at ``t`` with the states ``stopped`` absorbing, and the total rewards."""
    n = chain.n_states
    with mpmath.workdps(DIGITS):
        whole = mpmath.zeros(n + 1)
        whole[:n, :n] = mp_generator(chain)
        whole[:n, n] = mpmath.matrix(list(map(float, reward)))
        for i in stopped:
            whole[i, :] = mpmath.zeros(1, n + 1)
        if chain.kind == "ctmc":
            power = mpmath.expm(whole * float(t))
        else:
            power = (whole + mpmath.eye(n + 1)) ** int(t)
    entries = np.array(power.tolist(), object)
    return entries[:n, :n], entries[:n, n]


def gap(value, truth):
    return np.abs((np.asarray(value, object) - truth).astype(float))


def times_for(chain, reach, share):
    end = 1e-3 * (reach / 1e-3) ** share
    if chain.kind == "dtmc":
        return [int(end * part) for part in SHARES]
    return [end * part / max(-chain.matrix.diagonal().min(), 1e-3) for part in SHARES]


def best_effort(question, *args, **keywords):
    """A bound in norm may miss the tolerance of a tiny value. It must hold all the same."""
    try:
        return question(*args, **keywords)
    except smc.ConvergenceError as error:
        assert keywords["method"] == "shift-invert"
        return error.result


def check_all_questions(chain, times, method):
    n = chain.n_states
    reward, options = np.cos(np.arange(n)) * 10.0 ** (np.arange(n) % 3), {"method": method}
    laws = smc.transient(chain, times, **options)
    rates = [
        best_effort(smc.expected_reward, chain, r, times, **options) for r in (reward, abs(reward))
    ]
    totals = best_effort(smc.accumulated_reward, chain, reward, times, **options)
    until = best_effort(smc.accumulated_reward, chain, reward, times, target=[n - 1], **options)
    hit = best_effort(smc.hitting_probability, chain, [n - 1], within=times, **options)
    every = best_effort(
        smc.hitting_probability, chain, [n - 1], within=times, all_states=True, **options
    )
    assert all(result.proved for result in (laws, *rates, totals, until, hit, every))
    for i, t in enumerate(times):
        free, earned = exact(chain, t, reward)
        stopped, earned_until = exact(chain, t, reward, [n - 1])
        noise = 10.0 ** (20 - DIGITS)
        assert gap(laws.value[i], free[0]).sum() <= laws.error[i] + noise
        for result, r in zip(rates, (reward, abs(reward)), strict=True):
            assert gap(result.value[[i]], free[0] @ r) <= result.error[i] + noise
        assert gap(totals.value[[i]], earned[0]) <= totals.error[i] + noise
        assert gap(until.value[[i]], earned_until[0]) <= until.error[i] + noise
        assert gap(hit.value[[i]], stopped[0, -1]) <= hit.error[i] + noise
        assert (gap(every.value[i], stopped[:, -1]) <= every.error[i] + noise).all()


@pytest.mark.parametrize("method", ["auto", *METHODS])
@settings(max_examples=15)
@given(hard_rates(6), shares)
def test_errors_cover_the_truth_in_continuous_time(method, rates, share):
    chain = ctmc(rates)
    check_all_questions(chain, times_for(chain, REACH[method], share), method)


@pytest.mark.parametrize("method", ["auto", "uniformization", "squaring"])
@settings(max_examples=15)
@given(hard_rates(6), shares)
def test_errors_cover_the_truth_in_discrete_time(method, rates, share):
    chain = dtmc(rates)
    check_all_questions(chain, times_for(chain, REACH[method], 0.3 + 0.7 * share), method)


@pytest.mark.parametrize("method", ["auto", "uniformization", "squaring"])
@settings(max_examples=20)
@given(hard_rates(7), st.sampled_from([ctmc, dtmc]), shares)
def test_each_entry_is_within_rtol(method, rates, make, share):
    chain = make(rates)
    times = times_for(chain, REACH[method], share)
    laws = smc.transient(chain, times, rtol=1e-9, atol=0, method=method)
    for law, t in zip(laws.value, times, strict=True):
        truth = exact(chain, t, np.zeros(chain.n_states))[0][0]
        assert (gap(law, truth) <= 1e-9 * np.abs(truth.astype(float)) + 10.0 ** (20 - DIGITS)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_loose_bounds_hold_where_truncation_is_the_error(method, rtol):
    rates = np.diag(np.full(39, 3.0), 1) + np.diag(np.full(39, 2.5), -1)
    rates[::7, 0] += 0.01
    chain = ctmc(rates)
    result = smc.transient(chain, [30, 200], rtol=rtol, method=method)
    truth = smc.transient(chain, [30, 200], rtol=1e-13, method="squaring").value
    assert result.method == method
    assert (np.abs(result.value - truth).sum(axis=1) <= result.error).all()
