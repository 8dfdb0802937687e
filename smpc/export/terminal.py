"""A terminal set in the form that the C code reads, with rows that mirror each other stored once."""

from typing import NamedTuple

import numpy as np

from smpc.qp.condensed import CondensedQp
from tightening.common.arrays import Array, Indices, Mask

NOISE = 1e-14  # of a row's largest term, in natural units
DIGITS = 11  # to which mirrored rows agree; the back-off covers far more than the rest


class End(NamedTuple):
    """What the rows of one limit share. `scale` times a stored line is such a row."""

    limit: int
    margin: float
    on_radius: float
    scale: float
    is_fixed: bool


class FoldedSet(NamedTuple):
    """Each line has two `row_ends`. A line without a mirror has end 0 for its second, which is 0 ≤ 1."""

    lines: Array
    row_ends: Indices
    ends: list[End]


def folded(qp: CondensedQp) -> FoldedSet:
    nominal, bounds, terminal = qp.nominal, qp.bounds, qp.terminal_set
    states, inputs = qp.tube.system.scales.natural_units
    units = np.append(states, inputs[: nominal.extra])
    # Opposite limits differ only in their sizes, so without those their rows are each other's negatives.
    sizes = np.concatenate([bounds.state_sizes, bounds.input_sizes, [1]])
    rows = terminal.on_deviation * sizes[terminal.limit, None]
    largest = np.abs(rows * units).max(axis=1, initial=0, keepdims=True)
    rows[np.abs(rows * units) <= NOISE * largest] = 0
    shapes = np.round(rows * units / np.where(largest > 0, largest, 1), DIGITS)
    on_radius = np.zeros(len(rows)) if terminal.on_radius is None else terminal.on_radius
    is_fixed: Mask = ~qp.movable[qp.is_terminal]

    ends = {End(len(sizes) - 1, 0, 0, 0, False): 0} if len(rows) else {}

    def end_of(row: int, sign: int) -> int:
        limit = int(terminal.limit[row])
        end = End(limit, terminal.margin[row], on_radius[row], sign / sizes[limit], bool(is_fixed[row]))
        return ends.setdefault(end, len(ends))

    kept, row_ends = list[int](), list[list[int]]()
    unpaired = dict[tuple[bytes, str], list[int]]()
    for row, shape in enumerate(shapes):
        length = f"{largest[row].item():.{DIGITS}e}"
        if mirrors := unpaired.get(((0.0 - shape).tobytes(), length)):
            row_ends[mirrors.pop()][1] = end_of(row, -1)
        else:
            unpaired.setdefault(((shape + 0.0).tobytes(), length), []).append(len(kept))
            kept.append(row)
            row_ends.append([end_of(row, 1), 0])
    return FoldedSet(rows[kept], np.array(row_ends, dtype=np.intp), list(ends))
