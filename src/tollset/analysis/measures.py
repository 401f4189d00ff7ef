"""The units in which a result speaks."""

from dataclasses import dataclass
from typing import Self

from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.units import METRES

# The kind of quantity in each column that has a unit.
KINDS = {
    **dict.fromkeys(("toll", "max_toll", "least", "greatest"), "toll"),
    **dict.fromkeys(
        (
            "revenue",
            "revenue_change",
            "tolls_paid",
            "tolls_before",
            "gain",
            "surplus_change",
            "welfare_change",
        ),
        "money",
    ),
    **dict.fromkeys(("cost", "cost_before", "time", "queue_delay"), "cost"),
    **dict.fromkeys(("flow", "goal_flow", "change", "capacity", "preload"), "flow"),
    **{name: name for name in ("distance", "total_cost", "total_distance")},
    "total_time": "total_cost",
}
# Totals of distance are not spoken of in metres or feet.
LONG = {"m": "km", "ft": "mi"}


def amount(number: float, digits: int = 6) -> str:
    return f"{number:,.0f}" if abs(number) >= 10 ** (digits - 1) else f"{number + 0:,.{digits}g}"


@dataclass(frozen=True)
class Measures:
    """The name of each kind's unit; none in a study without `Units`.

    `factors` turn totals of time and distance into the units named for "hours" and "travelled".
    """

    names: dict[str, str]
    factors: dict[str, float]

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
        return cls({kind: name for kind, name in names.items() if name}, factors)

    def say(self, number: float | str, kind: str, digits: int = 6) -> str:
        """A number with its unit. Give "hours" and "travelled" in the network's units."""
        if not isinstance(number, str):
            number = amount(number * self.factors.get(kind, 1), digits)
        return f"{number} {self.names.get(kind, '')}".strip()

    def unit(self, column: str) -> str:
        """That of a column, also where it is by class, as `toll_lorry` is."""
        stem = column.partition("_")[0]
        by_class = stem if stem in ("toll", "cost") else ""
        return self.names.get(KINDS.get(column, by_class), "")

    def label(self, column: str, text: str = "") -> str:
        text, unit = text or column.replace("_", " "), self.unit(column)
        return f"{text} ({unit})" if unit else text
