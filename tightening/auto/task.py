"""What the tube is wanted for, as far as that is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from tightening.common.arrays import Array
from tightening.tube.tube import Tube


class Score(NamedTuple):
    """Of a simulation: the share of steps outside Z_k, and the cost per step."""

    uncovered: float
    cost: float


@dataclass(frozen=True, eq=False)
class Task:
    """It lasts `steps`, and holds its setpoints with `inputs` (a row each). `score` is None if a tube cannot do it."""

    steps: int
    inputs: Array
    score: Callable[[Tube], Score | None] | None = None
