"""The table and both figures of Karam, Fiacchini and Tacchi-Bénard, "Beyond Ellipsoids", with the cascade beside them.

Degree 8 takes a few minutes. For a quick look: python paper.py 4
"""

import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from simulate import Problem

degree = int(sys.argv[1]) if len(sys.argv) > 1 else 8
methods = {"ellipsoid": ("ellipsoid", 2), **{f"paper, degree {d}": ("alternating", d) for d in (4, degree)}}
methods["cascade"] = ("cascade", 4)
Path("out").mkdir(exist_ok=True)

print(f"{'rho':12}", *(f"{label:>16}" for label in methods))
figure, axes = plt.subplots(1, 3, figsize=(12, 4.9), layout="constrained", sharey=True)
for ax, case in zip(axes, ["gaussian", "gamma", "asymmetric"], strict=True):
    problem = Problem.load(Path(__file__).with_name(f"{case}.toml"))
    tubes = {label: replace(problem, method=method, degree=d).design() for label, (method, d) in methods.items()}
    print(f"{case:12}", *(f"{tube.rho:16.3f}" for tube in tubes.values()))

    # The errors at step 100, with the nominal input held at its upper limit.
    system, rng, e = problem.system, np.random.default_rng(0), np.zeros((1000, 2))
    for _ in range(100):
        u = np.clip(system.v_max + e @ system.K.T, system.u_min, system.u_max)
        e = e @ system.A.T + (u - system.v_max) @ system.B.T + system.noise.sample(rng, len(e))
    ax.scatter(*e.T, s=3, color="0.5", linewidths=0, label="errors at step 100")
    for label, tube in tubes.items():
        ax.plot(*tube.reachable_set().polygon().exterior.xy, label=label)
    ax.set(title=case, xlabel="e1", ylabel="e2", aspect="equal", xlim=(-9, 9), ylim=(-9, 9))
    ax.label_outer()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
figure.savefig("out/ultimate_bounds.png", dpi=90, bbox_inches="tight")

figure, ax = plt.subplots(layout="constrained")
for k in (1, 3, 10, 30, 100, None):
    outline = tubes[f"paper, degree {degree}"].reachable_set(k).polygon()
    ax.plot(*outline.exterior.xy, label=f"step {k}" if k else "ultimate bound")
ax.set(title=f"Level sets of V: asymmetric limits, degree {degree}", xlabel="e1", ylabel="e2", aspect="equal")
figure.legend(loc="outside right upper", frameon=False)
figure.savefig("out/level_sets.png", dpi=90, bbox_inches="tight")
