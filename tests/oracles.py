"""Independent answers to "how often can the error leave the tube?". They share no code with the design."""

import numpy as np
from scipy import ndimage


def hostile_share(tube, steps, runs=4000, seed=0, delta=None, borrow=False):
    """The largest simulated share of errors outside the tube, over steps and over a set of hostile nominal inputs."""
    return hostile_shares(tube, steps, runs, seed, delta, borrow)[0]


def hostile_shares(tube, steps, runs=4000, seed=0, delta=None, borrow=False):
    """That share, and the same for each facet apart. The plant, its nominal copy and its filter run side by side."""
    system, sensor, H = tube.system, tube.system.sensor, tube.system.states.H
    delta = tube.delta if delta is None else delta
    rng = np.random.default_rng(seed)
    A, B, K = system.A, system.B, system.K
    low, high = np.maximum(system.v_min, -1e6), np.minimum(system.v_max, 1e6)

    def applied(v, e, u_last):
        wanted = np.clip(v + e @ K.T, u_last + system.du_min, u_last + system.du_max)
        return np.clip(wanted, system.u_min, system.u_max)

    def ends_for(e, u_last, v_last):
        """The least and the greatest v. One that borrows may be any whose applied input is within the limits."""
        y, may = e @ K.T, borrow & (system.u_min - system.v_max <= e @ K.T) & (e @ K.T <= system.u_max - system.v_min)
        least = np.where(may, np.minimum(low, np.maximum(system.u_min, -1e6) - y), low)
        greatest = np.where(may, np.maximum(high, np.minimum(system.u_max, 1e6) - y), high)
        down, up = v_last + system.dv_min, v_last + system.dv_max
        if borrow:
            down, up = np.minimum(down, u_last + system.du_min - y), np.maximum(up, u_last + system.du_max - y)
            # The next v must be able to be a nominal one.
            least, greatest = np.maximum(least, low - system.dv_max), np.minimum(greatest, high - system.dv_min)
        return np.maximum(least, down), np.minimum(greatest, up)

    def greedy(e, ends, u_last):
        options = np.array([np.where(pattern, *ends) for pattern in np.ndindex((2,) * system.m)])
        reach = [((e @ A.T + (applied(v, e, u_last) - v) @ B.T) @ H.T / delta[-1]).max(axis=1) for v in options]
        return options[np.argmax(reach, axis=0), np.arange(len(e))]

    policies = [
        lambda e, ends, u_last: ends[0],
        lambda e, ends, u_last: ends[1],
        lambda e, ends, u_last: np.where(e @ K.T > 0, ends[1], ends[0]),
        greedy,
    ]
    joint, each = 0.0, np.zeros(len(H))
    for policy in policies:
        error, prior = np.zeros((2, runs, system.n))  # x and the filter's prior, both less z
        if sensor:
            error = rng.multivariate_normal(np.zeros(system.n), sensor.initial_covariance, runs)
        u = v = np.tile((low + high) / 2, (runs, 1))
        for k in range(steps + 1):
            outside = error @ H.T > delta[min(k, len(delta) - 1)]
            joint, each = max(joint, outside.any(axis=1).mean()), np.maximum(each, outside.mean(axis=0))
            seen = error
            if sensor:
                y = error @ sensor.C.T + sensor.noise.sample(rng, runs) - sensor.noise.mean
                seen = prior + (y - prior @ sensor.C.T) @ sensor.L.T
            v = policy(seen, ends_for(seen, u, v), u)
            u = applied(v, seen, u)
            prior = seen @ A.T + (u - v) @ B.T
            error = error @ A.T + (u - v) @ B.T + system.noise.sample(rng, runs) - system.noise.mean
    return joint, each


def allowed_share(risk, runs):
    """A simulated share above this refutes `risk`: 4.5 standard errors, since the worst of many steps is taken."""
    return risk + 4.5 * np.sqrt(risk * (1 - risk) / runs)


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
