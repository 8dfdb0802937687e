"""Design against the number of states and the degree, on a chain of masses, springs and dampers."""

import tempfile
from pathlib import Path

import numpy as np
from measure import design, heading, row

from simulate import Problem

CASES = [(2, 2), (2, 4), (2, 6), (2, 8), (4, 2), (4, 4), (4, 6), (6, 2), (6, 4), (12, 2), (20, 2)]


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


def simulated_quantile(problem: Problem) -> float:
    """The ρ that 20,000 errors need after 200 steps under a nominal input that always defeats the feedback."""
    system, rng = problem.system, np.random.default_rng(0)
    e = np.zeros((20_000, system.n))
    for _ in range(200):
        e = e @ system.A.T + system.noise.sample(rng, len(e))
    return float(np.quantile((e @ system.states.H.T / system.states.h).max(axis=1), 1 - problem.risk))


heading("states", "degree", "ρ", "simulated", "seconds", "MiB")
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "chain.toml"
    for states, degree in CASES:
        file.write_text(chain(states))
        answer, seconds, memory = design(file, "--degree", str(degree))
        rho = f"{answer['rho']:.3f}" if "rho" in answer else answer["error"]
        row(states, degree, rho, f"{simulated_quantile(Problem.load(file)):.3f}", f"{seconds:.1f}", f"{memory:.0f}")
