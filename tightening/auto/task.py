"""What the tube is wanted for, as far as that is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tightening.common.arrays import Array
from tightening.tube.tube import Tube


class Score(NamedTuple):
    """Of a simulation: the share of steps outside Z_k, the cost per step, and the share that z spent on each facet."""

    uncovered: float = 0
    cost: float = 0
    pressed: Array = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Task:
    """It lasts `steps`, and holds its setpoints with `inputs` (a row each). `score` is None if a tube cannot do it.

    `borrow` is the controller's setting, if the user gave it.
    """

    steps: int
    inputs: Array
    score: Callable[[Tube], Score | None] | None = None
    borrow: bool | None = None
