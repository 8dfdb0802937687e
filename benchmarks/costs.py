"""`auto` on seeded families of plants: beside the best linear feedback, and beside plain MPC on the same noise."""

import sys
import time

import numpy as np
from measure import EXAMPLES, heading, row

from simulate.study.plain import tuned

sys.path.append(str(EXAMPLES.parent / "tests"))
import families

PLANTS = 60


def figures(values: list[float]) -> list[str]:
    return [f"{one:.2f}" for one in (np.median(values), np.mean(values), np.quantile(values, 0.9), max(values))]


heading("figure", "median", "mean", "90 %", "worst")
same, free, seconds = [], [], []
for seed in range(PLANTS):
    given = families.process_problem(seed, has_reserve=True)
    least = families.least_linear_tightening(given)
    same.append(given.design().delta[-1, 0] / least)
    started = time.process_time()
    free.append(families.process_problem(seed).design().delta[-1, 0] / least)
    seconds.append(time.process_time() - started)
row("process plants: the tightening, with the same reserves and mission", *figures(same))
row("process plants: the tightening, with all left to `auto`", *figures(free))
row("process plants: seconds for a design", *figures(seconds))

whole, settled, seconds = [], [], []
for seed in range(PLANTS):
    problem, started = families.state_space_problem(seed), time.process_time()
    controller = problem.controller(problem.design())
    seconds.append(time.process_time() - started)
    ours, plain = (problem.simulate(one, trajectories=False) for one in (controller, tuned(problem)))
    whole.append(ours.mean_cost / plain.mean_cost)
    late = slice(-problem.step_count // 3, None)
    settled.append(ours.tally.costs[late].sum() / plain.tally.costs[late].sum())
row("state-space plants: the cost of the whole run", *figures(whole))
row("state-space plants: the cost of the last third", *figures(settled))
row("state-space plants: seconds for a design", *figures(seconds))
