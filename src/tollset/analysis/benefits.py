"""What a scheme gains against its base, in parts that add up, by class and case."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tollset.analysis import tables
from tollset.analysis.differences import pair_gains
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints, inner, totals
from tollset.network.emissions import rates_by_layer, speed
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.cases import each_case

# Travellers' time and payments make up their surplus. Emissions are in their own unit.
PARTS = "time_gain", "payment_gain", "revenue_change", "emitted"
EVERYONE = "all"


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
