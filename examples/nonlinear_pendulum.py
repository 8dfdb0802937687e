"""Hold Gymnasium's pendulum at an angle, with its nonlinearity bounded as a load. It needs `pip install gymnasium`."""

import gymnasium
import numpy as np

from simulate import closed_loop
from smpc import Controller
from tightening import Gaussian, Polytope, System, Uncertainty, design

DT, GRAVITY, TORQUE = 0.05, 15.0, 3.0  # the simulator's speed gains (15 sin(angle) + 3 torque) dt in a step
WIDEST, LIMIT = 0.35, 0.25  # angles in radians

entry = np.array([DT**2, DT])  # of an acceleration
system = System(
    np.array([[1, DT], [0, 1]]) + np.outer(entry, [GRAVITY, 0]),
    TORQUE * entry,
    noise=Gaussian(0.05**2).through(entry),
    # The linear model takes sin(angle) for the angle. That error is within this bound for as long as the angle is
    # within WIDEST, which is an assumption of ours and no part of the proof.
    uncertainty=Uncertainty(load=GRAVITY * (WIDEST - np.sin(WIDEST)), G=entry),
    states=Polytope.box([-LIMIT, -2], [LIMIT, 2]),
    u_min=-2,
    u_max=2,
    dt=DT,
    state_names=["angle", "speed"],
)
controller = Controller(design(system, risk=0.05, method="auto"), Q=[100, 1], R=0.1, x_ref=[0.2, 0])
pendulum = gymnasium.make("Pendulum-v1").unwrapped


def simulator(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    pendulum.state = x
    pendulum.step(u)
    return pendulum.state


result = closed_loop(controller, x0=[-0.1, 0], steps=150, runs=40, plant=simulator)
print(controller.tube, result, sep="\n")
print(
    f"The angle settles at {result.x[:, -30:, 0].mean():.4f}, and never exceeds {np.abs(result.x[..., 0]).max():.3f}."
)
