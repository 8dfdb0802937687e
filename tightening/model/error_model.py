"""The error between the plant and its nominal copy: all that the methods and the verifier see of a System."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from tightening.common.arrays import Array, Immutable, fill
from tightening.common.rational import exact_array
from tightening.model.actuator import Actuator
from tightening.model.pushes import Push, longest_columns
from tightening.model.sensor import FittedSensor
from tightening.model.uncertainty import FittedUncertainty
from tightening.noise import Gaussian, Noise
from tightening.noise.base import Mapped, Moments, moments_from, powers_of_sum


class Source(NamedTuple):
    """The term G ω, where ω is `noise` less its mean. Different sources are independent."""

    noise: Noise
    G: Any


class Matrices(NamedTuple):
    """ξ⁺ = A ξ + B s + Σ sources + Σ pushes, with the feedback K ξ and the limited signals H ξ.

    ξ₀ = Σ start, plus the pushes that are measured. `watched` · ξ is x − z on the states that corner models touch.
    `stated` holds the plant's noise and then the sensor's as they were given, with the means that the controller uses.
    """

    A: Any
    B: Any
    K: Any
    H: Any
    sources: tuple[Source, ...]
    start: tuple[Source, ...]
    stated: tuple[Source, ...]
    pushes: tuple[Push, ...]
    watched: Any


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
    uncertainty: FittedUncertainty | None = None

    @cached_property
    def floats(self) -> Matrices:
        return self._assembled(np.asarray, self.uncertainty.terms if self.uncertainty else ())

    @cached_property
    def exact(self) -> Matrices:
        """The same, as arrays of rationals."""
        return self._assembled(exact_array, self.uncertainty.terms_in(exact_array) if self.uncertainty else ())

    def _assembled(self, convert: Callable[[Array], Any], pushes: tuple[Push, ...]) -> Matrices:
        A, B, K, H = map(convert, self.plant)
        identity = convert(np.eye(len(A)))
        watched = identity[self.uncertainty.touched_states] if self.uncertainty else identity[:0]

        def entering(*terms: tuple[Noise, Any]) -> tuple[Source, ...]:
            found = []
            for noise, G in terms:
                while isinstance(noise, Mapped):
                    G, noise = G @ convert(noise.G), noise.source
                found.append(Source(noise, G))
            return tuple(one for one in found if not isinstance(one.noise, Gaussian) or one.noise.covariance.any())

        if self.sensor is None:
            stated = Source(self.noise, identity)
            return Matrices(A, B, K, H, entering(stated), (), (stated,), pushes, watched)
        C, L = convert(self.sensor.C), convert(self.sensor.L)
        shared, misread = np.vstack([L @ C, identity - L @ C]), Source(self.sensor.noise, np.vstack([L, -L]))
        return Matrices(
            np.hstack([np.vstack([A, 0 * A]), shared @ A]),
            np.vstack([B, 0 * B]),
            np.hstack([K, 0 * K]),
            np.hstack([H, H]),
            entering((self.noise, shared), misread),
            entering((Gaussian(self.sensor.initial_covariance), shared), misread),
            (Source(self.noise, shared), misread),
            tuple(
                push._replace(matrices=(misread.G if push.is_measured else shared) @ push.matrices) for push in pushes
            ),
            np.hstack([watched, watched]),
        )

    def with_gain(self, K: Array) -> ErrorModel:
        """A search tries thousands of gains, so the rest is not assembled again."""
        A, B, _, H = self.plant
        changed = replace(self, plant=(A, B, K, H))
        fill(changed, floats=self.floats._replace(K=K if self.sensor is None else np.hstack([K, 0 * K])))
        return changed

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
    def push_columns(self) -> Array:
        """Without corner models, the pushes of one step are these columns times numbers in [−1, 1]."""
        return longest_columns(self.floats.pushes, self.n)

    @property
    def has_corners(self) -> bool:
        return any(push.cause == "models" for push in self.floats.pushes)

    @property
    def highest_moment(self) -> int:
        return min(source.noise.highest_moment for source in self.floats.sources)


def total_covariance(sources: Sequence[Source], size: int) -> Array:
    return sum((G @ noise.covariance @ G.T for noise, G in sources), np.zeros((size, size)))


def exact_mean_error(sources: Sequence[Source], size: int) -> Any:
    """The mean of Σ sources, which is not quite zero where a noise's `mean` is rounded. The sources hold rationals."""
    errors = (G @ np.array(noise.mean_error) for noise, G in sources if any(noise.mean_error))
    return sum(errors, exact_array(np.zeros(size)))


def exact_moments(sources: Sequence[Source], T: Any, degree: int) -> Moments:
    """The non-zero moments of T · Σ sources up to `degree`, by exponent. T and the sources hold rationals."""
    powers = [noise.powers_through(np.array(T) @ G, degree) for noise, G in sources]
    return moments_from(reduce(powers_of_sum, powers)) if powers else {(0,) * len(T): fmpq(1)}
