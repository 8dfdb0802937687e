"""The plants that the benchmarks share."""

from dataclasses import replace

import numpy as np
from measure import EXAMPLES

from simulate import Problem
from tightening import Tube


def chain(states: int) -> str:
    """Unit masses, each tied to the ground and to its neighbours, with a force on the first."""
    masses = states // 2
    identity = np.eye(masses)
    stiffness = 3 * identity - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * identity, identity], [-stiffness, -0.5 * identity]])
    return f"""
        plant = {{ continuous = true, dt = 0.3, A = {A.tolist()}, B = {np.eye(states)[masses].tolist()} }}
        noise = {{ kind = "gaussian", covariance = 0.0004 }}
        constraints = {{ x_min = -2, x_max = 2, u_min = -1, u_max = 1, risk = 0.1 }}
    """


def pressed() -> dict[str, tuple[Problem, Tube]]:
    """Three plants whose setpoints lie beyond what their limits allow."""
    gaussian, tank, quadcopter = (
        Problem.load(EXAMPLES / f"{name}.toml") for name in ("gaussian", "quadruple_tank", "quadcopter")
    )
    tank = replace(tank, system=tank.system.revised(v_min=-0.8, v_max=0.8), method="auto")
    quadcopter = replace(quadcopter, x_ref=[0, 0, 1, 3, -2, -2, 0, 0, 0, 0, 0, 0], steps=100)
    problems = {"gaussian": gaussian, "quadruple_tank": tank, "quadcopter": quadcopter}
    return {name: (problem, problem.design()) for name, problem in problems.items()}
