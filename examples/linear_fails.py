"""The usual linear tube breaks its chance constraint when the actuator saturates. The verified tube keeps it."""

from simulate import Problem, compare
from tightening import Gaussian, Polytope, System

# The plant drifts towards 8, past its limit of 6. Holding it back takes most of the small input range,
# so the feedback that the linear tube counts on is clipped.
system = System(0.95, 1, x_op=8, noise=Gaussian(0.1), states=Polytope.box(-6, 6), u_min=-0.22, u_max=0.22)
problem = Problem(system, risk=0.1, x_ref=6, x0=2, steps=150, runs=1000)
comparison = compare(problem, ["linear", "cascade"])
print(comparison)
