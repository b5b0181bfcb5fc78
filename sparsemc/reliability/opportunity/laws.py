"""One face for the laws that a user may pass: phase-type, or continuous from ``scipy.stats``."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.piecewise import Piecewise
from sparsemc.phase_type import PhaseType
from sparsemc.pickles import former_names

#: The absolute error of a tabulated survival function up to the mean. It shrinks in the tail,
#: whose integral counts, down to the noise of a law that computes ``1 - cdf``.
_ACCURACY, _NOISE = 1e-11, 2e-15
#: A heavy tail is followed to this many means.
LONGEST = 4.0**10


class GeneralLaw:
    """A continuous law of positive times with a finite mean."""

    def __init__(self, given: Any, what: str) -> None:
        _require_continuous(given, what)
        self.given, self.what = given, what
        self.is_phase_type = isinstance(given, PhaseType)
        self.support = tuple(float(end) for end in given.support())
        if not self.support[0] >= 0:
            raise ModelError(
                f"{what} takes values from {self.support[0]:g} on. Give a law of positive times "
                "with valid parameters; truncate a normal law at 0."
            )
        if self.is_phase_type and given.atom > 0:
            raise ModelError(
                f"{what} is 0 with probability {given.atom:g}. Give an alpha that sums to 1."
            )
        self.mean = float(given.mean())
        if not 0 < self.mean < math.inf:
            raise ModelError(f"{what} has the mean {self.mean:g}. Give a law with a finite mean.")

    @cached_property
    def variation(self) -> float:
        """The squared coefficient of variation, which may be infinite."""
        variance = float(self._method("var", "variance")())
        return variance / self.mean**2 if variance < math.inf else math.inf

    @property
    def mean_wait(self) -> float:
        """The mean time from a random moment to the next renewal."""
        return self.mean * (1 + self.variation) / 2

    @cached_property
    def survival(self) -> Piecewise:
        """The survival function, up to where it is negligible."""
        edges, end = np.array([0.0, *self.mean * 2.0 ** np.arange(-12, 3)]), 4 * self.mean
        while self._sf(np.array([end]))[0] > _NOISE and end < LONGEST * self.mean:
            end *= 2
            edges = np.append(edges, end)
        edges = np.union1d(edges, [x for x in self.support if x < end])
        return Piecewise.fit(self._sf, edges, lambda t: _ACCURACY / (1 + t / self.mean) + _NOISE)

    def _sf(self, t: Vector) -> Vector:
        with np.errstate(all="ignore"):
            values = np.array(self._method("sf", "ccdf")(t.flatten())).reshape(t.shape)
        if not np.isfinite(values).all():
            raise ModelError(
                f"{self.what} has no survival probability at {t[~np.isfinite(values)][0]:g}. "
                "Check its parameters."
            )
        return values

    def sample(self, size: int, rng: np.random.Generator) -> Vector:
        if hasattr(self.given, "rvs"):
            return self.given.rvs(size=size, random_state=rng)
        return self.given.sample(size, rng=rng)

    def fitted(self) -> GeneralLaw:
        """The Erlang mixture or, for a variation above 1/2, the K2 law with the same moments."""
        if self.variation == math.inf:
            raise ModelError(
                f"{self.what} has no finite variance, which the paper's approximations need. "
                "Use the exact method."
            )
        fit = PhaseType.from_moments(self.mean, self.variation * self.mean**2)
        return GeneralLaw(fit, f"The fit of {self.what}")

    def _method(self, frozen_name: str, new_name: str) -> Any:
        """A method under its name in SciPy's frozen laws, or in its newer random variables."""
        return getattr(self.given, frozen_name, None) or getattr(self.given, new_name)


def _require_continuous(given: Any, what: str) -> None:
    has_density = all(hasattr(given, name) for name in ("pdf", "cdf", "mean", "support"))
    if not has_density or bool(getattr(given, "numargs", False)):
        shown = f"scipy.stats.{given.name} without its parameters" if has_density else repr(given)
        raise ModelError(
            f"{what} is {shown}. Give a PhaseType or a frozen continuous law of scipy.stats, "
            "such as weibull_min(2, scale=10)."
        )
    if np.ndim(given.support()[0]):
        raise ModelError(f"{what} has arrays as parameters. Give one law, or a list of laws.")


__getattr__ = former_names(__name__)
