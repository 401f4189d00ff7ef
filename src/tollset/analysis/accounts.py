"""A scheme's benefits in the modelled years, as yearly accounts and present values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis.benefits import Benefits
from tollset.analysis.measures import Measures
from tollset.analysis.tables import frame
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints
from tollset.solvers.certify.cases import PERCENTILES, percentile

if TYPE_CHECKING:
    from pandas import DataFrame

BENEFITS, COSTS = ("surplus_change", "revenue_change", "emission_gain"), ("collection", "capital")


@dataclass(frozen=True, eq=False)
class Accounts:
    """`appraise` explains the terms. Without an `emission_price`, emissions are not counted."""

    modelled: Mapping[int, Benefits]
    times_a_year: float
    discount: float
    collection: float
    capital: Mapping[int, float]
    emission_price: float | None
    measures: Measures

    def __post_init__(self) -> None:
        first, *others = self.modelled.values()
        if any((own.classes, own.cases) != (first.classes, first.cases) for own in others):
            raise InputError("all years must have the same classes, and the same cases")

    @property
    def first_year(self) -> int:
        return min(self.modelled)

    @property
    def notes(self) -> list[str]:
        return [f"{year}: {note}" for year, own in self.modelled.items() for note in own.notes]

    @cached_property
    def years(self) -> "DataFrame":
        spent = np.array([self.capital.get(year, 0.0) for year in self._years.tolist()])
        columns = self._columns(np.einsum("yckp,c->yp", self._parts, self._probability), spent)
        if self.emission_price is not None:
            columns["emission_change"] = self._parts[..., -1].sum(axis=2) @ self._probability
        columns |= {"discount_factor": self._factor, "present_value": self._factor * columns["net"]}
        return self._table("year", self._years, columns)

    @cached_property
    def classes(self) -> "DataFrame":
        parts = np.einsum("yckp,y,c->kp", self._parts, self._factor, self._probability)
        table = self._table("class", self._first.classes, self._columns(parts, 0.0))
        return table.drop(columns="capital")

    @cached_property
    def cases(self) -> "DataFrame":
        parts = np.einsum("yckp,y->cp", self._parts, self._factor)[: len(self._first.cases)]
        columns = self._columns(parts, -self.years["capital"] @ self._factor)
        probability = {"probability": self._probability[: len(parts)]}
        return self._table("case", [name for name, _ in self._first.cases], probability | columns)

    @cached_property
    def summary(self) -> dict[str, float]:
        names = "time_gain", "payment_gain", *BENEFITS, *COSTS
        found = {name: float(self.years[name] @ self._factor) + 0.0 for name in names}
        gained, spent = (sum(found[name] for name in own) for own in (BENEFITS, COSTS))
        whole = {
            "net_present_value": gained + spent,
            "benefit_cost_ratio": gained / -spent if spent < 0 else np.nan,
        }
        for q in PERCENTILES if len(self.cases) else ():
            whole[f"net_present_value_p{q}"] = percentile(
                self.cases["net"].to_numpy(), self._probability, q
            )
        return whole | found

    @property
    def _first(self) -> Benefits:
        return self.modelled[self.first_year]

    @cached_property
    def _probability(self) -> Floats:
        return np.array([probability for _, probability in self._first.cases] or [1.0])

    @cached_property
    def _years(self) -> Ints:
        named = [*self.modelled, *self.capital]
        return np.arange(min(named), max(named) + 1)

    @cached_property
    def _factor(self) -> Floats:
        return np.asarray((1.0 + self.discount) ** (self.first_year - self._years))

    @cached_property
    def _parts(self) -> Floats:
        """By year, case, class and part. Before and after the modelled years there are none."""
        known = list(self.modelled)
        weights = [
            np.interp(self._years, known, own, left=0, right=0) for own in np.eye(len(known))
        ]
        parts = np.array([own.parts for own in self.modelled.values()])
        return np.asarray(self.times_a_year * np.einsum("my,mckp->yckp", np.array(weights), parts))

    def _columns(self, parts: Floats, capital: Floats | float) -> dict[str, Floats]:
        time, payment, revenue, emitted = parts.T
        found = {
            "time_gain": time,
            "payment_gain": payment,
            "surplus_change": time + payment,
            "revenue_change": revenue,
            "collection": -self.collection * revenue,
            "emission_gain": -(self.emission_price or 0) * emitted,
            "capital": 0 * time - capital,
        }
        found["net"] = np.sum([found[name] for name in (*BENEFITS, *COSTS)], axis=0)
        return {name: own + 0.0 for name, own in found.items()}

    def _table(self, index: str, labels: Any, columns: Mapping[str, Floats]) -> "DataFrame":
        table = frame({index: labels, **columns}, index)
        table.attrs["units"] = {name: unit for name in table if (unit := self.measures.unit(name))}
        return table
