"""One module per method, each with `design(request)`. They are imported on use, to keep the online path light."""

from dataclasses import dataclass

from tightening.errors import InputError, nearest


@dataclass(frozen=True)
class Method:
    """`domain` is how it describes the saturation (None: it proves nothing); `options` are those it reads."""

    domain: str | None
    options: frozenset[str]


METHODS = {
    "cascade": Method("sector", frozenset({"degree", "stages", "mission"})),
    "alternating": Method("regions", frozenset({"degree", "rates"})),
    "ellipsoid": Method("vertices", frozenset({"rates"})),
    "linear": Method(None, frozenset()),
}


def check_method(method: str) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}.{nearest(method, METHODS)}")
