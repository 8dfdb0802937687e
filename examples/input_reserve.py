"""Choose an input reserve: the less of the range the nominal input may use, the more the feedback shrinks the tube."""

from dataclasses import replace
from pathlib import Path

from simulate import Problem
from tightening import design

problem = Problem.load(Path(__file__).with_name("gaussian.toml"))
print("nominal authority  rho")
for authority in (1.0, 0.9, 0.75, 0.5, 0.25):
    system = replace(problem.system, v_min=-authority, v_max=authority)
    print(f"{authority:17.2f}  {design(system, problem.risk).rho:.3f}")
