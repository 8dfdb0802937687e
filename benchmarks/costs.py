"""The cost of `auto`'s controller beside that of plain MPC, whose back-off is tuned by trial on the same noise."""

from dataclasses import replace

import numpy as np
from measure import heading, row
from plants import left_open, pressed_quadcopter

from simulate import Problem, Result
from simulate.study.plain import tuned
from tightening import Gaussian, Polytope, System

RUNS = 300


def cart() -> Problem:
    """A double integrator that is sent to a wall."""
    limits = {"states": Polytope.box([-5, -2], [5, 2]), "u_min": -1, "u_max": 1}
    system = System([[1, 0.2], [0, 1]], [0.02, 0.2], noise=Gaussian([1e-4, 1e-3]), **limits)
    return Problem(system, 0.1, method="auto", Q=[1, 0.1], R=0.1, x_ref=[5.5, 0], steps=150)


def oven() -> Problem:
    """Three lags in a row. The last should be as hot as the limit on the first allows."""
    A = [[0.8, 0, 0], [0.1, 0.9, 0], [0, 0.15, 0.85]]
    limits = {"states": Polytope.box(upper=[6, np.inf, np.inf]), "u_min": -1, "u_max": 1}
    system = System(A, [1.6, 0, 0], noise=Gaussian([0.04, 0.005, 0.005]), **limits)
    return Problem(system, 0.05, method="auto", Q=[0, 0, 1], R=0.01, x_ref=7, steps=150)


def late_figures(problem: Problem, result: Result) -> tuple[float, float]:
    """The state's cost and the share of violations over the last third of the run, after the approach to the limit."""
    settings, late = problem.checked_settings(), slice(-problem.step_count // 3, None)
    errors = result.x[:, late] - settings.x_ref
    return float(((errors @ settings.Q) * errors).sum(axis=-1).mean()), float(result.violation[late].mean())


problems = {name: left_open(name) for name in ("gaussian", "gamma", "quadruple_tank")}
problems |= {"cart": cart(), "oven": oven(), "quadcopter": pressed_quadcopter()}
heading("plant", "risk", "controller", "cost", "worst violation", "last third: the state's cost", "mean violation")
for name, stated in problems.items():
    problem = replace(stated, runs=RUNS)
    for label, controller in (("plain MPC", tuned(problem)), ("ours", problem.controller(problem.design()))):
        cost, violation = late_figures(problem, result := problem.simulate(controller))
        figures = f"{result.mean_cost:.3g}", f"{result.max_violation:.1%}", f"{cost:.3g}", f"{violation:.1%}"
        row(name, f"{problem.risk:.0%}", label, *figures)
