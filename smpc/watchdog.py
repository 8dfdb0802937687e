"""A test of whether the noise that the plant really meets fits the model that the guarantee is about."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from smpc.expectations import BLOCK, CLIP, PARTS, WINDOWS, expectations
from tightening import System
from tightening.common.arrays import Array

RING = WINDOWS[-1] + 1
STRIDES = WINDOWS // PARTS
FLOORS = np.array([-CLIP, -CLIP, 0]).reshape(3, 1, 1)
OVER_THE_BLOCK = np.ones(BLOCK)


class Watchdog:
    """It reconstructs the noise, or with a sensor the Kalman filter's innovations, for one run or a row each."""

    def __init__(self, system: System) -> None:
        self._system, expected = system, expectations(system)
        self._names, self._deviations, self._allowance = expected.names, expected.deviations, expected.allowance
        self._waiting, self._blinded, self._limits = expected.waiting, expected.blinded, expected.thresholds
        self._filtered, self._towards = expected.filtered, expected.towards
        self._A, self._B = np.array(system.A.T), np.array(system.B.T)
        self.reset()

    def reset(self) -> None:
        self._steps, self.alarm = 0, ""
        self._carried: Array | None = None
        self._recent: deque[Array] = deque(maxlen=int(WINDOWS[-1]))
        self._totals: Array | None = None  # the running sums after each of the last blocks, in a ring
        self._blocks = self._blind_for = 0
        self._unwatched: list[Array] = []
        self._blind: list[int] = []

    def observe(self, surprise: Array, u: Array, v: Array, is_measured: bool = True) -> str:
        """Take one more step, which is tested with the rest of its block. Returns a new alarm, or ""."""
        unwatched = self._unwatched
        if self._blind_for or not is_measured:
            self._blind_for = self._blind_for - 1 if is_measured else self._blinded
            self._blind.append(len(unwatched) // 3)
        unwatched += (u, v, surprise)
        if len(unwatched) < 3 * BLOCK:
            return ""
        m, blind, self._unwatched, self._blind = u.shape[-1], self._blind, [], []
        rows = np.concatenate(unwatched, axis=-1).reshape(*u.shape[:-1], BLOCK, -1).swapaxes(0, -2)
        return self.watch(rows[..., 2 * m :], rows[..., :m] - rows[..., m : 2 * m], blind)

    def watch(self, surprises: Array, feedbacks: Array, blind: Sequence[int] = ()) -> str:
        """Take e or the innovation, and u − v, at BLOCK more steps (the first axis); the `blind` ones do not count."""
        if self.alarm:
            return ""
        noise = self._noise(surprises, feedbacks) / self._deviations
        if blind:
            noise[list(blind)] = 0
        self._steps += BLOCK
        if self._steps - BLOCK < self._waiting:
            return ""
        # Less what the stated uncertainty can explain, each of these is at most what the noise alone gives.
        excess = (np.array((noise, -noise, np.abs(noise))) - self._allowance).reshape(3, BLOCK, -1)
        terms = np.minimum(np.maximum(excess, FLOORS), CLIP)
        terms[2] **= 2
        sums = OVER_THE_BLOCK.dot(terms).ravel()
        if self._totals is None:
            self._totals = np.zeros((RING, len(sums)))
            self._allowed = np.repeat(self._limits[:, [0, 0, 1]], len(sums) // 3, axis=1)
        self._recent.append(noise)
        self._blocks += 1
        self._totals[self._blocks % RING] = total = self._totals[(self._blocks - 1) % RING] + sums
        # A window that is not full yet holds fewer terms, and is only less likely to reach its threshold.
        beyond = (total - self._totals.take(self._blocks - WINDOWS, axis=0, mode="wrap")) / self._allowed
        if beyond.item(beyond.argmax()) > 1 and (beyond := beyond * (self._blocks % STRIDES == 0)[:, None]).max() > 1:
            window, _, *place = np.unravel_index(beyond.argmax(), (len(WINDOWS), 3, *noise.shape[1:]))
            self.alarm = self._message(int(WINDOWS[window]), tuple(map(int, place)))
        return self.alarm

    def _noise(self, surprises: Array, feedbacks: Array) -> Array:
        system, found = self._system, surprises.copy()
        if system.sensor is None:
            predicted = surprises.dot(self._A) + feedbacks.dot(self._B)
            found[1:] -= predicted[:-1]
            found[0] -= 0 if self._carried is None else self._carried
            self._carried = predicted[-1]
        elif self._towards.any():
            lead = np.zeros((*surprises.shape[1:-1], system.n)) if self._carried is None else self._carried
            for i, innovation in enumerate(surprises):
                found[i] -= lead @ system.sensor.C.T
                lead = lead @ self._filtered.T + innovation @ self._towards.T
            self._carried = lead
        return found

    def _message(self, window: int, place: tuple[int, ...]) -> str:
        recent = np.concatenate(list(self._recent)[-window:])
        values, size = np.moveaxis(recent, 0, -1)[place], self._deviations[place[-1]]
        source = "noise on" if self._system.sensor is None else "innovation of"
        seen = f"a bias of {values.mean() * size:.3g} ({values.mean():.2g} standard deviations)"
        remedy = "State the load in [uncertainty], or model it as a noise mean or a known disturbance E d"
        if allowed := self._allowance[place[-1]] * size:
            seen += f", where the stated uncertainty explains at most {allowed:.3g}"
            remedy = "Design the tube for a larger uncertainty, or check A and B"
        if values.std() > max(abs(values.mean()), 1.5 + self._allowance[place[-1]]):
            seen = f"a spread of {values.std() * size:.3g} ({values.std():.2g} times the model's {size:.3g})"
            remedy = "Design the tube for the larger noise, or check A and B"
        return (
            f"The {source} {self._names[place[-1]]} does not fit the model: over the {len(values)} steps up to step "
            f"{self._steps - 1} it has {seen}. The guarantee does not cover this plant. {remedy}."
        )
