"""A plant that is as wrong as its uncertainty allows, run against a tube. It shares no code with the design."""

from itertools import product
from typing import NamedTuple

import numpy as np

POLICIES = ("borrowing", "nominal", "against", "reacting")


class Outcome(NamedTuple):
    """The largest share of runs outside the tube at any step, and the share of its δ that the facet ends at."""

    outside: float
    filled: float


def impulse_responses(system, row, steps):
    """What a unit added to each state, and to each measurement, makes of row · (x − z) after 0, 1, … steps."""
    n, sensor = system.n, system.sensor
    outputs = 0 if sensor is None else len(sensor.C)
    error, misread = np.eye(n + outputs, n), np.eye(n + outputs, outputs, -n)
    prior, found = 0 * error, []
    for _ in range(steps + 1):
        found.append(error @ row)
        seen = error if sensor is None else prior + (error @ sensor.C.T + misread - prior @ sensor.C.T) @ sensor.L.T
        moved = seen @ system.K.T @ system.B.T
        error, prior, misread = error @ system.A.T + moved, seen @ system.A.T + moved, 0 * misread
    return np.array(found)[:, :n], np.array(found)[:, n:]


def worst_model(system, weights, models):
    """The model, the corner of X for z and the corner of the input range that push weights · x⁺ the most."""
    H, h = system.states.H, system.states.h
    alone = [(row, bound) for row, bound in zip(H, h, strict=True) if np.count_nonzero(row) == 1]
    high = [min((b / row[j] for row, b in alone if row[j] > 0), default=0) for j in range(system.n)]
    low = [max((b / row[j] for row, b in alone if row[j] < 0), default=0) for j in range(system.n)]
    options = []
    for (A, B), u in product(models, product(*np.clip([system.u_min, system.u_max], -1e3, 1e3).T)):
        z, moved = np.where(weights @ (A - system.A) > 0, high, low), np.array(u) - system.u_op
        push = weights @ ((A - system.A) @ (z - system.x_op) + (B - system.B) @ moved)
        options.append((push + np.abs(weights @ B * moved) @ system.uncertainty.gain, A, B, z, np.array(u)))
    return max(options, key=lambda option: option[0])[1:]


def attack(tube, facet, steps, policy="borrowing", models=None, runs=1000, seed=0, delta=None):
    """Drive one facet's error as far as it will go at the last step: the signs of its impulse response, reversed.

    `models(k)` lists the (A, B) that step k may choose from; by default all corners. z is put wherever in X it does the
    most harm, as a known disturbance could do. The policies differ in the nominal input and the load:

    borrowing: u goes to the end of its whole range, by borrowing the reserve.
    nominal: v goes to the end of the nominal range.
    against: v goes to the end at which the feedback saturates first.
    reacting: as against, and the load and the bias look at this step's noise before they push the error outwards.
    """
    system, sensor, stated = tube.system, tube.system.sensor, tube.system.uncertainty
    H, delta, rng = system.states.H, tube.delta if delta is None else delta, np.random.default_rng(seed)
    models = models or (lambda k: [(system.A, system.B), *stated.models])
    of_state, of_reading = impulse_responses(system, H[facet], steps)
    v_low, v_high = np.clip([system.v_min, system.v_max], -1e3, 1e3)

    def side(errors):
        return np.where(errors @ H[facet] < 0, -1, 1)[:, None] if policy == "reacting" else 1

    error, prior, outside = np.zeros((runs, system.n)), np.zeros((runs, system.n)), 0.0
    if sensor is not None:
        error = rng.multivariate_normal(np.zeros(system.n), sensor.initial_covariance, runs)
    u = v = np.tile(np.clip(worst_model(system, of_state[steps - 1], models(0))[3], v_low, v_high), (runs, 1))
    for k in range(steps + 1):
        outside = max(outside, (error @ H.T > delta[min(k, len(delta) - 1)]).any(axis=1).mean())
        if k == steps:
            break
        seen = error
        if sensor is not None:
            y = error @ sensor.C.T + sensor.noise.sample(rng, runs) - sensor.noise.mean
            y = y + side(error) * np.sign(of_reading[steps - k]) * stated.sensor_bias
            seen = prior + (y - prior @ sensor.C.T) @ sensor.L.T
        weights, feedback = of_state[steps - 1 - k], seen @ system.K.T
        A, B, z, wanted = worst_model(system, weights, models(k))

        aim = np.where(feedback > 0, v_high, v_low) if policy in ("against", "reacting") else wanted
        v = np.clip(np.clip(aim, v + system.dv_min, v + system.dv_max), v_low, v_high)
        if policy == "borrowing":
            may = (system.u_min - system.v_max <= feedback) & (feedback <= system.u_max - system.v_min)
            v = np.where(may, np.clip(wanted, u + system.du_min, u + system.du_max) - feedback, v)
        u = np.clip(np.clip(v + feedback, u + system.du_min, u + system.du_max), system.u_min, system.u_max)

        noise = system.noise.sample(rng, runs) - system.noise.mean
        outwards, moved = side(error @ system.A.T + noise), u - system.u_op
        delivered = moved + outwards * np.sign(weights @ B) * stated.gain * np.abs(moved)
        load = outwards * np.sign(weights @ stated.G) * stated.load
        true = (z - system.x_op + error) @ A.T + delivered @ B.T + load @ stated.G.T + noise
        nominal = (z - system.x_op) @ system.A.T + (v - system.u_op) @ system.B.T
        error, prior = true - nominal, seen @ system.A.T + (u - v) @ system.B.T
    return Outcome(outside, float(np.median(error @ H[facet]) / delta[min(steps, len(delta) - 1), facet]))
