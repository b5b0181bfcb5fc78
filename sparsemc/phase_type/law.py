"""What continuous and discrete phase-type laws share."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory, selection
from sparsemc.core.arguments import whole
from sparsemc.core.chain import CTMC, DTMC, Chain
from sparsemc.core.parts import read_only
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import LOG_UNDERFLOW
from sparsemc.phase_type import closure
from sparsemc.phase_type.extremes import Extreme
from sparsemc.phase_type.phases import Phases
from sparsemc.phase_type.source import Direct, Source
from sparsemc.pickles import Stored

#: Outside these, a variance may have left the range of doubles though its root has not.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-280, 1e280
#: Doubles count steps exactly up to here.
_MOST_STEPS = 2**53


class PhaseTypeLaw(Stored):
    """The time until a finite chain is absorbed. A law never changes.

    As in ``scipy.stats``, functions take a number or an array of any shape, and NaN gives NaN.
    """

    _discrete: ClassVar[bool]
    _source: Source
    __array_ufunc__ = None  # So that a NumPy number times a law comes here.

    @classmethod
    def _of(cls, source: Source | Phases) -> Self:
        law = cls.__new__(cls)
        law._source = source if isinstance(source, Source) else Direct(source)
        return law

    @property
    def _phases(self) -> Phases:
        return self._source.phases

    @property
    def order(self) -> int:
        """The number of phases."""
        return self._source.order

    @property
    def atom(self) -> float:
        """The probability of the value 0."""
        return self._source.atom

    @property
    def alpha(self) -> Vector:
        """The probability of starting in each phase."""
        return read_only(self._phases.start)

    @property
    def exit_rates(self) -> Vector:
        """The rate, or the probability per step, of absorption from each phase."""
        return read_only(self._phases.rates.leak)

    @property
    def chain(self) -> Chain:
        """The phases and a last, absorbing state, which has the label ``"absorbed"``."""
        phases = self._phases
        end = sp.eye_array(1, self.order + 1, k=self.order, format="csr") * self._discrete
        matrix = sp.vstack([phases.jumps, end], format="csr")
        make = DTMC if self._discrete else CTMC.from_rates
        start = np.append(phases.start, phases.atom)
        return make(matrix, initial=start, labels={"absorbed": [self.order]})

    def _at(self, x: Any, inside: Callable[[Vector], Vector], before: float, after: float) -> Any:
        """Apply ``inside`` to the finite points from 0 on, and fill in the limits elsewhere."""
        points = real_array(x, "The argument").astype(np.float64)
        values = np.where(points < 0, before, np.where(np.isnan(points), math.nan, after))
        chosen = (points >= 0) & (points < math.inf)
        if chosen.any():
            values[chosen] = inside(np.floor(points[chosen]) if self._discrete else points[chosen])
        return values[()]

    def cdf(self, x: Any) -> Any:
        """The distribution function, ``P(X <= x)``.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
        return self._at(x, lambda t: np.exp(self._source.log_sides(t, LOG_UNDERFLOW)[0]), 0.0, 1.0)

    def sf(self, x: Any) -> Any:
        """The survival function, ``P(X > x)``.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
        return self._at(x, lambda t: np.exp(self._source.log_sides(t, LOG_UNDERFLOW)[1]), 1.0, 0.0)

    def logcdf(self, x: Any) -> Any:
        """The logarithm of ``cdf``.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
        return self._at(x, lambda t: self._source.log_sides(t, math.inf)[0], -math.inf, 0.0)

    def logsf(self, x: Any) -> Any:
        """The logarithm of ``sf``, also where that underflows.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
        return self._at(x, lambda t: self._source.log_sides(t, math.inf)[1], 0.0, -math.inf)

    def _log_density(self, x: Any, depth: float) -> Any:
        logs = self._at(x, lambda t: self._source.log_density(t, depth), -math.inf, -math.inf)
        return self._on_support(x, logs, -math.inf)

    def _on_support(self, x: Any, values: Any, elsewhere: float) -> Any:
        between = np.floor(np.asarray(x, float)) < np.asarray(x, float)
        return np.where(self._discrete & between, elsewhere, values)[()]

    def hazard(self, x: Any) -> Any:
        """The hazard: ``pdf / sf``, or ``P(X = x) / P(X >= x)`` for a discrete law.

        It stays right where both underflow. At ``inf`` it is the limit, or NaN if a discrete law is
        bounded or its hazard oscillates.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
        points = real_array(x, "The argument").astype(np.float64)
        limit = math.nan
        if (points == math.inf).any() and (decay := self._source.decay()).steady:
            limit = decay.rate
        return self._on_support(points, self._at(points, self._source.hazard, 0.0, limit), 0.0)

    def _quantiles(self, q: Any, upper: bool) -> Any:
        shares = real_array(q, "q").astype(np.float64)
        values = np.full(shares.shape, math.nan)
        if np.isin(shares, (0, 1)).any():
            least, most = self.support()
            values[shares == int(upper)] = least - self._discrete  # As in scipy.stats.
            values[shares == int(not upper)] = most
        inside = (shares > 0) & (shares < 1)
        values[inside] = self._source.quantiles(shares[inside], upper=upper)
        return values[()]

    def ppf(self, q: Any) -> Any:
        """The quantile function: the least ``x`` with ``cdf(x) >= q``.

        Parameters
        ----------
        q : array_like
            Probabilities.

        Returns
        -------
        float or ndarray
            The quantile for each ``q``, or NaN outside 0 to 1.
        """
        return self._quantiles(q, upper=False)

    def isf(self, q: Any) -> Any:
        """The inverse of the survival function: the least ``x`` with ``sf(x) <= q``.

        Parameters
        ----------
        q : array_like
            Probabilities of the upper tail, which may be tiny.

        Returns
        -------
        float or ndarray
            The quantile for each ``q``, or NaN outside 0 to 1.
        """
        return self._quantiles(q, upper=True)

    def median(self) -> float:
        """The median.

        Returns
        -------
        float
            ``ppf(0.5)``.
        """
        return float(self.ppf(0.5))

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """The central interval that holds a given probability.

        Parameters
        ----------
        confidence : array_like
            The probability inside the interval.

        Returns
        -------
        tuple
            The lower and the upper end.
        """
        tail = (1 - real_array(confidence, "confidence")) / 2
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[float, float]:
        """The range of the values that can occur.

        Returns
        -------
        tuple of float
            The least and the greatest value, which may be ``inf``.
        """
        if not self._discrete:
            return 0.0, math.inf if self.atom < 1 else 0.0
        # A path that takes more steps than there are phases has a cycle, which it can repeat.
        steps = range(min(self.order, _MOST_STEPS) + 1)
        least = bisect_left(steps, True, key=lambda k: self.logcdf(k) > -math.inf)
        most = bisect_left(steps, True, key=lambda k: self.logsf(k) == -math.inf)
        return float(least), float(most) if most in steps else math.inf

    def moment(self, order: int) -> float:
        """A raw moment.

        Parameters
        ----------
        order : int
            The power, from 0 on.

        Returns
        -------
        float
            ``E[X ** order]``.
        """
        order = whole(order, "order", 0)
        return self._source.moment(order) if order else 1.0

    def mean(self) -> float:
        """The mean.

        Returns
        -------
        float
            ``E[X]``.
        """
        return self.moment(1)

    def var(self) -> float:
        """The variance, which keeps its digits however small it is beside the squared mean.

        Returns
        -------
        float
            ``E[(X - E[X]) ** 2]``.
        """
        unit, variance = self._scaled_variance()
        return variance * unit * unit

    def std(self) -> float:
        """The standard deviation.

        Returns
        -------
        float
            The root of the variance, also where that overflows or underflows.
        """
        unit, variance = self._scaled_variance()
        return math.sqrt(variance) * unit

    def _scaled_variance(self) -> tuple[float, float]:
        """A unit of time in which the variance is within the range of doubles, and its value."""
        variance, mean = self._source.variance(), self.mean()
        if self._discrete or _LEAST_VARIANCE < variance < _MOST_VARIANCE or not 0 < mean < math.inf:
            return 1.0, variance
        unit = 2.0 ** min(max(math.frexp(mean)[1], -1000), 1000)
        return unit, self._source.scaled(1 / unit).variance()

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Draw independent values at random.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the sample. By default, one value.
        random_state : int or numpy.random.Generator, optional
            A seed, or the generator to draw from.

        Returns
        -------
        number or ndarray
            The draws, which are integers for a discrete law.
        """
        shape = () if size is None else tuple(whole(n, "size", 0) for n in np.atleast_1d(size))
        try:
            if isinstance(random_state, np.random.RandomState):
                random_state = random_state.randint(2**31, size=4)
            rng = np.random.default_rng(random_state)
        except (TypeError, ValueError):
            raise ModelError(
                f"random_state is {random_state!r}. Give a seed from 0 on, or a NumPy generator."
            ) from None
        memory.require(32 * math.prod(shape), f"A sample of size {size}", "Draw fewer at a time.")
        draws = self._source.sample(math.prod(shape), rng).reshape(shape)
        return (draws.astype(np.int64) if self._discrete else draws)[()]

    def __add__(self, other: Self) -> Self:
        """The sum of independent copies."""
        if not isinstance(other, PhaseTypeLaw):
            return NotImplemented
        _alike([self, other], "A sum")
        return self._of(closure.convolve(self._phases, other._phases))

    def __radd__(self, other: int) -> Self:
        """``0 + law``, with which ``sum`` starts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def minimum(self, *others: Any) -> Self:
        """The least of independent laws: ``a.minimum(b)`` or ``PhaseType.minimum([a, b])``.

        Parameters
        ----------
        *others : law or iterable of laws
            The other laws, all of this kind.

        Returns
        -------
        PhaseType or DiscretePhaseType
            The life of a series system. It is evaluated factor by factor.
        """
        laws = _alike([self, *others], "A minimum")
        return laws[0]._of(Extreme([law._source for law in laws], largest=False))

    def maximum(self, *others: Any) -> Self:
        """The greatest of independent laws, called as ``minimum`` is.

        Parameters
        ----------
        *others : law or iterable of laws
            The other laws, all of this kind.

        Returns
        -------
        PhaseType or DiscretePhaseType
            The life of a parallel system. It is evaluated factor by factor.
        """
        laws = _alike([self, *others], "A maximum")
        return laws[0]._of(Extreme([law._source for law in laws], largest=True))

    @classmethod
    def mixture(cls, weights: Any, laws: Iterable[Self]) -> Self:
        """The law that is ``laws[i]`` with probability ``weights[i]``.

        Parameters
        ----------
        weights : array_like
            Probabilities that sum to 1.
        laws : iterable of laws
            One for each weight, all of one kind.

        Returns
        -------
        PhaseType or DiscretePhaseType
            The mixture, on the phases of all the laws.
        """
        parts = _alike([laws], "mixture(weights, laws)")
        shares = selection.law(weights, len(parts), "weights")
        return parts[0]._of(closure.mix(shares, [part._phases for part in parts]))

    def compound(self, other: PhaseTypeLaw) -> Any:
        """The sum of a random number of independent terms: ``count.compound(term)``.

        Parameters
        ----------
        other : PhaseType or DiscretePhaseType
            The law of a term. If this law is continuous, it is the term and ``other`` is the count.

        Returns
        -------
        PhaseType or DiscretePhaseType
            The law of the sum, which is of the term's kind.
        """
        pair = [self, other]
        if not all(isinstance(law, PhaseTypeLaw) for law in pair) or not (
            self._discrete or other._discrete
        ):
            raise ModelError(
                f"compound got {self!r} and {other!r}. "
                "Give a DiscretePhaseType as the count, and a phase-type law as the term."
            )
        count, term = pair if self._discrete else pair[::-1]
        return term._of(closure.compound(count._phases, term._phases))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of order {self.order:,}>"


def _alike(given: list[Any], what: str) -> list[Any]:
    """The laws among ``given`` and in its lists, which must be of one kind."""
    laws = [law for item in given for law in (item if isinstance(item, Iterable) else [item])]
    if not laws:
        raise ModelError(f"{what} has no laws. Give at least one.")
    for i, law in enumerate(laws):
        if not isinstance(law, PhaseTypeLaw) or law._discrete != laws[0]._discrete:
            raise ModelError(
                f"{what} has {law!r} as law {i}. "
                "Give laws that are all PhaseType or all DiscretePhaseType."
            )
    return laws
