"""Gains against a base: of answers side by side, and of a scheme in yearly accounts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tollset.analysis import tables
from tollset.analysis.tables import Measures, frame, with_cost
from tollset.analysis.trips import PAIR, OtherTravellers, gains, legs, require_same_anchor
from tollset.errors import InputError, listing
from tollset.network.arrays import Floats, Ints
from tollset.network.emissions import rates_by_layer, speed
from tollset.network.sums import Sums
from tollset.solvers.cases import PERCENTILES, base_of, each_case, expected, percentile
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.sites import on_rows, site_labels
from tollset.solvers.runtime import to_the_end

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Differences:
    answers: Mapping[str, Answer]

    @property
    def base(self) -> Answer:
        return next(iter(self.answers.values()))

    @property
    def others(self) -> list[tuple[str, Answer]]:
        return list(self.answers.items())[1:]

    @cached_property
    def table(self) -> "DataFrame":
        import pandas as pd

        rows = {name: _figures(answer) for name, answer in self.answers.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        gained = [pairs["gain"].sum(skipna=False) for pairs, _ in self._gains.values()]
        table["surplus_change"] = [0.0, *gained]
        paid = np.array([answer.totals["transfers"] for answer in self.answers.values()])
        table["welfare_change"] = table["surplus_change"] + paid - paid[0]
        return frame(table.to_dict("list"), of=self.base).set_axis(table.index)

    @cached_property
    def links(self) -> "DataFrame":
        """A link that a network lacks carries no flow there, and has neither cost nor toll."""
        import pandas as pd

        own = {
            name: frame(tables.links(answer)).set_index(["link", "from", "to"])
            for name, answer in self.answers.items()
        }
        keys = pd.MultiIndex.from_tuples(
            list(dict.fromkeys(k for t in own.values() for k in t.index))
        )
        found = pd.DataFrame(index=keys.set_names(["link", "from", "to"]))
        for table in (t for t in own.values() if "name" in t):
            found["name"] = table["name"].reindex(keys).fillna(found.get("name", ""))
        base = next(iter(own.values()))["flow"].reindex(keys).fillna(0)
        for number, (name, table) in enumerate(own.items()):
            table = table.reindex(keys)
            found[f"flow_{name}"] = table["flow"].fillna(0)
            if number:
                found[f"change_{name}"] = found[f"flow_{name}"] - base
            found[f"cost_{name}"], found[f"toll_{name}"] = table["cost"], table["toll"]
        return found.reset_index().set_index("link", drop=False).rename_axis(None)

    @cached_property
    def goals(self) -> "DataFrame":
        import pandas as pd

        columns = ["goal", "value", "limit", "sense", "met"]
        own = {name: frame(tables.goals(a))[columns] for name, a in self.answers.items()}
        return pd.concat(own, names=["result"]).reset_index(0).reset_index(drop=True)

    @cached_property
    def pairs(self) -> "DataFrame":
        import pandas as pd

        own = {name: pairs for name, (pairs, _) in self._gains.items()}
        table = pd.concat(own, names=["result"]).reset_index(0).reset_index(drop=True)
        return with_cost(table, "with tolls")

    @property
    def notes(self) -> list[str]:
        unfinished = [n for n, a in self.answers.items() if a.summary.status == "not_converged"]
        notes = [
            f"{name} is unfinished, so its figures are no equilibrium's." for name in unfinished
        ]
        return notes + [f"{name}: {note}" for name, (_, note) in self._gains.items() if note]

    @cached_property
    @to_the_end()
    def _gains(self) -> dict[str, tuple[Any, str]]:
        return {name: _expected_gains(self.base, answer) for name, answer in self.others}


def _figures(answer: Answer) -> dict[str, Any]:
    met, index = tables.goals(answer)["met"], answer.supernetwork.index
    return {
        "status": answer.summary.status,
        **{name: value for name, value in answer.totals.items() if name != "transfers"},
        "booths": index.booths(answer.booths) if answer.toll.any() else 0,
        "goals": len(met),
        "goals_met": int(met.sum()),
    }


def case_gains(base: Answer, answer: Answer) -> Iterator[tuple[Answer, Answer, Sums, str]]:
    """In each case: the base, the scheme, the gains by leg, and any caveat."""
    ours, theirs = (
        own.cases and (own.cases.names, own.cases.probability.tolist()) for own in (base, answer)
    )
    if ours != theirs or base.view != answer.view:
        raise OtherTravellers("its cases or its span are not the base's, so gains are unknown.")
    for (_, before), (_, after) in zip(each_case(base), each_case(answer), strict=True):
        require_same_anchor(before, after)
        note, is_today = "", np.array_equal(before.toll, before.supernetwork.today)
        if _routes_differ(before, after):
            # A logsum rises with every route, so the ways round a toll would count as its gain.
            anchor = before.costs.anchor
            if is_today and not anchor.base and anchor.mark == after.costs.anchor.mark:
                before = base_of(after)
            else:
                note = "it chooses among other generated routes, and gains what those are worth."
        found = gains(before, after).where(**after.view)
        if np.isnan(found["gain"]).any():
            note = "some OD pairs have trips in only one of the two, so their gains are unknown."
        elif not after.supernetwork.travellers.responds and not np.allclose(
            found["trips"], found["trips_before"]
        ):
            note = "its demand is not the base's, so gains go by the rule of half."
        yield before, after, found, note


def _routes_differ(base: Answer, answer: Answer) -> bool:
    ours, theirs = base.supernetwork, answer.supernetwork
    generated = ours.travellers.generates_routes and theirs.travellers.generates_routes
    return generated and not np.array_equal(ours.route_keys, theirs.route_keys)


def _expected_gains(base: Answer, answer: Answer) -> tuple["DataFrame", str]:
    found, notes = Sums(), dict[str, None]()
    probability = answer.cases.probability if answer.cases else [1.0]
    try:
        for (*_, pairs, note), p in zip(case_gains(base, answer), probability, strict=True):
            found, notes[note] = found.plus(pairs.aggregate(*PAIR, **answer.view).times(p)), None
    except OtherTravellers as error:
        found = expected(answer, lambda own: legs(own).aggregate(*PAIR, **own.view))
        found = found.only("trips", "cost").having(gain=np.full(len(found), np.nan))
        notes = {str(error): None}
    return frame(found.columns()), " ".join(filter(None, notes))


# `charged` is the money that is collected or paid out, and emissions are in their own unit.
PARTS = "gain", "transfers", "charged", "emitted"
BENEFITS = "surplus_change", "revenue_change", "emission_gain"
COSTS = "collection", "operating", "capital"
# The rows of a study without classes, and of all that falls on no traveller.
TRAVELLERS, OTHERS = "travellers", "everyone else"


class Benefits(NamedTuple):
    """`parts` is the change in a year, by case, class and part."""

    classes: list[str]
    cases: list[tuple[str, float]]
    parts: Floats
    notes: list[str]


def benefits(base: Answer, scheme: Answer, times_a_year: Any, rates: Any) -> Benefits:
    if not (base.is_finished and scheme.is_finished):
        raise InputError("an unfinished result cannot be appraised")
    travellers, parts, notes = scheme.supernetwork.travellers, [], dict[str, None]()
    times = _by_period(times_a_year, [*scheme.view.values()] or scheme.supernetwork.index.periods)
    for before, after, gained, note in case_gains(base, scheme):
        if np.isnan(gained["gain"]).any():
            raise OtherTravellers(note)
        notes[note] = None
        found = _spent(after, rates).stacked(_spent(before, rates).times(-1.0), gained)
        code, periods = found.labels["period"]
        found = found.times(np.array([times.get(name, 0.0) for name in periods])[code])
        parts.append(np.column_stack([found.aggregate("class")[name] for name in PARTS]))
    said = [f"The scheme is not like its base: {note}" for note in notes if note]
    if len(scheme.goals) and not tables.goals(scheme)["met"].all():
        said.append("The scheme does not meet all its goals.")
    cases = [(c.name, c.probability) for c in scheme.cases.cases] if scheme.cases else []
    return Benefits(travellers.class_names or [TRAVELLERS], cases, np.array(parts), said)


def _by_period(given: Any, periods: Sequence[str | None]) -> dict[str | None, float]:
    if not hasattr(given, "items"):
        return dict.fromkeys(periods, given)
    if set(given := dict(given.items())) != set(periods):
        names = listing(filter(None, periods), 12) or "none"
        raise InputError(f"times_a_year by period must name those of the results: {names}")
    return dict(given)


def _spent(answer: Answer, rates: Any) -> Sums:
    """By period and class, with what is `emitted`."""
    s, index = answer.supernetwork, answer.supernetwork.index
    emitted = np.zeros(index.by_layer.shape)
    if rates is not None:
        if not (roads := s.roads.length > 0).any():
            raise InputError("rates of emission need links with a length")
        length, places = s.roads.length[roads], index.links[roads]
        vehicles, time = index.travellers(answer.flow), index.felt(answer.costs.time(answer.flow))
        for k, rate in rates_by_layer(s, rates).items():
            with np.errstate(divide="ignore", invalid="ignore"):
                each = rate(speed(s, length, time[k, places])) * length
            if (faulty := ~(np.isfinite(each) & (each >= 0)) & (vehicles[k, places] > 0)).any():
                link = index.label(places[faulty][0])[2]
                raise InputError(
                    f"the rate of emission is no finite number from 0 at the speed of link {link}"
                )
            emitted[k, places] = vehicles[k, places] * np.nan_to_num(each, posinf=0, neginf=0)
    return answer.spending.plus(Sums(site_labels(s), {"emitted": on_rows(s, emitted)}))


@dataclass(frozen=True, eq=False)
class Accounts:
    """`appraise` explains the terms. Without an `emission_price`, emissions are not counted."""

    modelled: Mapping[int, Benefits]
    measures: Measures
    times_a_year: Any
    discount: float
    collection: float
    until: int
    value_growth: float
    capital: Mapping[int, float]
    operating: Mapping[int, float]
    emission_price: Mapping[int, float] | None

    def __post_init__(self) -> None:
        first, *others = self.modelled.values()
        if any((own.classes, own.cases) != (first.classes, first.cases) for own in others):
            raise InputError("all years must have the same classes, and the same cases")
        if OTHERS in first.classes:
            raise InputError(f"an appraisal has a row '{OTHERS}', so no class can have that name")

    @property
    def first_year(self) -> int:
        return min(self.modelled)

    @property
    def notes(self) -> list[str]:
        return [f"{year}: {note}" for year, own in self.modelled.items() for note in own.notes]

    @cached_property
    def years(self) -> "DataFrame":
        columns = self._sum("yck,c->y", self._probability)
        if self.emission_price is not None:
            columns["emission_change"] = self._parts[..., -1].sum(axis=2) @ self._probability
        columns |= {"discount_factor": self._factor, "present_value": self._factor * columns["net"]}
        return self._table("year", self._years, columns)

    @cached_property
    def classes(self) -> "DataFrame":
        columns = self._sum("yck,y,c->k", self._factor, self._probability)
        return self._table("class", [*self._first.classes, OTHERS], columns)

    @cached_property
    def cases(self) -> "DataFrame":
        names = [name for name, _ in self._first.cases]
        columns = {"probability": self._probability} | self._sum("yck,y->c", self._factor)
        return self._table("case", names, {k: own[: len(names)] for k, own in columns.items()})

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
        named = [*self.modelled, *self.capital, min(self.operating), self.until]
        return np.arange(min(named), max(named) + 1)

    @cached_property
    def _factor(self) -> Floats:
        return np.asarray((1.0 + self.discount) ** (self.first_year - self._years))

    @cached_property
    def _parts(self) -> Floats:
        """By year, case, class and part. There are none before the first modelled year."""
        weights = [
            self._through(dict(zip(self.modelled, own, strict=True)))
            for own in np.eye(len(self.modelled))
        ]
        parts = np.array([own.parts for own in self.modelled.values()])
        return np.asarray(np.einsum("my,mckp->yckp", np.array(weights), parts))

    def _through(self, by_year: Mapping[int, float], before: float | None = 0.0) -> Floats:
        """For each year: interpolated, and after the last as in that, up to the horizon."""
        years, values = np.array(sorted(by_year.items())).T
        return np.asarray(
            np.interp(self._years, years, values, before) * (self._years <= self.until)
        )

    @cached_property
    def _gains(self) -> dict[str, Floats]:
        """By year, case and row of `classes`."""
        gain, paid, charged, emitted = np.moveaxis(self._parts, -1, 0)
        growth = (1.0 + self.value_growth) ** (self._years - self.first_year)
        price = self._through(self.emission_price or {0: 0.0}, before=None)
        of_travellers = {"time_gain": (gain + paid) * growth[:, None, None], "payment_gain": -paid}
        of_others = {
            "revenue_change": paid.sum(axis=2),
            "collection": -self.collection * np.maximum(charged.sum(axis=2), 0),
            "emission_gain": -price[:, None] * emitted.sum(axis=2),
            "operating": -self._through(self.operating)[:, None],
            "capital": -np.array([[self.capital.get(year, 0.0)] for year in self._years.tolist()]),
        }
        found = {name: np.pad(own, [(0, 0), (0, 0), (0, 1)]) for name, own in of_travellers.items()}
        found["surplus_change"] = found["time_gain"] + found["payment_gain"]
        for name, own in of_others.items():
            found[name] = np.zeros(found["time_gain"].shape)
            found[name][..., -1] = own
        return found | {"net": np.sum([found[name] for name in (*BENEFITS, *COSTS)], axis=0)}

    def _sum(self, axes: str, *weights: Floats) -> dict[str, Floats]:
        return {name: np.einsum(axes, own, *weights) + 0.0 for name, own in self._gains.items()}

    def _table(self, index: str, labels: Any, columns: Mapping[str, Floats]) -> "DataFrame":
        table = frame({index: labels, **columns}, index)
        table.attrs["units"] = {name: unit for name in table if (unit := self.measures.unit(name))}
        return table
