"""Whether the rows of a log are correlated in time.

The log's second half is subtracted from its first. If the rows are independent, the differences d have independent
fair signs, whatever their distribution, and so have the products d[t] d[t + lag]. Hoeffding's inequality then bounds
the chance of a false alarm. Ranks stand in for the values, so that neither units nor outliers matter.
"""

import warnings

import numpy as np

from tightening.common.arrays import Array
from tightening.errors import GuaranteeWarning

FALSE_ALARMS = 1e-3  # at most this share of logs with independent rows get the warning
LAGS = (1, 2, 3)
HARMLESS = 0.05  # a weaker correlation changes a slow plant's spread by under 5 %
ROWS = 100_000  # enough to find any that is stronger


def warn_if_correlated(samples: Array) -> None:
    log = samples[:ROWS]
    threshold = np.sqrt(2 * np.log(2 * len(LAGS) * log.shape[1] / FALSE_ALARMS))
    for index, column in enumerate(log.T, start=1):
        if lag := _correlated_lag(column, threshold):
            centred = column - column.mean()
            share = f"{centred[lag:] @ centred[:-lag] / (centred @ centred):.2g}"
            earlier = "the row before" if lag == 1 else f"the row {lag} before"
            warnings.warn(
                f"The samples are correlated in time: in column {index}, each row has a correlation of {share} with "
                f"{earlier}. The guarantee assumes independent noise, so it does not hold for this process. "
                f"Add the earlier noise to the model as a state, and give as samples what is new in each row: the row "
                f"less {share} times {earlier}. Or bound the slow part as a load in [uncertainty], and give only the "
                "rest as samples. If the rows are not in the order of time, shuffle them. "
                f"(At most {100 * FALSE_ALARMS:g} % of logs with independent rows get this warning.)",
                GuaranteeWarning,
                stacklevel=3,
            )
            return


def _correlated_lag(column: Array, threshold: float) -> int | None:
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks, half = (np.cumsum(counts) - counts / 2)[places], len(column) // 2
    differences = ranks[:half] - ranks[half : 2 * half]
    for lag in LAGS:
        products = differences[lag:] * differences[:-lag]
        if abs(products.sum()) > max(threshold * np.sqrt(products @ products), HARMLESS * differences @ differences):
            return lag
    return None
