"""What a user would otherwise have to work out from the figures."""

import numpy as np

from simulate.problem import Problem
from simulate.study.result import Result, percent
from simulate.study.tally import Tally
from smpc import Controller
from smpc.qp.nominal import Nominal
from smpc.qp.settling import settling
from tightening import InputError
from tightening.common.arrays import Array, vector
from tightening.model.linear import covariance_after
from tightening.model.riccati import lqr

NOTICEABLE = 0.2  # error scales
SAMPLING = 4  # standard errors of the mean over the runs
OFTEN = 0.2  # the share of late steps on a limit at which it holds the plant back


def advice(problem: Problem, controller: Controller, result: Result) -> tuple[str, ...]:
    nominal = controller.loop.nominal
    return tuple(filter(None, (_held_back(problem, nominal, result), _sluggish(problem, nominal))))


def _held_back(problem: Problem, nominal: Nominal, result: Result) -> str | None:
    """Where the simulated runs end, if that is not at the setpoint, and what they press on there."""
    system, tally = nominal.tube.system, result.tally
    assert tally is not None and result.h is not None
    if result.diverged or not problem.timetable().is_constant_from(result.steps - 2 * tally.late_steps):
        return None
    (end, before), x_ref = tally.late_states / (result.runs * tally.late_steps), result.x_ref[-1]
    gaps = np.abs(end - x_ref) * (np.diag(nominal.Q) > 0)
    (short,) = np.nonzero(gaps > (NOTICEABLE + SAMPLING / np.sqrt(result.runs)) * system.scales.errors)
    if not len(short):
        return None
    short = short[np.argsort(-(gaps**2 * np.diag(nominal.Q))[short], kind="stable")][:3]
    causes = _causes(nominal, tally, result.runs, result.h[-1])
    is_moving = np.abs(end - before) > np.maximum(0.02 * gaps, SAMPLING / np.sqrt(result.runs) * system.scales.errors)
    verb = "ends" if is_moving[short].any() else "settles"
    where = "; ".join(
        f"{system.state_names[i]} {verb} at {end[i]:.4g}, not at its setpoint {x_ref[i]:.4g}" for i in short
    )
    if causes:
        return f"{where}: it is held back by {' and '.join(causes)}."
    if not _is_steady(nominal, x_ref, problem.timetable().d.rows[-1]):
        return f"{where}: no input can hold the plant at x_ref. Give a steady state, or weigh fewer states in Q."
    return f"{where}: it is still moving, so simulate more steps." if verb == "ends" else f"{where}."


def _causes(nominal: Nominal, tally: Tally, runs: int, h: Array) -> list[str]:
    tube, system, often = nominal.tube, nominal.tube.system, OFTEN * runs * tally.late_steps
    causes = []
    for i in np.flatnonzero(tally.late_pressed > often).tolist():
        risk, limit = tube.risk if tube.facet_risks is None else tube.facet_risks[i], system.facets.describe(i, h[i])
        causes.append(f"the limit {limit}, tightened by {tube.delta[-1, i]:.3g} for a risk of {percent(risk)}")
    keys = ("u_max", "u_min") if nominal.settings.borrow else ("v_max", "v_min")
    for key, counts in zip(
        keys, tally.late_inputs[:2] if nominal.settings.borrow else tally.late_inputs[2:], strict=True
    ):
        for j in np.flatnonzero(counts > often).tolist():
            own, actuator = getattr(system, key)[j], getattr(system, key.replace("v", "u"))[j]
            reserve = "" if own == actuator else f" ({key}, which keeps a reserve inside the actuator's {actuator:g})"
            causes.append(f"the input limit {system.input_names[j]} {'<=' if 'max' in key else '>='} {own:g}{reserve}")
    return causes


def _is_steady(nominal: Nominal, x_ref: Array, d: Array) -> bool:
    """Whether some input, however large, holds the weighted states at the setpoint."""
    system = nominal.tube.system
    free = settling(nominal, x_ref, d, system.states.h, np.zeros(nominal.offsets.size)).free[: system.n]
    return bool((np.abs(free - x_ref) * (np.diag(nominal.Q) > 0) < NOTICEABLE * system.scales.errors).all())


def _sluggish(problem: Problem, nominal: Nominal) -> str | None:
    """Q = R = 1 means nothing in physical units. Compare it with weights of one at each limit (Bryson's rule)."""
    system, settings = nominal.tube.system, nominal.settings
    if not (np.array_equal(settings.Q, np.eye(system.n)) and np.array_equal(settings.R, np.eye(system.m))):
        return None
    reach = system.scales.nearness
    half_ranges = (system.u_max - system.u_min) / 2
    if not (reach.any() and np.isfinite(half_ranges).all()):
        return None
    Q, R = (np.array([float(f"{weight:.2g}") for weight in one]) for one in (reach**2, half_ranges**-2.0))
    try:
        gain = lqr(system.A, system.B, np.diag(Q), np.diag(R))[0]
    except InputError:
        return None
    own, errors = nominal.gain[:, : system.n], np.diag((reach > 0) / np.maximum(reach, 1e-100) ** 2)
    gap = vector("x0", problem.start, system.n) - problem.timetable().x_ref.rows[-1]
    errors = np.outer(gap, gap) if Q @ gap**2 > 0 else errors
    ours, theirs = (  # about three time constants
        6 * Q @ np.diag(covariance_after(system.A + system.B @ one, errors, None)) / (Q @ np.diag(errors))
        for one in (own, gain)
    )
    if ours < problem.step_count / 2 or ours < 2 * theirs:
        return None
    return (
        f"With Q = R = 1 in these units, the loop takes about {ours:.0f} steps to settle, and the simulation has "
        f"{problem.step_count}. Weights scaled by the limits take about {theirs:.0f}: "
        f"in [mpc], try Q = {Q.tolist()} and R = {R.tolist()}."
    )
