"""The error between the plant and its nominal copy: all that the methods and the verifier see of a System."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from tightening.common.arrays import Array, Immutable
from tightening.common.rational import exact_array
from tightening.model.actuator import Actuator
from tightening.model.sensor import FittedSensor
from tightening.noise import Gaussian, Noise
from tightening.noise.base import Mapped, Moments, moments_from, powers_of_sum


class Source(NamedTuple):
    """The term G ω, where ω is `noise` less its mean. Different sources are independent."""

    noise: Noise
    G: Any


class Matrices(NamedTuple):
    """ξ⁺ = A ξ + B s + Σ sources, with the feedback K ξ and the limited signals H ξ. ξ₀ = Σ start."""

    A: Any
    B: Any
    K: Any
    H: Any
    sources: tuple[Source, ...]
    start: tuple[Source, ...]


@dataclass(frozen=True, eq=False)
class ErrorModel(Immutable):
    """ξ is x − z, or (x̂ − z, x − x̂) with a sensor. s = u − v is what the actuator lets through of K ξ.

    `plant` holds A, B, K and H of the system, and `plant_scales` a typical size of each state's error.
    """

    plant: tuple[Array, Array, Array, Array]
    noise: Noise
    sensor: FittedSensor | None
    actuator: Actuator
    plant_scales: Array

    @cached_property
    def floats(self) -> Matrices:
        return self._assembled(np.asarray)

    @cached_property
    def exact(self) -> Matrices:
        """The same, as arrays of rationals."""
        return self._assembled(exact_array)

    def _assembled(self, convert: Callable[[Array], Any]) -> Matrices:
        A, B, K, H = map(convert, self.plant)
        identity = convert(np.eye(len(A)))

        def entering(*terms: tuple[Noise, Any]) -> tuple[Source, ...]:
            found = []
            for noise, G in terms:
                while isinstance(noise, Mapped):
                    G, noise = G @ convert(noise.G), noise.source
                found.append(Source(noise, G))
            return tuple(one for one in found if not isinstance(one.noise, Gaussian) or one.noise.covariance.any())

        if self.sensor is None:
            return Matrices(A, B, K, H, entering((self.noise, identity)), ())
        C, L = convert(self.sensor.C), convert(self.sensor.L)
        shared, misread = np.vstack([L @ C, identity - L @ C]), (self.sensor.noise, np.vstack([L, -L]))
        return Matrices(
            np.hstack([np.vstack([A, 0 * A]), shared @ A]),
            np.vstack([B, 0 * B]),
            np.hstack([K, 0 * K]),
            np.hstack([H, H]),
            entering((self.noise, shared), misread),
            entering((Gaussian(self.sensor.initial_covariance), shared), misread),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "exact"}

    @property
    def A(self) -> Array:
        return self.floats.A

    @property
    def B(self) -> Array:
        return self.floats.B

    @property
    def K(self) -> Array:
        return self.floats.K

    @property
    def H(self) -> Array:
        return self.floats.H

    @property
    def n(self) -> int:
        return len(self.B)

    @property
    def m(self) -> int:
        return len(self.K)

    @property
    def loop(self) -> Array:
        return self.A + self.B @ self.K

    @property
    def scales(self) -> Array:
        return np.resize(self.plant_scales, self.n)

    @property
    def reserve(self) -> Array:
        """How far the feedback can move each input in both directions, whatever v is."""
        return self.actuator.reserves[:2].min(axis=0)

    @property
    def W(self) -> Array:
        """The covariance that one step adds."""
        return total_covariance(self.floats.sources, self.n)

    @property
    def W0(self) -> Array:
        """The covariance of ξ₀."""
        return total_covariance(self.floats.start, self.n)

    @property
    def highest_moment(self) -> int:
        return min(source.noise.highest_moment for source in self.floats.sources)


def total_covariance(sources: Sequence[Source], size: int) -> Array:
    return sum((G @ noise.covariance @ G.T for noise, G in sources), np.zeros((size, size)))


def exact_moments(sources: Sequence[Source], T: Any, degree: int) -> Moments:
    """The non-zero moments of T · Σ sources up to `degree`, by exponent. T and the sources hold rationals."""
    powers = [noise.powers_through(np.array(T) @ G, degree) for noise, G in sources]
    return moments_from(reduce(powers_of_sum, powers)) if powers else {(0,) * len(T): fmpq(1)}
