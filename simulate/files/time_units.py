"""Units of time: that of the plant's dt, and those that a column may have."""

from tightening import InputError

STEP = "step"
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
PLANT_UNITS = ("ms", "s", "min", "h")
SPELLINGS = {
    "ns": "ns nanosecond nanoseconds",
    "us": "us μs usec micros microsecond microseconds",
    "ms": "ms msec millis millisecond milliseconds",
    "s": "s sec secs second seconds sek sekunde sekunden",
    "min": "min mins minute minutes minuten",
    "h": "h hr hrs hour hours std stunde stunden heure heures",
    "d": "d day days tag tage",
    STEP: "step steps timestep timesteps schritt",
}
UNIT_OF_WORD = {word: unit for unit, words in SPELLINGS.items() for word in words.split()}


def check_time_unit(unit: str | None, dt: float | None) -> None:
    if unit is None:
        return
    if unit not in PLANT_UNITS:
        raise InputError(f'time_unit must be "ms", "s", "min" or "h", not {unit!r}. Give dt in one of these.')
    if dt is None:
        raise InputError("time_unit is the unit of dt, but the plant has no dt. Add dt, or remove time_unit.")


def duration(value: float, unit: str | None) -> str:
    """As people say it: 900 s is "15 min"."""
    if unit not in SECONDS:
        return f"{value:g}"
    seconds = value * SECONDS[unit]
    best = next((name for name in ("h", "min", "s") if seconds >= SECONDS[name] * (1 - 1e-9)), "ms")
    return f"{seconds / SECONDS[best]:.4g} {best}"
