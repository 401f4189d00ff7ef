"""Lengths and speeds, which give free-flow times in minutes."""

import re

from tollset.errors import InputError, listing

METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344, "ft": 0.3048}
SPELLINGS = {"kilomet(er|re)s?": "km", "met(er|re)s?": "m", "miles?": "mi", "feet|foot": "ft"}
SPEEDS = {"kph": "km/h", "kmh": "km/h", "kmph": "km/h", "mph": "mi/h", "mps": "m/s", "fps": "ft/s"}
MINUTES = {
    "h": 60.0,
    "hr": 60.0,
    "hour": 60.0,
    "min": 1.0,
    "minute": 1.0,
    "s": 1 / 60,
    "second": 1 / 60,
}


def _plain(unit: str) -> str:
    unit = re.sub(r"[ _]*(/|per)[ _]*", "/", unit.strip().casefold())
    for spelling, short in SPELLINGS.items():
        unit = re.sub(spelling, short, unit)
    return SPEEDS.get(unit, unit)


def metres(unit: str, where: str) -> float:
    if _plain(unit) not in METRES:
        raise InputError(f"{where}: unknown length unit {unit!r}: use {listing(METRES)}")
    return METRES[_plain(unit)]


def metres_per_minute(unit: str, where: str) -> float:
    length, _, time = _plain(unit).partition("/")
    if length not in METRES or time not in MINUTES:
        raise InputError(f"{where}: unknown speed unit {unit!r}: use km/h, mph, m/s or ft/min")
    return METRES[length] / MINUTES[time]
