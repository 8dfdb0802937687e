"""The one vector of parameters in the C code. It is made of named blocks, and each QP takes some of them."""

from collections.abc import Sequence

import numpy as np

from smpc.qp.condensed import CondensedQp
from smpc.qp.guard import GuardQp
from tightening.common.arrays import Array


def blocks_of(qp: CondensedQp) -> dict[str, int]:
    """The width of each block of this QP's parameters, in their order."""
    nominal, (n, m) = qp.nominal, qp.tube.system.B.shape
    own = {"error": nominal.size, "load": nominal.offsets.size}
    if isinstance(qp, GuardQp):
        own = {"least": m, "greatest": m, "wished": m, "near": qp.size}
    tables = {
        "references": n * qp.layout.x_refs,
        "forecasts": nominal.E.shape[1] * (qp.horizon + 1),
        "output_references": len(nominal.targets.rows) * qp.layout.y_refs,
        "prices": m * qp.layout.prices,
    }
    return {"start": nominal.size, **own, "one": 1, **tables}


class Parameters:
    """Each block is as wide as the widest that a QP takes. A QP with a shorter horizon takes its first rows."""

    def __init__(self, qps: Sequence[CondensedQp]) -> None:
        self.widths: dict[str, int] = {}
        for qp in qps:
            self.widths |= {name: max(width, self.widths.get(name, 0)) for name, width in blocks_of(qp).items()}
        *starts, self.size = np.cumsum([0, *self.widths.values()]).tolist()
        self.starts = dict(zip(self.widths, starts, strict=True))

    def spread(self, qp: CondensedQp, matrix: Array) -> Array:
        """From a matrix on this QP's own parameters to one on the whole vector."""
        columns = [self.starts[name] + np.arange(width) for name, width in blocks_of(qp).items()]
        found = np.zeros((len(matrix), self.size))
        found[:, np.concatenate(columns)] = matrix
        return found

    def block(self, name: str) -> slice:
        return slice(self.starts[name], self.starts[name] + self.widths[name])
