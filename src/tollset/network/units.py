"""Units of length, time, speed and money."""

import re
from dataclasses import dataclass

from tollset.errors import InputError, listing
from tollset.network.arrays import Floats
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
# The sign of each currency, and the names of its hundredth.
CURRENCIES = dict.fromkeys(["usd", "cad", "aud", "nzd", "dollar", "dollars"], "$")
CURRENCIES |= {"eur": "€", "euro": "€", "euros": "€", "gbp": "£", "jpy": "¥", "chf": "chf"}
CURRENCIES |= dict.fromkeys(["cent", "cents", "ct", "¢", "pence"], "cent")
# In brackets, or the last words of a heading such as toll_usd_per_mile.
UNIT_WORDS = rf"(?:{'|'.join(CURRENCIES)}|vph|vpd|veh|(?=per[_ ]))(?:[_ ]*(?:per[_ ]|/)\w+)?"
UNIT = re.compile(rf"(?i)[(\[](.*?)[)\]]|[_ ]({UNIT_WORDS})$")
VEHICLES = re.compile(r"(veh|vehicles?|trips?|cars?|pcus?|pces?|persons?)?(/period|(/h))?|(vph)")


def short(unit: str) -> str:
    """The usual symbol, such as km/h for "kilometres per hour"."""
    unit = re.sub(r"[ _]*(/|per(?!son|iod))[ _]*", "/", unit.strip().casefold())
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


def hours_in(unit: str, hours: float, where: str) -> float:
    """The factor on vehicles in this unit, for a period of so many hours."""
    if not (found := VEHICLES.fullmatch(unit)):
        raise InputError(f"{where}: unknown unit {unit!r} in a heading: use veh, veh/h or none")
    return hours if found[3] or found[4] else 1


def stated_unit(heading: str) -> tuple[str, str]:
    """A quantity's heading without its unit, and that."""
    if not (found := UNIT.search(heading)):
        return heading, ""
    return UNIT.sub("", heading).strip(), short((found[1] or found[2] or "").strip(" ,;"))


def in_money(unit: str, money: str | None) -> float | None:
    """The factor on a price in this currency, unless the study's is another."""
    ours, theirs = (
        re.sub(r"\d{4}|^in ", "", own or "").casefold().strip() for own in (money, unit)
    )
    our_sign, sign = (CURRENCIES.get(own, own) for own in (ours, theirs))
    if not theirs or theirs == ours:
        return 1.0
    if sign not in CURRENCIES.values():
        return None
    if "cent" in (our_sign, sign):
        return 100.0 ** ((our_sign == "cent") - (sign == "cent"))
    # Several currencies share a sign, so their codes must agree.
    is_other = len(ours) == len(theirs) == 3 or our_sign in {*CURRENCIES.values()} - {sign}
    return None if is_other else 1.0


def per_passage(
    tolls: Floats, unit: str, length: Floats, length_unit: str | None, money: str | None, where: str
) -> Floats:
    """Tolls in this unit, as money for passing sites of these lengths."""
    currency, _, per = unit.partition("/")
    if (factor := in_money(currency, money)) is None or not (
        per in METRES or VEHICLES.fullmatch(per)
    ):
        raise InputError(
            f"{where}: the unit {unit} is no price in {money or 'money'}, nor one for a length"
        )
    if per not in METRES:
        return factor * tolls
    if length_unit is None or ((length == 0) & (abs(tolls) > 0)).any():
        raise InputError(
            f"{where}: the unit {unit} needs a length for each site, and their length_unit"
        )
    return factor * METRES[length_unit] / METRES[per] * length * tolls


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
