"""Keep your own PI controller, and let the safety filter step in only where it would endanger a limit."""

import numpy as np

from simulate import closed_loop
from smpc import Controller
from tightening import Gaussian, Polytope, System, design

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([0.0, 0.3])
limits = Polytope.box(upper=[1.1, np.inf])
system = System(A, B, noise=Gaussian(1e-4), states=limits, u_min=-2, u_max=2)
controller = Controller(design(system, risk=0.05, method="auto"))


class Pi:
    """It drives x1 to 1, and overshoots. It takes one measurement, or a row for each of many runs."""

    def __call__(self, k: int, x: np.ndarray) -> np.ndarray:
        error = 1 - x[..., 0]
        self.integral = error if k == 0 else self.integral + error
        return 0.8 * error + 0.15 * self.integral


for name in ("alone", "filtered"):
    pi, x, highest, interventions = Pi(), np.zeros(2), 0.0, 0
    for k in range(80):
        u = np.clip(pi(k, x), -2, 2)
        if name == "filtered":
            u = controller.filter(x, u)
            interventions += controller.intervened
        x = A @ x + B * u
        highest = max(highest, x[0])
    print(f"{name}: x1 peaks at {highest:.3f} and ends at {x[0]:.3f}; the filter stepped in {interventions} times")

result = closed_loop(controller, x0=0, steps=80, runs=1000, policy=Pi())
print(result)
