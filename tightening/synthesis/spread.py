"""A rough covariance of the error under a hostile nominal input. It sets scales and first guesses, never a bound."""

import math

import numpy as np

from tightening.model.arrays import Array
from tightening.model.linear import covariance_after, is_schur
from tightening.model.system import System


def spread(system: System, steps: int | None, *, reserve: bool = True) -> Array:
    """A positive definite covariance after `steps` steps (None: in the limit), with or without the input reserve."""
    loop = _equivalent_loop(system, steps) if reserve and system._reserve.any() else system.A
    covariance = covariance_after(loop, system.noise.covariance, steps)
    # Directions that the noise misses still need a scale.
    sizes = np.maximum(np.diag(covariance), 0.01 * system._scales**2)
    filler = covariance_after(loop, np.diag(sizes), steps)
    return covariance + 1e-3 * filler / (np.diag(filler) / sizes).max()


def input_driven_spread(system: System) -> Array:
    """The covariance if the feedback were noise that uses a fair part of the input range."""
    pushes = system.B * (system.u_max - system.u_min) / 2
    return covariance_after(system.A, pushes @ pushes.T, None)


def _equivalent_loop(system: System, steps: int | None) -> Array:
    """The loop with each saturation replaced by a gain: the chance that a Gaussian K e stays within the reserve."""
    loop, covariance = system.A + system.B @ system.K, np.zeros_like(system.A)
    for _ in range(20):
        covariance = (covariance + covariance_after(loop, system.noise.covariance, steps)) / 2
        feedback = np.sqrt(np.abs(np.diag(system.K @ covariance @ system.K.T))) + 1e-200
        gains = np.array([math.erf(ratio / math.sqrt(2)) for ratio in system._reserve / feedback])
        weakened = system.A + system.B @ (gains[:, None] * system.K)
        if not is_schur(weakened):
            break
        loop = weakened
    return loop


def deviations(system: System, covariance: Array) -> Array:
    """The standard deviation of each entry of H e."""
    H = system.states.H
    return np.sqrt(np.abs(np.sum(H @ covariance * H, axis=1)))


def capped_shape(shape: Array, deviations: Array, degree: int) -> Array:
    """`shape`, with facets far beyond the error's reach pulled in, at a cost of about 0.1 % of the risk each."""
    return np.minimum(shape, 1000 ** (1 / degree) * deviations * (shape / deviations).min())
