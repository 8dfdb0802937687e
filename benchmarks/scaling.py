"""Design against the number of states, on a chain of masses, springs and dampers."""

import tempfile
from pathlib import Path

import numpy as np
from measure import design, heading, row
from plants import chain

from simulate import Problem

CASCADES = [(2, 4), (2, 6), (4, 4), (6, 4), (12, 2), (20, 2)]
SAMPLES = 5000
SIZES = [2, 4, 6, 12, 20, 60, 120, 200]


def simulated_quantile(problem: Problem) -> float:
    """The ρ that SAMPLES errors need after 200 steps under a nominal input that always defeats the feedback."""
    system, rng = problem.system, np.random.default_rng(0)
    e = np.zeros((SAMPLES, system.n))
    for _ in range(200):
        e = e @ system.A.T + system.noise.sample(rng, len(e))
    return float(np.quantile((e @ system.states.H.T / system.states.h).max(axis=1), 1 - problem.risk))


def cell(file: Path, *options: str) -> str:
    answer, seconds, memory = design(file, *options)
    return f"{answer['rho']:.3f}, {seconds:.1f} s, {memory:.0f} MiB" if "rho" in answer else answer["error"]


heading("states", "simulated ρ", "`split`, K = 0", "`auto`", "`cascade`")
with tempfile.TemporaryDirectory() as folder:
    file, unfed = Path(folder) / "chain.toml", Path(folder) / "unfed.toml"
    for states in SIZES:
        file.write_text(chain(states))
        unfed.write_text(chain(states).replace("continuous", f"K = {[[0] * states]}, continuous"))
        cascades = [
            f"degree {d}: {cell(file, '--method', 'cascade', '--degree', str(d))}" for n, d in CASCADES if n == states
        ]
        simulated = f"{simulated_quantile(Problem.load(file)):.3f}"
        row(states, simulated, cell(unfed, "--method", "split"), cell(file, "--method", "auto"), "; ".join(cascades))
