"""Design from Python, save the tube, and step the controller in your own loop."""

import numpy as np

from smpc import Controller
from tightening import Gaussian, Polytope, System, Tube, design

A = np.array([[0.89, 0.10], [0.10, 0.89]])
B = np.array([[0.0], [1.0]])
system = System(A, B, noise=Gaussian(0.1), states=Polytope.box(-10, 10), u_min=-1, u_max=1)
design(system, risk=0.2).save("out/tube.json")

# The machine that runs the plant needs only the file. Loading repeats the proof.
controller = Controller(Tube.load("out/tube.json"), horizon=20, x_ref=[3, 3.3])
rng = np.random.default_rng(0)
x = np.zeros(2)
for k in range(120):
    if k == 60:
        controller.x_ref = [9, 9.9]  # too near the limit: the controller goes as far as the risk allows
    u = controller.step(x)
    x = A @ x + B @ u + rng.normal(0, 0.1**0.5, 2)
    if k % 20 == 19:
        print(f"step {k + 1}: x = {x.round(2)}, heading for {controller.plan.steady_state.round(2)}")
print(f"fallbacks: {controller.fallbacks}")
