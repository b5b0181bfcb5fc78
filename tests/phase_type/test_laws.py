"""Phase-type laws against closed forms and high-precision matrix exponentials."""

import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.linalg import aslinearoperator

import sparsemc as smc
from sparsemc import DiscretePhaseType, ModelError, PhaseType


def random_parts(seed, order, decades=0):
    rng = np.random.default_rng(seed)
    R = rng.random((order, order)) * (rng.random((order, order)) < 0.5)
    np.fill_diagonal(R, 0)
    T = R - np.diag(R.sum(axis=1) + rng.random(order) + 0.01)
    return 0.9 * rng.dirichlet(np.ones(order)), T * 10 ** rng.uniform(-decades, decades, (order, 1))


def exact_logs(alpha, T, t):
    """log sf and log pdf in 60 digits."""
    with mpmath.workdps(60):
        T = mpmath.matrix(np.asarray(T).tolist())
        x, ones = mpmath.matrix([list(alpha)]) * mpmath.expm(T * t), mpmath.ones(T.rows, 1)
        return float(mpmath.log((x * ones)[0])), float(mpmath.log(-(x * T * ones)[0]))


def erlang_logsf(k, x):
    return float(mpmath.log(mpmath.gammainc(k, x, regularized=True)))


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(-6, 6))
def test_stiff_laws_match_high_precision(seed, order, decade):
    alpha, T = random_parts(seed, order, decades=4)
    law, t = PhaseType(alpha, T), 10**decade
    logsf, logpdf = exact_logs(alpha, T, t)
    assert_allclose([law.logsf(t), law.logpdf(t)], [logsf, logpdf], rtol=1e-10, atol=1e-11)
    assert law.cdf(t) == pytest.approx(-math.expm1(logsf), rel=1e-10)


@pytest.mark.parametrize("k", [1, 3, 24, 25, 500, 20_000])
def test_erlang_equals_gamma_in_both_tails(k):
    law, truth = PhaseType.erlang(k, 2.5), stats.gamma(k, scale=0.4)
    q = np.array([1e-200, 1e-12, 0.01, 0.5, 0.99])
    t = np.concatenate([truth.ppf(q), truth.isf(q)])
    for name in ("cdf", "sf", "pdf", "logsf", "logcdf"):
        assert_allclose(getattr(law, name)(t), getattr(truth, name)(t), rtol=1e-9)
    assert_allclose(np.concatenate([law.ppf(q), law.isf(q)]), t, rtol=1e-11)
    assert_allclose([law.mean(), law.var()], [truth.mean(), truth.var()], rtol=1e-10)
    assert law.moment(3) == pytest.approx(k * (k + 1) * (k + 2) * 0.4**3, rel=1e-11)


@pytest.mark.parametrize("k", [2, 20, 300])
@pytest.mark.parametrize("t", [2e3, 1e6, 1e13])
def test_tails_beyond_underflow(k, t):
    law = PhaseType.erlang(k, 1.0)
    assert law.sf(t) == 0
    assert law.logsf(t) == pytest.approx(erlang_logsf(k, t), rel=1e-12)
    terms = np.cumprod(np.arange(k - 1, 0, -1) / t)
    assert law.hazard(t) == pytest.approx(1 / (1 + terms.sum()), rel=1e-10)


def test_the_tail_follows_paths_through_states_whose_share_underflows():
    law, t = PhaseType.hypoexponential([1.0] * 900 + [2.0]), 12_000
    with mpmath.workdps(40):
        log_pdf = mpmath.log(2 * mpmath.hyp1f1(900, 901, t)) + 900 * mpmath.log(t) - 2 * t
        log_pdf -= mpmath.loggamma(901)
    assert law.logpdf(t) == pytest.approx(float(log_pdf), rel=1e-12)


def test_a_phase_that_is_never_entered_does_not_set_the_tail():
    law = PhaseType([1, 0], [[-3, 0], [0, -1e-3]])
    assert_allclose(law.hazard([1e18, math.inf]), 3, rtol=1e-12)


@pytest.mark.parametrize("order", [30, 500])
def test_stiff_laws_of_many_phases(order):
    rates = np.geomspace(1e-4, 1e5, order)
    law, t = PhaseType.hyperexponential(np.full(order, 1 / order), rates), np.array([1e-4, 3e4])
    assert_allclose(law.sf(t), np.exp(-np.outer(t, rates)).mean(axis=1), rtol=1e-7)


def test_an_atom_at_zero():
    law = PhaseType([0.75], [[-2]])
    assert_allclose(law.cdf([-1, 0, 1, math.inf]), [0, 0.25, 1 - 0.75 * math.exp(-2), 1])
    assert_allclose(law.ppf([0, 0.1, 0.25, 0.625, 1]), [0, 0, 0, math.log(2) / 2, math.inf])
    assert_allclose([law.mean(), law.pdf(0), law.hazard(0), law.atom], [0.375, 1.5, 2, 0.25])
    nothing = PhaseType([0], [[-1]])
    assert (nothing.cdf(0), nothing.sf(1), nothing.mean(), nothing.ppf(0.9)) == (1, 0, 0, 0)


def test_shapes_and_odd_points_follow_scipy():
    law, truth = PhaseType.erlang(2, 1), stats.gamma(2)
    x = np.array([[-1, 0], [math.nan, 2]])
    for name in ("cdf", "sf", "pdf", "logsf", "ppf", "isf"):
        assert_allclose(getattr(law, name)(x), getattr(truth, name)(x))
        assert isinstance(getattr(law, name)(0.5), float)
        assert getattr(law, name)([]).shape == (0,)
    assert_allclose([law.median(), *law.interval(0.9)], [truth.median(), *truth.interval(0.9)])


@pytest.mark.parametrize(("k", "p"), [(1, 0.3), (4, 1e-7), (40, 0.6)])
def test_negative_binomial(k, p):
    law, truth = DiscretePhaseType.negative_binomial(k, p), stats.nbinom(k, p, loc=k)
    q = np.array([0, 1e-9, 0.31, 0.999])
    x = np.append(truth.ppf(q), [0, k + 0.5, -2])
    for name in ("cdf", "sf", "pmf"):
        assert_allclose(getattr(law, name)(x), getattr(truth, name)(x), rtol=1e-8)
    assert_allclose(law.ppf(q), truth.ppf(q), rtol=0)
    assert_allclose([law.var(), law.moment(3)], [truth.var(), truth.moment(3)], rtol=1e-8)


def test_discrete_tails_and_hazard():
    law = DiscretePhaseType([0.5], [[0.75]])
    assert law.logsf(10**9) == pytest.approx(math.log(0.5) + 1e9 * math.log(0.75), rel=1e-13)
    assert_allclose(law.hazard([0, 1, 1.5, 10**9]), [0.5, 0.25, 0, 0.25])
    assert law.ppf(law.cdf(np.arange(20))).tolist() == list(range(20))
    assert_allclose(DiscretePhaseType.from_pmf([0.1, 0, 0.9]).pmf(range(4)), [0.1, 0, 0.9, 0])


def test_draws_follow_the_law():
    alpha, T = random_parts(1, 4)
    law = PhaseType(alpha / 0.9, T)
    assert stats.kstest(law.rvs(4000, random_state=1), law.cdf).pvalue > 0.01
    assert np.array_equal(law.rvs((2, 3), 5), law.rvs((2, 3), np.random.default_rng(5)))
    restless = PhaseType([1, 0], [[-1e6, 1e6], [1e6, -1e6 - 2]])
    assert stats.kstest(restless.rvs(500, random_state=2), "expon").pvalue > 0.01
    count = DiscretePhaseType(alpha, np.eye(4) + T / 5)
    draws = count.rvs(20_000, random_state=3)
    assert_allclose(np.bincount(draws)[:8] / draws.size, count.pmf(range(8)), atol=0.01)


def test_operators_give_the_same_law():
    (a, A), (b, B) = random_parts(2, 3), random_parts(3, 4)
    foreign = aslinearoperator(smc.kronsum(A, B).tocsr())
    foreign.diagonal = smc.kronsum(A, B).diagonal
    least, t = PhaseType(a, A).minimum(PhaseType(b, B)), [0.1, 2, 1000]
    for T in (smc.kronsum(A, B), foreign):
        law = PhaseType(np.kron(a, b), T)
        assert_allclose(law.logsf(t), least.logsf(t), rtol=1e-10)
        assert_allclose(law.hazard(t), least.hazard(t), rtol=1e-9)
        assert law.mean() == pytest.approx(least.mean(), rel=1e-10)


def test_the_chain_and_the_matrices():
    alpha, T = random_parts(4, 3)
    law = pickle.loads(pickle.dumps(PhaseType(alpha, sp.coo_array(T))))
    assert_allclose(law.T.toarray(), T)
    assert_allclose(law.exit_rates, -T.sum(axis=1))
    assert smc.transient(law.chain, 2.0).value[-1] == pytest.approx(law.cdf(2.0), rel=1e-8)


@given(st.floats(-3, 8), st.floats(-5, 5))
def test_two_moment_fits(log_c2, log_mean):
    c2, mean = 10**log_c2, 10**log_mean
    for method in ["auto"] + ["erlang"] * (c2 <= 1) + ["coxian"] * (c2 >= 0.5):
        law = PhaseType.from_moments(mean, c2 * mean**2, method)
        assert_allclose([law.mean(), law.var()], [mean, c2 * mean**2], rtol=1e-9)
    if c2 >= 0.5:
        assert law.moment(3) == pytest.approx(mean**3 * (1 + c2) * (1 + 2 * c2), rel=1e-9)


def test_fits_at_the_edges_add_no_phase():
    assert [PhaseType.from_moments(3, 9 / k, "erlang").order for k in range(1, 60)] == [
        *range(1, 60)
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PhaseType([1, 0], [[-1, 2], [0, -1]]), "Row 0 of T sums to 1.0"),
        (lambda: PhaseType([1, 0], [[-1, -1], [0, -1]]), "Row 0 of T has -1"),
        (lambda: PhaseType([1, 0], [[-1, 1], [1, -1]]), "never lets phase 0 end"),
        (lambda: PhaseType([1], [[math.nan]]), "finite"),
        (lambda: PhaseType([1], -np.eye(2)), "alpha has shape"),
        (lambda: PhaseType([0.7, 0.7], -np.eye(2)), "alpha sums to 1.4"),
        (lambda: PhaseType([1, -0.1], -np.eye(2)), r"alpha\[1\] is -0.1"),
        (lambda: DiscretePhaseType([1], [[-0.5]]), "use PhaseType"),
        (lambda: DiscretePhaseType([1], [[1.5]]), "Row 0 of S sums to 1.5"),
        (lambda: PhaseType.erlang(2.5, 1), "k is 2.5"),
        (lambda: PhaseType.erlang(10**13, 1), "GB"),
        (lambda: PhaseType.exponential(0), "rate is 0"),
        (lambda: PhaseType.coxian([1, 2], [0.5, 0.5]), "onward has shape"),
        (lambda: PhaseType.hyperexponential([0.5, 0.6], [1, 2]), "weights sums to 1.1"),
        (lambda: PhaseType.from_moments(1, 0.2, "coxian"), "at least 1/2"),
        (lambda: -1 * PhaseType.exponential(1), "factor"),
        (lambda: PhaseType.exponential(1) + DiscretePhaseType.geometric(0.5), "as law 1"),
        (lambda: PhaseType.exponential(1).compound(PhaseType.exponential(1)), "as the count"),
        (lambda: PhaseType.exponential(1).cdf("soon"), "real numbers"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ModelError, match=message):
        make()
