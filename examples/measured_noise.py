"""Take the noise from a log of states and inputs: it is whatever the model fails to predict."""

from pathlib import Path

import numpy as np

from simulate import closed_loop
from smpc import Controller
from tightening import Polytope, Samples, System, design

A = np.array([[0.89, 0.10], [0.10, 0.89]])
B = np.array([[0.0], [1.0]])

# A made-up recording, with skewed and biased noise. Use your own file in its place.
rng, state, rows = np.random.default_rng(0), np.zeros(2), []
for applied in rng.uniform(-1, 1, (5000, 1)):
    rows.append([*state, *applied])
    state = A @ state + B @ applied + rng.gamma(2, 0.15, 2) - 0.28
Path("out").mkdir(exist_ok=True)
np.savetxt("out/log.csv", rows, delimiter=",", header="x1,x2,u", comments="")

log = np.loadtxt("out/log.csv", delimiter=",", skiprows=1)
x, u = log[:, :2], log[:, 2:]
residuals = x[1:] - x[:-1] @ A.T - u[:-1] @ B.T

system = System(A, B, noise=Samples(residuals), states=Polytope.box(-10, 10), u_min=-1, u_max=1)
tube = design(system, risk=0.1)
print(tube)
print(closed_loop(Controller(tube, x_ref=[9, 9.9]), x0=0, steps=100, runs=500))
