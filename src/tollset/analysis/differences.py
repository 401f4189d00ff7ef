"""Answers side by side. The first is the base that the others are measured against."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.tables import frame, with_cost
from tollset.analysis.trips import PAIR, OtherTravellers, gains, legs, require_same_anchor
from tollset.network.sums import Sums
from tollset.solvers.cases import base_of, each_case, expected
from tollset.solvers.certify.answer import Answer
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
