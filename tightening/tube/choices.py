"""What `auto` chose, and what it chose from."""

from dataclasses import dataclass
from typing import NamedTuple


class Trial(NamedTuple):
    """A reserve that was tried, as a share of the largest possible. `cost` is that of a simulation, if one was run."""

    share: float
    rho: float
    cost: float | None
    chosen: bool = False


@dataclass(frozen=True)
class Choices:
    """`keys` are those of a problem file that the user had left out."""

    keys: tuple[str, ...]
    trials: tuple[Trial, ...] = ()
