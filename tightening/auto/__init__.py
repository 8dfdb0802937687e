"""`auto`: choose what the user left out of K, the nominal ranges, the mission, the method and the degree."""

from tightening.auto.choosing import automatic_tube, promise
from tightening.auto.task import Score, Task

__all__ = ["Score", "Task", "automatic_tube", "promise"]
