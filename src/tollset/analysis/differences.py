"""Answers side by side. The first is the base that the others are measured against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.tables import Expectation, frame, with_cost
from tollset.network.supernetwork.bins import is_finer_bin
from tollset.network.supernetwork.travellers import Part
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.cases import base_of, each_case
from tollset.solvers.problem import figures
from tollset.solvers.runtime import to_the_end

if TYPE_CHECKING:
    from pandas import DataFrame

# Two anchors of demand curves are the same if they differ by this share, as two solves do.
SAME_CURVE = 1e-5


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
        gains = [float(np.sum(pairs["gain"].to_numpy())) for pairs, _ in self._gains.values()]
        table["surplus_change"] = [0.0, *gains]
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


def _by_pair(answer: Answer) -> "DataFrame":
    """Each pair's trips, and the cost of one with its tolls; under logit choice, the logsum."""
    s, state = answer.supernetwork, answer.state
    if answer.period is None:
        own = s.trips_made(answer.flow), state.cheapest_trips().least, s.pairs.layer
    else:
        legs = state.counted_legs
        own = s.leg_trips(answer.flow)[legs], figures.leg_costs(state)[legs], s.legs.layer[legs]
    columns = {"trips": own[0], "cost": own[1], "worth": s.value_of_time[own[2]]}
    # As means of money, so that trips × worth × cost stays what the bins of a spread spend.
    weights = {"cost": own[0] * columns["worth"], "worth": own[0]}
    columns = tables.traveller_columns(answer) | columns
    return frame(
        tables.without_bins(answer, columns, weights) if s.travellers.has_spread else columns
    )


def _expected_gains(base: Answer, answer: Answer) -> tuple[Any, str]:
    if not base.cases and not answer.cases:
        return pair_gains(base, answer)
    ours, theirs = (
        own.cases and (own.cases.names, own.cases.probability.tolist()) for own in (base, answer)
    )
    if ours != theirs:
        pairs = _by_pair(answer).drop(columns="worth")
        unknown = pairs.assign(trips=np.nan, cost=np.nan, gain=np.nan)
        return unknown, "its cases are not the base's, so gains are unknown."
    notes, expected = dict[str, None](), Expectation()
    for (probability, before), (_, own) in zip(each_case(base), each_case(answer), strict=True):
        pairs, note = pair_gains(before, own)
        expected.add(probability, pairs)
        notes[note] = None
    return expected.table(), " ".join(filter(None, notes))


def pair_gains(base: Answer, answer: Answer) -> tuple[Any, str]:
    """Each pair's change in consumer surplus, in the unit of tolls, and any caveat."""
    base = _on_routes_of(answer, base)
    before, now = _by_pair(base), _by_pair(answer)
    keys = list(before.columns[:-3])
    if list(now.columns[:-3]) != keys:
        return now.drop(columns="worth").assign(gain=np.nan), "its travellers are not the base's."
    if now[keys].equals(before[keys]):
        pairs = before.rename(columns={name: f"{name}_before" for name in now.columns[-3:]})
        pairs = pairs.join(now.drop(columns=keys))
    else:
        pairs = before.merge(now, "outer", keys, suffixes=("_before", ""))
    worth, worth_before, note = pairs.pop("worth"), pairs.pop("worth_before"), ""
    gain = (
        worth
        * (pairs["trips"] + pairs["trips_before"])
        / 2
        * (pairs["cost_before"] - pairs["cost"])
    )
    if worth.isna().any() or worth_before.isna().any():
        note = "some OD pairs have trips in only one of the two, so their gains are unknown."
    elif (
        not (answer.supernetwork.travellers.has_spread or np.allclose(worth, worth_before))
        or _values(base) != _values(answer)
        or _choices(base) != _choices(answer)
    ):
        gain, note = np.nan, "its travellers choose or value time otherwise, so gains are unknown."
    elif now[keys].equals(before[keys]) and _same_curves(base, answer):
        gain = _exact_gains(base, answer)
    elif answer.costs.offsets is not None:
        note = "its choices start from its own equilibrium, so gains go by the rule of half."
    elif not np.allclose(pairs["trips"], pairs["trips_before"]) or answer.costs.curves:
        note = "its demand is not the base's, so gains go by the rule of half."
        if answer.costs.curves:
            note += " To keep one demand curve, give both studies the same reference_cost."
    if not note and _routes_differ(base, answer):
        note = (
            "it chooses among other generated routes, and its gains include what those are worth."
        )
    return pairs.assign(gain=gain), note


def _routes_differ(base: Answer, answer: Answer) -> bool:
    ours, theirs = base.supernetwork, answer.supernetwork
    generated = ours.travellers.generates_routes and theirs.travellers.generates_routes
    return generated and not np.array_equal(ours.route_keys, theirs.route_keys)


def _on_routes_of(answer: Answer, base: Answer) -> Answer:
    """The answer's own base in place of this one, if that differs only in its generated routes.

    A logsum rises with every route, so the ways round a toll would otherwise count as its gain.
    """
    if not _routes_differ(base, answer) or _choices(base) != _choices(answer):
        return base
    ours, theirs = base.supernetwork, answer.supernetwork
    roads, sites = ours.index.roads, ours.index.by_group.size
    if (roads, sites, base.period) != (
        theirs.index.roads,
        theirs.index.by_group.size,
        answer.period,
    ):
        return base
    flow = theirs.index.vector(roads, base.flow[roads])
    same = (
        (base.toll, ours.today),
        (ours.today[:sites], theirs.today[:sites]),
        (ours.listed and ours.listed.key, theirs.listed and theirs.listed.key),
        (ours.legs.trips, theirs.legs.trips),
        (ours.value_of_time, theirs.value_of_time),
        (base.costs.travel_cost(base.flow)[roads], answer.costs.travel_cost(flow)[roads]),
    )
    chooses = (own.costs.curves or own.costs.offsets is not None for own in (base, answer))
    if all(np.array_equal(*both) for both in same) and (
        not any(chooses) or _same_curves(replace(base, period=None), replace(answer, period=None))
    ):
        return base_of(answer)
    return base


def _exact_gains(base: Answer, answer: Answer) -> Any:
    if not answer.supernetwork.travellers.has_spread:
        return figures.surplus_change(answer.state, base.state)
    before, after = (_without_bins(own, figures.surplus(own.state)) for own in (base, answer))
    return after - before


def _without_bins(answer: Answer, by_pair: Any, weight: Any = None) -> Any:
    """In the order of `_by_pair`, for the whole day."""
    columns = tables.traveller_columns(replace(answer, period=None)) | {"own": by_pair}
    return tables.without_bins(answer, columns, {} if weight is None else {"own": weight})["own"]


def _values(answer: Answer) -> Any:
    """The mean and the spread of each value of time that has one."""
    classes = answer.supernetwork.travellers.classes
    return [(c.value_of_time, c.sigma) for c in classes if isinstance(c, Part) and c.count == 1]


def _choices(answer: Answer) -> tuple[Any, ...]:
    """What makes the costs of two answers comparable."""
    own = answer.supernetwork.travellers
    thetas = (choice and choice.theta for choice in (own.modes, own.route_choice))
    times = None
    if answer.period is None and own.time_choice:
        # Two answers may have divided a spread into other bins.
        finer = [k for k, c in enumerate(own.classes) if is_finer_bin(c)]
        times = np.delete(own.time_thetas, finer).tolist()
    return *thetas, times, own.units and (own.units.time, own.units.money)


def _same_curves_of_bins(one: Answer, other: Answer) -> bool:
    """The two may have other bins, which start from the same costs."""
    if one.period is not None or other.period is not None:
        return False
    anchors = []
    for own in one, other:
        s, curves = own.supernetwork, own.costs.curves
        if curves is None and own.costs.offsets is None:
            return False
        means = [curves.elasticity, curves.reference_cost, curves.scale] if curves else []
        anchors.append(
            [
                _without_bins(own, s.pairs.trips),
                *(_without_bins(own, m, s.pairs.trips) for m in means),
            ]
        )
    same_roads = curves is not None or np.array_equal(
        one.at_sites.capacity, other.at_sites.capacity
    )
    return (
        same_roads
        and np.shape(anchors[0]) == np.shape(anchors[1])
        and np.allclose(anchors[0], anchors[1], SAME_CURVE, 0)
    )


def _same_curves(one: Answer, other: Answer) -> bool:
    """Whether both have the same curves and offsets, and any at all."""
    (ours, before), (theirs, after) = (
        (own.costs.curves, own.costs.offsets) for own in (one, other)
    )
    if one.supernetwork.travellers.has_spread:
        return _same_curves_of_bins(one, other)
    if before is not None and after is not None and before.shape == after.shape:
        if not np.allclose(
            before, after, rtol=0, atol=SAME_CURVE * one.state.scales.trip_cost.max()
        ):
            return False
    elif before is not None or after is not None:
        return False
    if one.period != other.period or (len(one.flow) != len(other.flow) and one.period is not None):
        return False
    if ours is None or theirs is None:
        same = np.array_equal(one.supernetwork.legs.trips, other.supernetwork.legs.trips)
        return ours is theirs and before is not None and same
    return ours.function == theirs.function and all(
        np.allclose(getattr(ours, name), getattr(theirs, name), rtol=SAME_CURVE, atol=0)
        for name in ("elasticity", "trips", "reference_cost", "scale")
    )
