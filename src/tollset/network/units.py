"""Units of length, time, speed and money."""

import re
from dataclasses import dataclass

from tollset.errors import InputError, listing
from tollset.typed import Positive, typed

METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344, "ft": 0.3048}
MINUTES = {"h": 60.0, "min": 1.0, "s": 1 / 60}
SPELLINGS = {
    "kilomet(er|re)s?": "km",
    "met(er|re)s?": "m",
    "miles?": "mi",
    "feet|foot": "ft",
    r"\b(hour|hr)s?": "h",
    r"\bmin(ute)?s?": "min",
    r"\bsec(ond)?s?": "s",
}
SPEEDS = {"kph": "km/h", "kmh": "km/h", "kmph": "km/h", "mph": "mi/h", "mps": "m/s", "fps": "ft/s"}


def short(unit: str) -> str:
    """The usual symbol, such as km/h for "kilometres per hour"."""
    unit = re.sub(r"[ _]*(/|per)[ _]*", "/", unit.strip().casefold())
    for spelling, symbol in SPELLINGS.items():
        unit = re.sub(spelling, symbol, unit)
    return SPEEDS.get(unit, unit)


def metres(unit: str, where: str) -> float:
    if short(unit) not in METRES:
        raise InputError(f"{where}: unknown length unit {unit!r}: use {listing(METRES)}")
    return METRES[short(unit)]


def minutes(unit: str, where: str) -> float:
    if short(unit) not in MINUTES:
        raise InputError(f"{where}: unknown time unit {unit!r}: use {listing(MINUTES)}")
    return MINUTES[short(unit)]


def metres_per_minute(unit: str, where: str) -> float:
    length, _, time = short(unit).partition("/")
    if length not in METRES or time not in MINUTES:
        raise InputError(f"{where}: unknown speed unit {unit!r}: use km/h, mph, m/s or ft/min")
    return METRES[length] / MINUTES[time]


@typed
@dataclass(frozen=True)
class Units:
    """What a network's numbers mean, so that results can speak of hours and money.

    Attributes:
        time: the unit of the links' times and costs: "s", "min" or "h".
        length: the unit of their lengths: "m", "km", "ft" or "mi".
        money: the name of the currency. Tolls, revenue and gains are then in it.
        per_hour: the value of time, in money an hour, for travellers who have none of their own.

    >>> tollset.Units("minutes", "km", "EUR", per_hour=12).value_of_time(12)
    0.2
    """

    time: str = "min"
    length: str | None = None
    money: str | None = None
    per_hour: Positive | None = None

    def __post_init__(self) -> None:
        minutes(self.time, "units")
        object.__setattr__(self, "time", short(self.time))
        if self.length is not None:
            metres(self.length, "units")
            object.__setattr__(self, "length", short(self.length))
        if self.per_hour and self.money is None:
            raise InputError("per_hour needs the name of its money")

    @property
    def hours(self) -> float:
        """The hours in one unit of time."""
        return MINUTES[self.time] / 60

    def value_of_time(self, per_hour: float) -> float:
        """Money for one unit of time."""
        return per_hour * MINUTES[self.time] / 60
