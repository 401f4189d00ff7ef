"""A scheme's gains against its base: by class and case, in yearly accounts and present values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tollset.analysis import tables
from tollset.analysis.differences import pair_gains
from tollset.analysis.measures import Measures
from tollset.analysis.tables import frame
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints, inner, totals
from tollset.network.emissions import rates_by_layer, speed
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.cases import PERCENTILES, each_case, percentile

# Travellers' time and payments make up their surplus. Emissions are in their own unit.
PARTS = "time_gain", "payment_gain", "revenue_change", "emitted"
EVERYONE = "all"
if TYPE_CHECKING:
    from pandas import DataFrame

BENEFITS, COSTS = ("surplus_change", "revenue_change", "emission_gain"), ("collection", "capital")


class Benefits(NamedTuple):
    """`parts` is by case, class and part, for the span that was modelled."""

    classes: list[str]
    cases: list[tuple[str, float]]
    parts: Floats
    notes: list[str]


def benefits(base: Answer, scheme: Answer, rates: Any) -> Benefits:
    if any(own.summary.status == "not_converged" for own in (base, scheme)):
        raise InputError("an unfinished result cannot be appraised")
    cases = [
        list(zip(own.cases.names, own.cases.probability.tolist(), strict=True)) if own.cases else []
        for own in (base, scheme)
    ]
    if cases[0] != cases[1] or base.period != scheme.period:
        raise InputError(
            "the base and the scheme must have the same cases, and be for the same span"
        )
    classes = scheme.supernetwork.travellers.class_names or [EVERYONE]
    parts = []
    notes = dict[str, None]()
    for (_, before), (_, after) in zip(each_case(base), each_case(scheme), strict=True):
        pairs, note = pair_gains(before, after)
        if pairs["gain"].isna().any():
            raise InputError(f"the scheme cannot be set against the base: {note}")
        notes[note] = None
        gain = [
            pairs["gain"][pairs["class"] == c].sum() if "class" in pairs else pairs["gain"].sum()
            for c in classes
        ]
        paid, emitted = (
            of(after, classes) - of(before, classes)
            for of in (_paid, partial(_emitted, rates=rates))
        )
        parts.append(np.column_stack([gain + paid, -paid, paid, emitted]))
    said = [f"The scheme is not like its base: {note}" for note in notes if note]
    if len(scheme.goals) and not tables.goals(scheme)["met"].all():
        said.append("The scheme does not meet all its goals.")
    return Benefits(classes, cases[0], np.array(parts), said)


def _by_class(s: Supernetwork, classes: list[str], layer: Ints, values: Floats) -> Floats:
    number = np.array([classes.index(own.user_class or EVERYONE) for own in s.index.layers])
    return totals(number[layer], values, len(classes))


def _paid(answer: Answer, classes: list[str]) -> Floats:
    """All tolls, with the cap and those that were there before."""
    s, routes = answer.supernetwork, answer.routes
    paid = (
        routes.flow * routes.costs(answer.toll_cost + s.transfers) * s.money_per_cost[routes.pair]
    )
    counted = (s.period_of(routes) == answer.period) | (answer.period is None)
    return _by_class(s, classes, s.pairs.layer[routes.pair], paid * counted)


def _emitted(answer: Answer, classes: list[str], rates: Any) -> Floats:
    s, index = answer.supernetwork, answer.supernetwork.index
    if rates is None:
        return np.zeros(len(classes))
    if not (roads := s.roads.length > 0).any():
        raise InputError("rates of emission need links with a length")
    length, places, found = s.roads.length[roads], index.links[roads], np.zeros(len(index.layers))
    vehicles = index.travellers(answer.state.counted)
    time = index.felt(answer.costs.time(answer.flow))
    for k, rate in rates_by_layer(s, rates).items():
        with np.errstate(divide="ignore", invalid="ignore"):
            each = rate(speed(s, length, time[k, places])) * length
        if (faulty := ~(np.isfinite(each) & (each >= 0)) & (vehicles[k, places] > 0)).any():
            link = index.label(places[faulty][0])[2]
            raise InputError(
                f"the rate of emission is no finite number from 0 at the speed of link {link}"
            )
        found[k] = inner(vehicles[k, places], np.nan_to_num(each, posinf=0, neginf=0))
    return _by_class(s, classes, np.arange(len(found)), found)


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
