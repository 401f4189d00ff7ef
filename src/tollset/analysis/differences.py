"""Answers side by side. The first is the base that the others are measured against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis import tables, travel
from tollset.analysis.tables import frame
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem import figures
from tollset.solvers.problem.solution import Equilibrium

if TYPE_CHECKING:
    from pandas import DataFrame

# Two anchors of demand curves are the same if they differ by this share, as two solves do.
SAME_CURVE = 1e-5


def without_tolls(answer: Answer, before: Equilibrium) -> Answer:
    """The untolled equilibrium, to set beside an answer. It keeps the answer's summary."""
    flow, toll, none = before.flow, 0 * answer.toll, 0 * answer.multipliers
    answer = replace(answer, multipliers=none, queue_multipliers=none, adjustment=none, toll=toll)
    return replace(answer, costs=before.costs, routes=before.routes, flow=flow, goal_flow=flow)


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
        paid = np.array([figures.transfers(answer.state) for answer in self.answers.values()])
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
        return pd.concat(own, names=["result"]).reset_index(0).reset_index(drop=True)

    @property
    def notes(self) -> list[str]:
        unfinished = [n for n, a in self.answers.items() if a.summary.status == "not_converged"]
        notes = [
            f"{name} is unfinished, so its figures are no equilibrium's." for name in unfinished
        ]
        return notes + [f"{name}: {note}" for name, (_, note) in self._gains.items() if note]

    @cached_property
    def _gains(self) -> dict[str, tuple[Any, str]]:
        before = _by_pair(self.base)
        return {name: _gains(self.base, before, answer) for name, answer in self.others}


def _figures(answer: Answer) -> dict[str, Any]:
    state, met = answer.state, tables.goals(answer)["met"]
    return {
        "status": answer.summary.status,
        **figures.trips(state),
        "total_cost": figures.total_cost(state),
        **travel.totals(answer),
        "revenue": figures.revenue(state),
        "booths": int(answer.booths.sum()) if answer.toll.any() else 0,
        "goals": len(met),
        "goals_met": int(met.sum()),
    }


def _by_pair(answer: Answer) -> "DataFrame":
    """Each pair's trips, and the cost of one with its tolls; under logit choice, the logsum."""
    s, cost = answer.supernetwork, answer.state.cheapest_trips().least
    own = {
        "trips": s.trips_made(answer.flow),
        "cost": cost,
        "worth": s.value_of_time[s.pairs.layer],
    }
    return frame(tables.traveller_columns(s) | own)


def _gains(base: Answer, before: Any, answer: Answer) -> tuple[Any, str]:
    """Each pair's change in consumer surplus, in the unit of tolls, and any caveat."""
    now, keys = _by_pair(answer), list(before.columns[:-3])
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
    elif not np.allclose(worth, worth_before) or _choices(base) != _choices(answer):
        gain, note = np.nan, "its travellers choose or value time otherwise, so gains are unknown."
    elif now[keys].equals(before[keys]) and _same_curves(base, answer):
        gain = figures.surplus(answer.state) - figures.surplus(base.state)
    elif not np.allclose(pairs["trips"], pairs["trips_before"]) or answer.costs.curves:
        note = "its demand is not the base's, so gains go by the rule of half."
        if answer.costs.curves:
            note += " To keep one demand curve, give both studies the same reference_cost."
    ours, theirs = base.supernetwork, answer.supernetwork
    if (
        not note
        and ours.travellers.generates_routes
        and not np.array_equal(ours.route_keys, theirs.route_keys)
    ):
        note = (
            "it chooses among other generated routes, and its gains include what those are worth."
        )
    return pairs.assign(gain=gain), note


def _choices(answer: Answer) -> tuple[Any, ...]:
    """What makes the costs of two answers comparable."""
    own = answer.supernetwork.travellers
    thetas = (choice and choice.theta for choice in (own.modes, own.route_choice))
    return *thetas, own.units and (own.units.time, own.units.money)


def _same_curves(one: Answer, other: Answer) -> bool:
    if (ours := one.costs.curves) is None or (theirs := other.costs.curves) is None:
        return False
    return ours.function == theirs.function and all(
        np.allclose(getattr(ours, name), getattr(theirs, name), rtol=SAME_CURVE, atol=0)
        for name in ("elasticity", "trips", "reference_cost", "scale")
    )
