"""Design time, memory and ρ on the bundled problems, and the cascade against the paper's method."""

import statistics
from dataclasses import replace

from measure import EXAMPLES, design, heading, row

from simulate import Problem
from tightening import NoTubeError

PAPER = ("--method", "alternating", "--degree", "8")
CASES = [
    *((name, ()) for name in ("gaussian", "gamma", "asymmetric", "reserve", "pendulum", "dcdc", "quadruple_tank")),
    ("quadruple_tank", ("--jobs", "2")),
    *((name, PAPER) for name in ("gaussian", "gamma", "asymmetric")),
]

heading("problem", "options", "ρ", "verified", "seconds", "MiB")
times = {}
for name, options in CASES:
    attempts = [design(EXAMPLES / f"{name}.toml", *options) for _ in range(1 if options else 3)]
    answer, _, memory = attempts[0]
    times[name, options] = statistics.median(seconds for _, seconds, _ in attempts)
    row(
        name,
        " ".join(options),
        f"{answer['rho']:.3f}",
        answer["verified"],
        f"{times[name, options]:.1f}",
        f"{memory:.0f}",
    )
ratio = times["gaussian", PAPER] / times["gaussian", ()]
print(f"\ndefault against the paper's method on gaussian: {ratio:.0f} times faster")


def rho_of(problem: Problem) -> str:
    try:
        return f"{problem.design().rho:.3f}"
    except NoTubeError as error:
        return f"{error.rho:.2f} (does not fit)"


heading("risk", "degree 2", "degree 4", "degree 6")
gaussian = Problem.load(EXAMPLES / "gaussian.toml")
for risk in (0.05, 0.01, 0.001):
    row(risk, *(rho_of(replace(gaussian, risk=risk, degree=degree)) for degree in (2, 4, 6)))
