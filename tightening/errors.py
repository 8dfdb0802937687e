"""The library's exceptions. Every message names the cause and the remedy."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher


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
    """A sentence, to append to a message, that names the known word that `word` misspells; "" if there is none.

    A word that is merely similar may mean something else, and following the advice would then be a silent mistake.
    """
    matches = [name for name in known if _is_slip(str(word).lower(), name.lower())]
    closest = max(matches, key=lambda name: SequenceMatcher(None, str(word).lower(), name.lower()).ratio(), default="")
    return f" Did you mean {closest}?" if closest else ""


def _is_slip(word: str, name: str) -> bool:
    plain, target = (re.sub(r"[\s_-]", "", one) for one in (word, name))
    if plain == target:
        return True
    symbol, separator, _ = name.partition("_")
    if separator and len(symbol) <= 2 and not plain.startswith(symbol):  # dx_min is no slip for x_min or du_min
        return False
    if len(plain) < 3 or re.findall(r"\d+", plain) != re.findall(r"\d+", target):
        return False
    common = sum(block.size for block in SequenceMatcher(None, plain, target).get_matching_blocks())
    longest = max(len(plain), len(target))
    slipped = longest >= 4 and longest - common <= 1 + (longest >= 8) and plain[0] == target[0]
    return slipped or target.startswith(plain) or sorted(plain) == sorted(target)
