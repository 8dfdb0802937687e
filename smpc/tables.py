"""Tables with a row per step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tightening import InputError
from tightening.common.arrays import Array, numbers


class Table(NamedTuple):
    """Row i is for step `first` + i, and the last row holds from there on."""

    rows: Array
    first: int = 0

    def window(self, k: int, count: int) -> Array:
        return self.rows.take(np.arange(k - self.first, k - self.first + count), axis=0, mode="clip")

    @property
    def last_change(self) -> int:
        """The step from which all rows are the same."""
        (different,) = (self.rows != self.rows[-1]).any(axis=1).nonzero()
        return self.first + int(different.max(initial=-1)) + 1

    def left(self, k: int) -> int:
        """The number of rows from step k on, the held one included."""
        return max(self.first + len(self.rows) - k, 1)


def checked_rows(name: str, value: ArrayLike, width: int, *, infinite: bool = False) -> Array:
    """A row per step. One number stands for all columns; a flat list is one row, or the column if there is just one."""
    values = numbers(name, value, infinite=infinite)
    if values.ndim == 0:
        return np.full((1, width), values)
    if values.ndim == 2 and values.shape[1] == width:
        return values
    if values.size == max(values.shape) and (width == 1 or values.size == width):
        return values.reshape(-1, width)
    raise InputError(f"{name} has shape {values.shape}, but needs a row of {width} for each step, or one row for all.")
