"""The units in which a result speaks."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.units import METRES

MONEY = (
    *("revenue", "revenue_change", "fare_revenue", "tolls_paid", "tolls_before", "gain"),
    *("surplus_change", "consumer_surplus_change", "welfare_change", "time_gain", "payment_gain"),
    *("emission_gain", "collection", "operating", "capital", "net", "present_value"),
)
# The kind of quantity in each column that has a unit.
KINDS = {
    **dict.fromkeys(("toll", "max_toll", "fare", "least", "greatest"), "toll"),
    **dict.fromkeys(MONEY, "money"),
    **dict.fromkeys(("cost", "cost_before", "time", "queue_delay"), "cost"),
    **dict.fromkeys(("flow", "goal_flow", "change", "capacity", "preload"), "flow"),
    **{name: name for name in ("distance", "total_cost", "total_distance")},
    "total_time": "total_cost",
}
# Totals of distance are not spoken of in metres or feet.
LONG = {"m": "km", "ft": "mi"}
# What lies beyond so many decimals is the noise of a solve.
MOST_DECIMALS = 6


def amount(number: float, digits: int = 6) -> str:
    return f"{number:,.0f}" if abs(number) >= 10 ** (digits - 1) else f"{number + 0:,.{digits}g}"


def plain(number: float, digits: int = 4) -> str:
    """Like `amount`, but never with an exponent."""
    if not math.isfinite(number) or abs(number) >= 10 ** (digits - 1):
        return f"{number:,.0f}"
    decimals = min(digits - 1 - math.floor(math.log10(abs(number) or 1)), MOST_DECIMALS)
    text = f"{round(number, decimals) + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def money(number: float, is_toll: bool = False) -> str:
    """The one form of money: whole from 100, and else with cents.

    A small toll keeps two digits, and so does any sum that would otherwise read as nothing.
    """
    if 10**-MOST_DECIMALS <= abs(number) < (0.1 if is_toll else 0.005):
        return plain(number, 2).ljust(len("0.00") + (number < 0), "0")
    is_whole = abs(number) >= 99.995 or not number
    return f"{number + 0.0:,.0f}" if is_whole else f"{round(number, 2) + 0.0:.2f}"


@dataclass(frozen=True)
class Measures:
    """The name of each kind's unit; none in a study without `Units`.

    `factors` turn totals of time and distance into the units named for "hours" and "travelled".
    """

    names: dict[str, str]
    factors: dict[str, float]
    has_money: bool = False

    @classmethod
    def of(cls, s: Supernetwork) -> Self:
        if (units := s.travellers.units) is None:
            return cls({}, {})
        each = "traveller" if s.index.passengers else "vehicle"
        # Travellers with a value of time pay in money, even if it has no name.
        in_time = not units.money and (s.value_of_time == 1).all()
        names = {
            "cost": units.time,
            "toll": units.time if in_time else units.money,
            "money": f"vehicle-{units.time}" if in_time else units.money,
            "flow": "cars" if any(c.pce != 1 for c in s.index.classes) else "vehicles",
            "hours": f"{each}-hours",
            "total_cost": f"{each}-{units.time}",
            "distance": units.length,
            "total_distance": units.length and f"{each}-{units.length}",
        }
        factors = {"hours": units.hours}
        if length := units.length:
            long = LONG.get(length, length)
            names["travelled"] = f"{each}-{long}"
            factors["travelled"] = METRES[length] / METRES[long]
        return cls({kind: name for kind, name in names.items() if name}, factors, bool(units.money))

    def say(self, number: float | str, kind: str, digits: int = 6) -> str:
        """A number with its unit. Give "hours" and "travelled" in the network's units."""
        text = number if isinstance(number, str) else self.number(number, kind, digits)
        return f"{text} {self.names.get(kind, '')}".strip()

    def number(self, number: float, kind: str, digits: int = 6) -> str:
        if self.has_money and kind in ("money", "toll"):
            return money(number, kind == "toll")
        return plain(number * self.factors.get(kind, 1), digits)

    def cells(self, column: str, values: Floats) -> list[str]:
        """A column's numbers as text, with no more digits than its largest has to say."""
        kind, largest = _kind(column), abs(values[np.isfinite(values)]).max(initial=0)
        if self.has_money and kind in ("money", "toll"):
            return [money(v, kind == "toll") for v in values.tolist()]
        if kind == "flow" or column.partition("_")[0] in ("flow", "change", "trips"):
            decimals = 0 if largest >= 100 else 1 if largest >= 10 else 2
        else:
            decimals = int(np.clip(3 - np.floor(np.log10(largest or 1)), 0, 4))
        while decimals and np.array_equal(values.round(decimals), values.round(decimals - 1), True):
            decimals -= 1
        return [f"{v:,.{decimals}f}" for v in (values.round(decimals) + 0.0).tolist()]

    def unit(self, column: str) -> str:
        """That of a column, also where it is by class, as `toll_lorry` is."""
        return self.names.get(_kind(column), "")

    def label(self, column: str, text: str = "") -> str:
        text, unit = text or column.replace("_", " "), self.unit(column)
        return f"{text} ({unit})" if unit else text


def _kind(column: str) -> str:
    stem = column.partition("_")[0]
    return KINDS.get(column, KINDS[stem] if stem in ("toll", "cost", "gain") else "")
