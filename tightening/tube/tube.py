"""The result of a design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from tightening.display import Summarised
from tightening.errors import VerificationError
from tightening.methods import METHODS
from tightening.model.arrays import Array, frozen, whole_number
from tightening.model.polytope import Polytope
from tightening.model.system import System
from tightening.proof import verifier
from tightening.proof.certificate import Certificate

if TYPE_CHECKING:
    from tightening.tube.reachable import ReachableSet


@dataclass(frozen=True, eq=False, repr=False)
class Tube(Summarised):
    """A table with Pr{H e_k ≤ delta[k]} ≥ 1 − risk for every causal, admissible nominal input, if `verified`.

    Row 0 is zero and the last row holds for all later steps, up to `mission` if there is one.
    Tubes come from `design`, `certify` and `Tube.load`.
    """

    system: System
    risk: float
    method: str
    degree: int
    delta: Array
    mission: int | None
    _certificates: tuple[Certificate, ...]

    def __post_init__(self) -> None:
        vars(self).update(delta=frozen(np.array(self.delta, dtype=float)))

    @property
    def rho(self) -> float:
        """The largest share of a facet's distance that the tube takes. Smaller is better."""
        return float((self.delta[-1] / self.system._margins).max())

    @property
    def verified(self) -> bool:
        """Whether the exact check passes. It is computed, never stored or set."""
        return self._flaw is None

    def verify(self) -> None:
        """Raise VerificationError, naming the condition that fails, unless the exact check passes."""
        if self._flaw is not None:
            remedy = "design it again from its problem" if self._certificates else "use method cascade for a guarantee"
            raise VerificationError(f"The tube is not proved: {self._flaw}. Do not rely on it; {remedy}.")

    def tightened(self, k: int | None = None) -> Polytope:
        """Z_k = {z : H z ≤ h − delta[k]}, or Z_∞ without k."""
        row = -1 if k is None else min(whole_number("k", k, 0, 2**63), len(self.delta) - 1)
        return Polytope(self.system.states.H, self.system.states.h - self.delta[row])

    def reachable_set(self, k: int | None = None) -> ReachableSet:
        """The set {V ≤ level} that holds the error at step k ≥ 1, or without k the ultimate bound."""
        from tightening.tube.reachable import certified_set, gaussian_set

        step = None if k is None else whole_number("k", k, 1, self.mission or 2**63)
        if not self._certificates:
            return gaussian_set(self.system, self.risk, step)
        claims = [(claim.last or np.inf, claim.level, one) for one in self._certificates for claim in one.claims]
        claims.sort(key=lambda entry: entry[0])
        _, level, certificate = next((entry for entry in claims if entry[0] >= (step or np.inf)), claims[-1])
        return certified_set(certificate, level)

    @property
    def guarantee(self) -> str:
        """What the tube promises, in plain words."""
        if not self.verified:
            reason = "failed the exact check" if self._certificates else "ignores saturation and assumes Gaussian noise"
            return f"NOT VERIFIED: this {self.method} tube {reason}, so it guarantees nothing."
        steps = "At every step" if self.mission is None else f"At every step from 0 to {self.mission}"
        # Rounded down, so that the sentence never promises more than was proved.
        percent = np.floor(round(1e8 * (1 - self.risk), 6)) / 1e6
        sentences = [
            f"{steps}, the state is within its limits with probability at least {percent:.8g} %, "
            "for the stated plant and noise. This was proved in exact arithmetic.",
            self.system.noise._caveat,
        ]
        if self.system.noise.mean.any():
            mean = ", ".join(f"{value:.3g}" for value in self.system.noise.mean)
            sentences.append(f"The noise mean ({mean}) is part of the nominal model.")
        return " ".join(filter(None, sentences))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the tube, its problem data and its certificates as JSON, atomically."""
        from tightening.tube.file import write

        write(self, path)

    @staticmethod
    def load(path: str | PathLike[str]) -> Tube:
        """Read a saved tube. One that says it is verified is proved again, and refused if that fails."""
        from tightening.tube.file import read

        return read(path)

    @cached_property
    def _flaw(self) -> str | None:
        try:
            verifier.verify(self.system, self.risk, self.delta, self.mission, self._certificates)
        except VerificationError as error:
            return str(error)
        return None

    @property
    def _label(self) -> str:
        return f"{self.method}:{self.degree}" if "degree" in METHODS[self.method].options else self.method

    def _facts(self) -> dict[str, Any]:
        """The keys that `--json` prints and that a tube file begins with."""
        system = self.system
        return {
            "method": self.method,
            "degree": self.degree,
            "verified": self.verified,
            "rho": self.rho,
            "risk": self.risk,
            "mission": self.mission,
            "guarantee": self.guarantee,
            "H": system.states.H.tolist(),
            "h": system.states.h.tolist(),
            "K": system.K.tolist(),
            "v_min": system.v_min.tolist(),
            "v_max": system.v_max.tolist(),
            "delta": self.delta.tolist(),
        }

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        tightenings = [
            (self.system._describe_facet(i), f"tightened by {self.delta[1, i]:.4g} at step 1, {final:.4g} in the end")
            for i, final in enumerate(self.delta[-1])
        ]
        title = f"Tube ({self.method}, degree {self.degree}): rho = {self.rho:.4f}, risk = {self.risk:.4g}"
        return title, [("guarantee", self.guarantee), *tightenings]
