"""Design time, memory and ρ on the bundled problems, and the cascade against the paper's method."""

import statistics

from measure import EXAMPLES, design, heading, row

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
