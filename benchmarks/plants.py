"""The plants that the benchmarks share."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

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


def left_open(name: str) -> Problem:
    """An example with its K and its nominal range left to `auto`."""
    text = re.sub(r"(?m)^(K|v_min|v_max|degree|method) = .*", "", (EXAMPLES / f"{name}.toml").read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / f"{name}.toml").write_text(text, "utf-8")
        return replace(Problem.load(file), method="auto")


def pressed_quadcopter() -> Problem:
    return replace(left_open("quadcopter"), x_ref=[0, 0, 1, 3, -2, -2, 0, 0, 0, 0, 0, 0], steps=100)


def pressed() -> dict[str, tuple[Problem, Tube]]:
    """Plants whose setpoints lie beyond what their limits allow. The first two do not borrow, and the others do."""
    tank = left_open("quadruple_tank")
    problems = {
        "gaussian": Problem.load(EXAMPLES / "gaussian.toml"),
        "quadruple_tank": replace(tank, system=tank.system.revised(v_min=-0.8, v_max=0.8)),
        "gaussian under `auto`": left_open("gaussian"),
        "quadcopter": pressed_quadcopter(),
    }
    return {name: (problem, problem.design()) for name, problem in problems.items()}
