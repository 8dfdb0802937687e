"""What every method returns."""

from dataclasses import dataclass

import numpy as np

from tightening.model.arrays import Array
from tightening.model.system import System
from tightening.proof.certificate import Certificate


@dataclass(frozen=True)
class Draft:
    """A tube that has not been checked yet."""

    system: System
    delta: Array
    mission: int | None = None
    certificates: tuple[Certificate, ...] = ()

    @classmethod
    def claimed_by(cls, system: System, certificates: list[Certificate], mission: int | None = None) -> "Draft":
        """Each row from the shortest claim that reaches its step, then enlarged so that the rows are nested."""
        claims = sorted((claim for one in certificates for claim in one.claims), key=lambda claim: claim.last or np.inf)
        rows = [np.zeros(len(system.states.h))]
        for claim in claims[:-1]:
            rows += [np.array(claim.bounds)] * ((claim.last or 0) + 1 - len(rows))
        rows.append(np.array(claims[-1].bounds))
        return cls(system, np.maximum.accumulate(rows), mission, tuple(certificates))
