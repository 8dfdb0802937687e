"""The error between the plant and its nominal copy: all that the methods and the verifier see of a System."""

from __future__ import annotations

from collections.abc import Sequence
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
from tightening.model.uncertainty import Convert, FittedUncertainty
from tightening.noise import Gaussian, Noise
from tightening.noise.base import Mapped, Moments, moments_from, powers_of_sum


class Source(NamedTuple):
    """The term G ω, where ω is `noise` less its mean. Different sources are independent."""

    noise: Noise
    G: Any


class Matrices(NamedTuple):
    """ξ⁺ = A ξ + B s + Σ sources + Σ pushes, with the feedback K ξ and the limited signals H ξ.

    ξ₀ = Σ start + Σ start_pushes, plus the pushes that are `at_start`. Each limited signal may be a further
    `feedthrough` above H ξ. `watched` · ξ is x − z on the states that corner models touch. `stated` and `stated_start`
    hold the noises of a step and of the start as they were given, with the means that the controller uses.
    """

    A: Any
    B: Any
    K: Any
    H: Any
    sources: tuple[Source, ...]
    start: tuple[Source, ...]
    stated: tuple[Source, ...]
    stated_start: tuple[Source, ...]
    pushes: tuple[Push, ...]
    start_pushes: tuple[Push, ...]
    feedthrough: Any
    watched: Any


@dataclass(frozen=True, eq=False)
class ErrorModel(Immutable):
    """ξ is x − z, or (x̂ − z, x − x̂) with a sensor. s = u − v is what the actuator lets through of K ξ.

    `plant` holds A, B, K and H of the system, and `plant_scales` a typical size of each state's error. There is a
    `first_gain` if z₀ is estimated from the first reading.
    """

    plant: tuple[Array, Array, Array, Array]
    noise: Noise
    sensor: FittedSensor | None
    actuator: Actuator
    plant_scales: Array
    uncertainty: FittedUncertainty | None = None
    first_gain: Array | None = None

    @cached_property
    def floats(self) -> Matrices:
        return self._assembled(np.asarray)

    @cached_property
    def exact(self) -> Matrices:
        """The same, as arrays of rationals."""
        return self._assembled(exact_array)

    def _assembled(self, convert: Convert) -> Matrices:
        A, B, K, H = map(convert, self.plant)
        identity, uncertainty = convert(np.eye(len(A))), self.uncertainty
        noise = Source(self.noise, identity)
        measured = Matrices(
            A,
            B,
            K,
            H,
            sources=_unwrapped([noise], convert),
            start=(),
            stated=(noise,),
            stated_start=(),
            pushes=uncertainty.terms_in(convert) if uncertainty else (),
            start_pushes=uncertainty.felt_at_rest(convert) if uncertainty else (),
            feedthrough=uncertainty.feedthrough(convert) if uncertainty else convert(np.zeros(len(H))),
            watched=identity[uncertainty.touched_states] if uncertainty else identity[:0],
        )
        return measured if self.sensor is None else self._filtered(measured, self.sensor, convert)

    def _filtered(self, plant: Matrices, sensor: FittedSensor, convert: Convert) -> Matrices:
        """An error in the state and an error in the reading each go partly into x̂ − z, and partly into x − x̂."""
        C, L, identity = convert(sensor.C), convert(sensor.L), convert(np.eye(len(plant.A)))
        of_state, of_reading = np.vstack([L @ C, identity - L @ C]), np.vstack([L, -L])
        of_first_state, of_first_reading = of_state, of_reading
        pushes = [_through(of_reading if push.at_start else of_state, push) for push in plant.pushes]
        misread = []
        if self.first_gain is not None:  # z₀ = x̂₀, so all of the first error is the filter's
            J = convert(self.first_gain)
            of_first_state, of_first_reading = np.vstack([0 * identity, identity - J @ C]), np.vstack([0 * J, -J])
            pushes = [push._replace(at_start=False) for push in pushes]
            misread = [
                _through(of_first_reading, push)._replace(recurs=False) for push in plant.pushes if push.at_start
            ]
        stated = Source(self.noise, of_state), Source(sensor.noise, of_reading)
        first_reading = Source(sensor.noise, of_first_reading)
        return Matrices(
            A=np.hstack([np.vstack([plant.A, 0 * plant.A]), of_state @ plant.A]),
            B=np.vstack([plant.B, 0 * plant.B]),
            K=np.hstack([plant.K, 0 * plant.K]),
            H=np.hstack([plant.H, plant.H]),
            sources=_unwrapped(stated, convert),
            start=_unwrapped([Source(Gaussian(sensor.initial_covariance), of_first_state), first_reading], convert),
            stated=stated,
            stated_start=(first_reading,),
            pushes=tuple(pushes),
            start_pushes=(*(_through(of_first_state, push) for push in plant.start_pushes), *misread),
            feedthrough=plant.feedthrough,
            watched=np.hstack([plant.watched, plant.watched]),
        )

    def with_gain(self, K: Array) -> ErrorModel:
        """A search tries thousands of gains, so the rest is not assembled again."""
        A, B, _, H = self.plant
        changed = replace(self, plant=(A, B, K, H))
        fill(changed, floats=self.floats._replace(K=K if self.sensor is None else np.hstack([K, 0 * K])))
        return changed

    def unsaturated(self, extra: int) -> tuple[Array, Array, Array]:
        """The linear loop, its facets and its guards, on ξ and then on `extra` entries of the last step's feedback.

        The guards are the feedback and its change over a step, with both signs, in the shape of `Actuator.reserves`.
        """
        loop, H, K = (np.pad(one, ((0, 0), (0, extra))) for one in (self.loop, self.H, self.K))
        change = K - np.eye(self.m, self.n + extra, self.n)
        return np.vstack([loop, K[:extra]]), H, np.array([K, -K, change, -change])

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
    def start_columns(self) -> Array:
        """The same for the pushes that act only once, at the start."""
        return longest_columns(self.floats.start_pushes, self.n)

    @property
    def starts_at_zero(self) -> bool:
        """Whether every limited signal is known exactly at step 0."""
        found = self.floats
        is_pushed = any(push.at_start for push in found.pushes + found.start_pushes)
        return not (found.start or is_pushed or found.feedthrough.any())

    @property
    def has_corners(self) -> bool:
        return any(push.cause == "models" for push in self.floats.pushes)

    @property
    def highest_moment(self) -> int:
        return min(source.noise.highest_moment for source in self.floats.sources)


def _through(matrix: Any, push: Push) -> Push:
    return push._replace(matrices=matrix @ push.matrices)


def _unwrapped(sources: Sequence[Source], convert: Convert) -> tuple[Source, ...]:
    """With the matrix of each mapped noise taken into G, and without noises that are zero."""
    found = []
    for noise, G in sources:
        while isinstance(noise, Mapped):
            G, noise = G @ convert(noise.G), noise.source
        if not isinstance(noise, Gaussian) or noise.covariance.any():
            found.append(Source(noise, G))
    return tuple(found)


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
