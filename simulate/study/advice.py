"""What a user would otherwise have to work out from the figures."""

import numpy as np

from simulate.problem import Problem
from simulate.study.result import percent
from smpc import Controller
from smpc.qp.nominal import Nominal
from smpc.solving.daqp_solver import Daqp
from tightening import InputError
from tightening.common.arrays import Array, square_root, vector
from tightening.model.linear import covariance_after
from tightening.model.riccati import lqr

NOTICEABLE = 0.2  # error scales


def advice(problem: Problem, controller: Controller) -> tuple[str, ...]:
    nominal = controller._loop.planner.nominal
    return tuple(filter(None, (_held_back(problem, nominal), _sluggish(problem, nominal))))


def _held_back(problem: Problem, nominal: Nominal) -> str | None:
    """Compare the steady state nearest to the last setpoint with the nearest that the limits allow."""
    system, bounds, steady, timetable = nominal.tube.system, nominal.bounds, nominal.steady, problem.timetable()
    n, last = system.n, problem.step_count - 1
    references, (d,), (h,) = (
        timetable.x_ref.window(max(last - 1, 0), 2),
        timetable.d.window(last, 1),
        timetable.limits(last, 1),
    )
    if (references[0] != references[1]).any():
        return None
    x_ref, point, root = references[1], steady.point + steady.response @ d, square_root(nominal.setpoint_weight).T
    weight = np.block([[root, np.zeros((n, system.m))], [np.zeros((len(nominal.spare_root), n)), nominal.spare_root]])
    whitened = steady.directions @ np.linalg.pinv(np.linalg.qr(weight @ steady.directions)[1])
    nearest = point + whitened @ (weight @ whitened).T @ weight @ (np.append(x_ref, system.u_op) - point)
    rows, slack = bounds.on_steady @ whitened, bounds.final(h) - bounds.steady_margin - bounds.on_steady @ nearest
    (movable,) = np.nonzero(rows.any(axis=1))
    unit = np.abs(rows).max(initial=0)
    solver = Daqp(rows[movable] / unit) if (slack[movable] < 0).any() else None
    step = None if solver is None else solver.solve(solver.arranged(np.minimum(slack[movable], 1e20)))
    settled = nearest if step is None else nearest + whitened @ step / unit
    gaps = (
        np.abs(settled[:n] - (x_ref if solver is None else nearest[:n]))
        / system.scales.errors
        * (np.diag(nominal.Q) > 0)
    )
    if gaps.max() < NOTICEABLE or (solver is not None and step is None):
        return None
    i = int((np.abs(settled[:n] - x_ref) * np.sqrt(np.diag(nominal.Q)) * (gaps >= NOTICEABLE)).argmax())
    short = f"{system.state_names[i]} settles at {settled[i]:.4g}, not at its setpoint {x_ref[i]:.4g}"
    if solver is None:
        return f"{short}: no input can hold the plant at x_ref. Give a steady state, or weigh fewer states in Q."
    limits = [_limit(nominal, row, h) for row in movable[solver.order[solver.active]].tolist()]
    return f"{short}: it is held back by {' and '.join(limits)}."


def _limit(nominal: Nominal, row: int, h: Array) -> str:
    tube, system = nominal.tube, nominal.tube.system
    if row < len(h):
        risk = tube.risk if tube.facet_risks is None else tube.facet_risks[row]
        limit = system.facets.describe(row, h[row])
        return f"the limit {limit}, tightened by {tube.delta[-1, row]:.3g} for a risk of {percent(risk)}"
    key, j = nominal.bounds.input_limits[row - len(h)]
    own, actuator = getattr(system, key)[j], getattr(system, key.replace("v", "u"))[j]
    reserve = "" if own == actuator else f" ({key}, which keeps a reserve inside the actuator's {actuator:g})"
    return f"the input limit {system.input_names[j]} {'<=' if key == 'v_max' else '>='} {own:g}{reserve}"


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
