"""Who passes each toll point, and who gains or loses against the untolled equilibrium (6.5.1)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from tollset.analysis.tables import (
    Columns,
    frame,
    in_view,
    pair_columns,
    point_columns,
    traveller_columns,
)
from tollset.network.arrays import Floats, Ints, selection, totals
from tollset.solvers.certify.answer import Answer
from tollset.solvers.entropy.split import RouteSplit
from tollset.solvers.problem import figures
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import Accuracy

if TYPE_CHECKING:
    from pandas import DataFrame

NOTES = {
    True: "Route flows are those of the logit equilibrium, which are unique.",
    False: "Wardrop's route flows are not unique; these are the ones of greatest entropy.",
}


@dataclass(frozen=True, eq=False)
class WhoPays:
    """What `Result.who_pays` returns.

    Attributes:
        payments: the `flow` and `revenue` at each toll point, by class and OD pair.
        pairs: each pair's trips and mean `cost` without tolls, before and after; its `tolls_paid`;
            and its `gain`.
        note: how the route flows were chosen.
    """

    payments: "DataFrame"
    pairs: "DataFrame"
    note: str
    _gap: float = Accuracy.gap

    def __repr__(self) -> str:
        pairs = self.pairs
        # Gains are differences of costs, and a pair's is far less exact than the gap.
        error = max(Accuracy.violation, self._gap * Accuracy.violation / Accuracy.gap)
        noise = error * (pairs["trips_before"] * pairs["cost_before"]).fillna(0)
        gain, lose = ((sign * pairs["gain"] > noise).sum() for sign in (1, -1))
        return f"OD pairs: {gain:,} better off, and {lose:,} worse off. {self.note}"


def split_note(answer: Answer, split: RouteSplit) -> str:
    return NOTES[answer.supernetwork.has_unique_routes] + split.caveat()


def who_pays(answer: Answer, split: RouteSplit, before: Equilibrium) -> WhoPays:
    note = split_note(answer, split)
    if answer.queues is None and np.any(answer.costs.queueing):
        note += (
            " This result was stored without its queues, so the untolled case keeps their delays."
        )
    return WhoPays(
        frame(payments(answer, split), of=answer),
        frame(gains(answer, split, before), of=answer),
        note,
        answer.accuracy.gap,
    )


def payments(answer: Answer, split: RouteSplit) -> Columns:
    """Flow and revenue by toll point, class and OD pair. Exempt classes pass without paying."""
    supernetwork = answer.supernetwork
    points = answer.supernetwork.toll_points
    index, tolled = supernetwork.index, np.flatnonzero(answer.booths)
    classes, pays = len(index.layers), ~index.of_layers("exempt")
    # Those who pass a point are its payers, and anyone exempt who shares its link.
    passes, site = sparse.csr_array(points.payers[tolled] > 0, dtype=float), points.site[tolled]
    for loads in () if index.toll_groups else index.by_layer[~pays]:
        passes += selection(loads[site], passes.shape[1], (site >= 0).astype(float))
    on_arcs = sparse.csr_array(supernetwork.graph.on_arcs(passes.T))
    flows = split.bushes.passages(np.diff(on_arcs.indptr) > 0) @ on_arcs
    group, groups = split.pair * classes + split.layer, np.arange(len(split.pair))
    vehicles = 1 / supernetwork.pairs.unit[split.pair], (group, groups)
    by_group = sparse.csr_array(vehicles, (supernetwork.graph.pair_count * classes, len(groups)))
    found = sparse.csr_array((by_group @ flows).T)
    found.sort_indices()
    entries = found.tocoo()
    point, (pair, layer) = tolled[entries.row], np.divmod(entries.col, classes)
    columns = point_columns(supernetwork, point) | pair_columns(supernetwork, pair, layer)
    paid = {"flow": entries.data, "revenue": entries.data * answer.toll[point] * pays[layer]}
    return in_view(answer, columns | paid)


def gains(answer: Answer, split: RouteSplit, before: Equilibrium) -> Columns:
    """Each pair's trips, mean cost, tolls paid and gain. The last two are in the unit of tolls."""
    s, state = answer.supernetwork, answer.state
    rows, kept = (s.pairs, slice(None)) if answer.period is None else (s.legs, state.counted_legs)
    made = s.trips_made if answer.period is None else s.leg_trips

    def by_row(pair: Ints, period: Ints, values: Floats) -> Floats:
        if answer.period is not None:
            # Those who stay at home are in no period, and spend nothing.
            pair = np.maximum(s.leg_of(pair, period), 0)
        return totals(pair, values, len(rows))

    def spent(price: Floats) -> Floats:
        mean = split.bushes.means(s.graph.on_arcs(price))
        return by_row(split.pair, split.period, split.bushes.trips * mean)

    def per_trip(total: Floats, flow: Floats) -> Floats:
        loads = made(flow) * rows.unit
        return np.divide(total, loads, out=np.full(len(loads), np.nan), where=loads > 0)

    old = before.routes
    paid_before = old.flow * old.costs(before.costs.travel_cost(before.flow))
    columns = {
        "trips_before": made(before.flow),
        "trips": made(answer.flow),
        "cost_before": per_trip(by_row(old.pair, s.period_of(old), paid_before), before.flow),
        "cost": per_trip(spent(answer.costs.travel_cost(answer.flow)), answer.flow),
        "tolls_paid": spent(answer.toll_cost) * s.value_of_time[rows.layer] / rows.unit,
    }
    columns = {name: column[kept] for name, column in columns.items()}
    return traveller_columns(answer) | columns | {"gain": figures.surplus_change(state, before)}
