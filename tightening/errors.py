"""The library's exceptions. Every message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class SmpcError(Exception):
    """Base of every error that sos-smpc raises on purpose."""


class InputError(SmpcError, ValueError):
    """An argument or a file is wrong, or past a size limit."""


class TooLargeError(InputError):
    """A method's program would be past a size limit."""


class NoTubeError(SmpcError):
    """No usable tube was found. `rho` is the size of the best one when it exists but does not fit in X."""

    def __init__(self, message: str, rho: float | None = None) -> None:
        super().__init__(message)
        self.rho = rho


class VerificationError(SmpcError):
    """The certificates do not prove the tube."""


class InfeasibleError(SmpcError):
    """The controller has no admissible plan from its first state, or no admissible steady state."""


class GuaranteeWarning(UserWarning):
    """The guarantee is weaker than was asked for, or has ended."""


def nearest(word: object, known: Iterable[str]) -> str:
    """A sentence, to append to a message, that names the known word closest to a misspelt one."""
    by_lowercase = {name.lower(): name for name in known}
    (match,) = get_close_matches(str(word).lower(), by_lowercase, n=1, cutoff=0)
    return f" Did you mean {by_lowercase[match]}?"
