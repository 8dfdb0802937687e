"""The result of a design."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tightening.common.arrays import Array, Immutable, frozen, whole_number
from tightening.common.display import Summarised
from tightening.common.storage import write_files
from tightening.designing.catalogue import METHODS
from tightening.errors import VerificationError
from tightening.model.polytope import Polytope
from tightening.model.system import System
from tightening.proof import verifier
from tightening.proof.certificate import AnyCertificate, Certificate
from tightening.tube.choices import Choices

if TYPE_CHECKING:
    from tightening.tube.reachable import ReachableSet


@dataclass(frozen=True, eq=False, repr=False)
class Tube(Summarised, Immutable):
    """A table with Pr{H e_k ≤ delta[k]} ≥ 1 − risk for every causal, admissible nominal input, if `verified`.

    Row 0 is zero unless there is a sensor, and the last row holds for all later steps, up to `mission` if there is
    one. With `facet_risks`, each facet holds with its own risk, and `risk` is their sum.
    Tubes come from `design`, `certify` and `Tube.load`.
    """

    system: System
    risk: float
    method: str
    degree: int
    delta: Array
    mission: int | None
    _certificates: tuple[AnyCertificate, ...]
    facet_risks: Array | None = None
    _choices: Choices | None = None
    _disowned: bool = False  # its file said that it is not verified

    def __post_init__(self) -> None:
        vars(self).update(delta=frozen(np.array(self.delta, dtype=float)))
        if self.facet_risks is not None:
            vars(self).update(facet_risks=frozen(np.array(self.facet_risks, dtype=float)))

    @property
    def rho(self) -> float:
        """The largest share of a facet's distance that the tube takes. Smaller is better."""
        return float((self.delta[-1] / self.system._margins).max(initial=0))

    @property
    def verified(self) -> bool:
        """Whether the exact check passes. It is computed, never stored or set."""
        return self._flaw is None

    def verify(self) -> None:
        """Raise VerificationError, naming the condition that fails, unless the exact check passes."""
        if self._flaw is not None:
            remedy = (
                "design it again from its problem"
                if self._certificates
                else "use method auto or cascade for a guarantee"
            )
            raise VerificationError(f"The tube is not proved: {self._flaw}. Do not rely on it; {remedy}.")

    def tightened(self, k: int | None = None) -> Polytope:
        """Z_k = {z : H z ≤ h − delta[k]}, or Z_∞ without k."""
        row = self.delta[-1] if k is None else self._rows(whole_number("k", k, 0, 2**63 - 1))
        return Polytope(self.system.states.H, self.system.states.h - row)

    def reachable_set(self, k: int | None = None) -> ReachableSet:
        """The set {V ≤ level} that holds the error at step k ≥ 1, or without k the ultimate bound."""
        from tightening.tube.reachable import FacetSet, certified_set, gaussian_set

        step = None if k is None else whole_number("k", k, 1, self.mission or 2**63 - 1)
        system = self.system
        if self.method == "linear":
            return gaussian_set(system, self.risk, step)
        claims = [(span.end, i, one) for one in self._certificates for i, span in enumerate(one.spans)]
        claims.sort(key=lambda entry: entry[0])
        _, i, certificate = next((entry for entry in claims if entry[0] >= (step or np.inf)), claims[-1])
        if isinstance(certificate, Certificate) and system.sensor is None:
            return certified_set(certificate, certificate.claims[i].level)
        return FacetSet(system.states.H, np.array(certificate.spans[i].bounds), system._scales)

    @property
    def guarantee(self) -> str:
        """What the tube promises, in plain words."""
        system = self.system
        if not self.verified:
            ignored = "saturation and the rate limit" if system._limits.limits_rate else "saturation"
            reason = "failed the exact check" if self._certificates else f"ignores {ignored} and assumes Gaussian noise"
            reason = "is marked as unverified in its file" if self._disowned and self._certificates else reason
            return f"NOT VERIFIED: this {self.method} tube {reason}, so it guarantees nothing."
        if not len(system.states.h):
            return "There are no state limits, so there is nothing to promise about the state. The input limits hold."
        steps = "At every step" if self.mission is None else f"At every step from 0 to {self.mission}"
        state = "the state" if system.sensor is None else "the true state"
        promise = f"{state} is within its limits with probability at least {_percent(self.risk)} %"
        if self.facet_risks is not None:
            each = ", ".join(
                f"{system._describe_facet(i)}: {_percent(risk)} %" for i, risk in enumerate(self.facet_risks)
            )
            promise = f"{state} meets each limit with at least its own probability ({each})"
        model = "plant and noise" if system.sensor is None else "plant, sensor, noise and uncertainty of the start"
        noises = {"noise": system.noise} | ({} if system.sensor is None else {"sensor noise": system.sensor.noise})
        sentences = [
            f"{steps}, {promise}, for the stated {model}, provided that the nominal state z is then inside its "
            "tightened limits Z_k. This was proved in exact arithmetic.",
            *dict.fromkeys(noise._caveat for noise in noises.values()),
        ]
        for name, noise in noises.items():
            if noise.mean.any():
                mean = ", ".join(f"{value:.3g}" for value in noise.mean)
                sentences.append(f"The {name} mean ({mean}) is part of the nominal model.")
        return " ".join(filter(None, sentences))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the tube, its problem data and its certificates as JSON, atomically."""
        write_files({Path(path): self._encoded()})

    @staticmethod
    def load(path: str | PathLike[str]) -> Tube:
        """Read a saved tube. One that says it is verified is proved again, and refused if that fails."""
        from tightening.tube.file import read

        fields, rho = read(Path(path))
        tube = Tube(**fields)
        if not tube._disowned:
            tube.verify()
            if not math.isclose(rho, tube.rho, rel_tol=1e-6):
                raise VerificationError(f"The rho in {path} is not that of its tube. Design it again.")
        return tube

    def _encoded(self) -> bytes:
        from tightening.tube.file import encode

        return encode(
            self._facts() | ({"chosen": self._choices.keys} if self._choices else {}), self.system, self._certificates
        )

    def _rows(self, steps: Any) -> Array:
        """The row of δ for a step, or the rows for an array of them."""
        return self.delta[np.minimum(steps, len(self.delta) - 1)]

    @cached_property
    def _flaw(self) -> str | None:
        if self._disowned and self._certificates:
            return "its file marks it as unverified"
        risk = self.risk if self.facet_risks is None else self.facet_risks
        if self._certificates and not self._is_labelled_truly():
            return "its method, degree or risk is not that of its certificates"
        try:
            verifier.verify(self.system._errors, risk, self.delta, self.mission, self._certificates)
        except VerificationError as error:
            return str(error)
        return None

    def _is_labelled_truly(self) -> bool:
        last = self._certificates[-1]
        domain = last.domain if isinstance(last, Certificate) else None
        joint = self.facet_risks is None or self.risk >= min(sum(self.facet_risks.tolist()), 1)
        named = self.method in METHODS and self.method != "linear" and METHODS[self.method].domain == domain
        return named and joint and self.degree == last.degree

    @property
    def _pasteable(self) -> str:
        return self._choices.lines(self._facts()) if self._choices else ""

    def __repr__(self) -> str:
        lines = self._pasteable
        return super().__repr__() + (
            lines and f"\nauto chose these. To keep them, paste each line under its table:\n{lines}"
        )

    def _repr_html_(self) -> str:
        lines = self._pasteable
        return super()._repr_html_() + (lines and f"<p>auto chose:</p><pre>{escape(lines)}</pre>")

    @property
    def _label(self) -> str:
        own = f"{self.method}:{self.degree}" if "degree" in METHODS[self.method].takes else self.method
        return f"auto ({own})" if self._choices else own

    def _facts(self) -> dict[str, Any]:
        """The keys that `--json` prints and that a tube file begins with."""
        system = self.system
        facts = {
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
        }
        if self.facet_risks is not None:
            facts["facet_risks"] = self.facet_risks.tolist()
        if system.sensor is not None:
            facts["L"] = system.sensor.L.tolist()
        if system._limits_moves:
            facts |= {"dv_min": system.dv_min.tolist(), "dv_max": system.dv_max.tolist()}
        return facts | {"delta": self.delta.tolist()}

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        tightenings = [
            (self.system._describe_facet(i), f"tightened by {self.delta[1, i]:.4g} at step 1, {final:.4g} in the end")
            for i, final in enumerate(self.delta[-1])
        ]
        degree = f", degree {self.degree}" if self.method != "split" else ""
        title = f"Tube ({self.method}{degree}): rho = {self.rho:.4f}, risk = {self.risk:.4g}"
        return title, [("guarantee", self.guarantee), *tightenings]


def _percent(risk: float) -> str:
    """1 − risk, rounded down, so that a sentence never promises more than was proved."""
    return f"{min(np.floor(round(1e8 * (1 - risk), 6)), 1e8 - 1) / 1e6:.8g}"
