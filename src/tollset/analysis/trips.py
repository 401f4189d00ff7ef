"""An equilibrium's sums by period, mode, class and OD pair, and the gains between two of them."""

from collections.abc import Mapping

import numpy as np

from tollset.analysis.tables import trip_labels
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints, totals
from tollset.network.sums import TRACE, Label, Sums
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem import figures

PAIR = "period", "class", "origin", "destination"
# The constants of two calibrations are the same if they differ by this share, as two solves do.
SAME_CONSTANT = 1e-5


class OtherTravellers(InputError):
    """The costs of two results do not mean the same, so there are no gains between them."""


def prices(answer: Answer) -> dict[str, Floats]:
    """What one traveller spends on each arc. `paid` are the tolls that are set, in money.

    `toll` adds the existing ones to those. `travel` is the cost without them, and `cost` with them.
    """
    s, graph = answer.supernetwork, answer.supernetwork.graph
    money = s.value_of_time[np.append(s.arc_class, s.pairs.layer[s.index.choice_pair])]
    travel, paid = (
        answer.costs.travel_cost(answer.flow) - s.cap_cost,
        answer.state.toll_cost + s.cap_cost,
    )
    return {
        "time": graph.on_arcs(answer.costs.time(answer.flow)),
        "distance": np.append(s.roads.length[s.arc_road], np.zeros(graph.choice_count)),
        "toll": graph.on_arcs(answer.state.toll_cost + s.transfers - s.fare_cost) * money,
        "fare": graph.on_arcs(s.fare_cost) * money,
        "cost": graph.on_arcs(travel + paid),
        "travel": graph.on_arcs(travel),
        "paid": graph.on_arcs(paid) * money,
    }


def travelled(answer: Answer, values: Mapping[str, Floats], likeliest: bool = True) -> Sums:
    """The `trips`, and the means of these values by arc. A row is a group of the likeliest split.

    Where all of a pair's routes give the same, the answer's own routes serve, and take no time.
    """
    s = answer.supernetwork
    if likeliest:
        split = answer.split
        pair, period, layer, loads = split.pair, split.period, split.layer, split.bushes.trips
        means = {name: split.bushes.means(own) for name, own in values.items()}
    else:
        used = answer.state.routes.select(
            (answer.state.routes.flow > 0) & (np.diff(answer.state.routes.start) > 0)
        )
        pair, period, layer, loads = used.pair, s.period_of(used), s.class_of(used), used.flow
        means = {k: np.add.reduceat(own[used.arcs], used.start[:-1]) for k, own in values.items()}
    trips = loads / s.pairs.unit[pair]
    labels = trip_labels(s, pair, period, layer) | {"bin": _bins(s, s.pairs.layer[pair])}
    return Sums(labels, means | {"trips": trips}, dict.fromkeys(means, trips))


def _bins(s: Supernetwork, layer: Ints) -> Label:
    """The classes by number, which tells the bins of a spread apart."""
    return Label(layer, range(max(len(s.travellers.classes), 1)))


def leg_labels(s: Supernetwork) -> dict[str, Label]:
    labels = trip_labels(s, s.leg_pair, s.legs.period, s.legs.layer)
    return {name: labels[name] for name in PAIR} | {"bin": _bins(s, s.legs.layer)}


def legs(answer: Answer) -> Sums:
    """`cost` is with tolls, and under logit choice the logsum. `worth` is its price in money."""
    s, state = answer.supernetwork, answer.state
    trips, worth = s.leg_trips(state.flow), s.value_of_time[s.legs.layer]
    found = {"trips": trips, "cost": figures.leg_costs(state), "worth": worth}
    if s.travellers.responds:
        share = s.legs.trips / s.pairs.trips[s.leg_pair]
        found["surplus"] = figures.surplus(state)[s.leg_pair] * share
    # By these weights, trips × worth × cost stays what the bins of a spread spend together.
    return Sums(leg_labels(s), found, {"cost": trips * worth + TRACE, "worth": trips + TRACE})


def gains(base: Answer, answer: Answer, *further: str) -> Sums:
    """Each leg's trips and cost, before and after, and its `gain` in consumer surplus.

    The rule of half gives that where nothing responds. Otherwise a pair's exact gain is known, and
    each of its legs takes a share of what the rule leaves of it. Without trips in both, it is NaN.
    """
    ours, theirs = (legs(own).aggregate(*PAIR, *further) for own in (base, answer))
    both = ours.only(*ours.figures, suffix="_before").plus(theirs)
    trips = (both["trips_before"] + both["trips"]) / 2
    gain = trips * both["worth"] * (both["cost_before"] - both["cost"])
    if answer.supernetwork.travellers.responds:
        travellers, (code, classes) = answer.supernetwork.travellers, both.labels["class"]
        thetas = travellers.behaviour["thetas"][-1]
        chooses = np.array([thetas[name] > 0 for name in classes])[code]
        period = both.labels["period"]
        pairs = Sums(
            both.labels | {"period": period._replace(code=period.code * ~chooses)}, both.figures
        )
        pair, trips = pairs.groups(*pairs.labels)[0], trips + TRACE
        rest = totals(pair, both["surplus"] - both["surplus_before"] - gain)
        gain += (rest / totals(pair, trips))[pair] * trips
    return both.only("trips_before", "cost_before", "trips", "cost").having(gain=gain)


def require_same_anchor(base: Answer, answer: Answer) -> None:
    ours, theirs = (own.supernetwork.travellers for own in (base, answer))
    for what, own in ours.behaviour.items():
        if own != theirs.behaviour[what]:
            raise OtherTravellers(f"its {what} are not the base's, so gains are unknown.")
    if not ours.responds or base.costs.anchor.mark == answer.costs.anchor.mark:
        return
    one, other = map(_constants, (base, answer))
    both = one.only(*one.figures, suffix="_before").plus(other)
    size = {"given": 0, "elasticity": 0}
    if not all(
        np.allclose(
            both[f"{name}_before"],
            both[name],
            SAME_CONSTANT,
            SAME_CONSTANT * size.get(name, answer.state.scales.trip_cost.max()),
        )
        for name in one.figures
    ):
        raise OtherTravellers(
            "its travellers respond from another base, so gains are unknown. Make the scheme with "
            "study.variant, which keeps the base."
        )


def _constants(answer: Answer) -> Sums:
    """All that was calibrated, by leg. Studies on other roads can have the same."""
    s, anchor = answer.supernetwork, answer.costs.anchor
    index, means = s.index, {}
    if curves := anchor.curves:
        names = "elasticity", "reference_cost", "scale"
        means = {name: getattr(curves, name)[s.leg_pair] for name in names}
    offsets = np.zeros(0) if anchor.offsets is None else anchor.offsets
    offsets = index.vector(index.choices.start + np.arange(len(offsets)), offsets)
    for name, own in ("mode", offsets[index.modes][1::2]), ("time", offsets[index.times]):
        means[name] = own if len(own) else np.zeros(len(s.legs))
    weights = dict.fromkeys(means, s.legs.trips)
    return Sums(leg_labels(s), means | {"given": s.legs.trips}, weights).aggregate(*PAIR)
