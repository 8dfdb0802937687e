"""Independent answers to "how often can the error leave the tube?". They share no code with the design."""

import numpy as np
from scipy import ndimage


def hostile_share(tube, steps, runs=4000, seed=0, delta=None):
    """The largest simulated share of errors outside the tube, over steps and over a set of hostile nominal inputs."""
    system, H = tube.system, tube.system.states.H
    delta = tube.delta if delta is None else delta
    rng = np.random.default_rng(seed)

    def successor(e, v):
        return e @ system.A.T + (np.clip(v + e @ system.K.T, system.u_min, system.u_max) - v) @ system.B.T

    def greedy(e):
        options = [np.where(pattern, system.v_max, system.v_min) for pattern in np.ndindex((2,) * system.m)]
        reach = [(successor(e, v) @ H.T / delta[-1]).max(axis=1) for v in options]
        return np.array(options)[np.argmax(reach, axis=0)]

    policies = [
        lambda e: system.v_min,
        lambda e: system.v_max,
        lambda e: np.where(e @ system.K.T > 0, system.v_max, system.v_min),
        greedy,
    ]
    worst = 0.0
    for policy in policies:
        e = np.zeros((runs, system.n))
        for k in range(1, steps + 1):
            e = successor(e, policy(e)) + system.noise.sample(rng, runs) - system.noise.mean
            worst = max(worst, (e @ H.T > delta[min(k, len(delta) - 1)]).any(axis=1).mean())
    return worst


def grid_worst_case(system, delta, steps, noise_cdf, points=121):
    """max over causal v of Pr{H e_k ≰ delta[k]} for k = 1 … steps, by dynamic programming on a grid.

    For one or two states, one input, and independent noise components with the given distribution function.
    """
    n, H = system.n, system.states.H
    risks = np.zeros(steps + 1)
    rows = delta[np.minimum(np.arange(steps + 1), len(delta) - 1)]
    for bounds in np.unique(rows[1:], axis=0):
        axis = np.linspace(-2, 2, points) * bounds.max()
        width = axis[1] - axis[0]
        e = np.stack(np.meshgrid(*[axis] * n, indexing="ij"), axis=-1)
        # Mass is shared between neighbouring points: rounding to the nearest would shift a skewed noise's mean.
        cell_average = noise_cdf(axis[:-1, None] + width * (np.arange(400) + 0.5) / 400).mean(axis=1)
        kernel = np.diff([0, *cell_average, 1])
        kernel = kernel[np.abs(axis) <= np.abs(axis[kernel > 1e-12]).max()]
        moves = []
        for v in np.linspace(system.v_min, system.v_max, 5):
            s = np.clip(v + e @ system.K.T, system.u_min, system.u_max) - v
            moves.append(np.moveaxis((e @ system.A.T + s @ system.B.T - axis[0]) / width, -1, 0))

        value = np.any(e @ H.T > bounds, axis=-1).astype(float)
        (own,) = np.nonzero((rows == bounds).all(axis=1))
        for k in range(1, own.max() + 1):
            for dimension in range(n):
                value = ndimage.correlate1d(value, kernel, axis=dimension, mode="nearest")
            value = np.max([ndimage.map_coordinates(value, move, order=1, mode="nearest") for move in moves], axis=0)
            if k in own:
                risks[k] = value[(points // 2,) * n]
    return risks[1:]
