"""How near its limit the loop settles under a slow load and constant errors, on seeded process plants."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from families import least_for_the_noise, settled_distance, slow_process_problem

PLANTS = 30

warnings.simplefilter("ignore")
for title, has_tolerances in (("gain ±15 %", False), ("also lags and dead time ±20 %", True)):
    ratios, seconds, uncovered = [], [], 0
    for seed in range(PLANTS):
        problem, begun = slow_process_problem(seed, has_tolerances=has_tolerances), time.perf_counter()
        tube = problem.design()
        seconds.append(time.perf_counter() - begun)
        result = problem.simulate(problem.controller(tube))
        ratios.append(settled_distance(result) / least_for_the_noise(problem))
        uncovered += result.uncovered > 0 or result.excess()[0]
        print(f"  plant {seed}: {ratios[-1]:.2f}", flush=True)
    print(
        f"{title}: median {np.median(ratios):.2f}, mean {np.mean(ratios):.2f}, 90 % {np.quantile(ratios, 0.9):.2f}, "
        f"worst {max(ratios):.2f}; {uncovered} not covered or above the risk; the longest design {max(seconds):.0f} s"
    )
