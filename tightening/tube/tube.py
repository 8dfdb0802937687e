"""The tube as users see it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from tightening.common.arrays import whole_number
from tightening.common.display import Summarised, Summary
from tightening.common.storage import write_files
from tightening.errors import VerificationError
from tightening.tube import wording
from tightening.tube.record import TubeRecord

if TYPE_CHECKING:
    from tightening.tube.reachable import ReachableSet


@dataclass(frozen=True, eq=False, repr=False)
class Tube(Summarised, TubeRecord):
    """A table with Pr{H e_k ≤ delta[k]} ≥ 1 − risk for every causal, admissible nominal input, if `verified`.

    Row 0 is zero unless there is a sensor, and the last row holds for all later steps, up to `mission` if there is
    one. With `facet_risks`, each facet holds with its own risk, and `risk` is their sum.
    Tubes come from `design`, `certify` and `Tube.load`.
    """

    @property
    def guarantee(self) -> str:
        """What the tube promises, in plain words."""
        return wording.guarantee(self)

    @property
    def label(self) -> str:
        return wording.label(self)

    def summary(self) -> Summary:
        return wording.summary(self)

    def reachable_set(self, k: int | None = None) -> ReachableSet:
        """The set {V ≤ level} that holds the error at step k ≥ 1, or without k the ultimate bound."""
        from tightening.tube.reachable import reachable_set

        return reachable_set(self, None if k is None else whole_number("k", k, 1, self.mission or 2**63 - 1))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the tube, its problem data and its certificates as JSON, atomically."""
        from tightening.tube.file import encode

        write_files({Path(path): encode(self)})

    @staticmethod
    def load(path: str | PathLike[str]) -> Tube:
        """Read a saved tube. One that says it is verified is proved again, and refused if that fails."""
        from tightening.tube.file import read

        fields, rho = read(Path(path))
        tube = Tube(**fields)
        if not tube.disowned:
            tube.verify()
            if not math.isclose(rho, tube.rho, rel_tol=1e-6):
                raise VerificationError(f"The rho in {path} is not that of its tube. Design it again.")
        return tube
