"""Who passes each toll point, and who gains or loses against the base (6.5.1)."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from tollset.analysis.tables import (
    Columns,
    frame,
    in_view,
    pair_columns,
    point_columns,
    traveller_columns,
    with_cost,
    without_bins,
)
from tollset.errors import InputError, listing
from tollset.io.districts import zones_by_district
from tollset.network.arrays import Floats, Ints, inner, selection, totals
from tollset.network.network import Network
from tollset.network.supernetwork.bins import Quantiles
from tollset.network.supernetwork.travellers import TARIFFS, Part
from tollset.solvers.certify.answer import Answer
from tollset.solvers.entropy.split import RouteSplit, kept_rows, most_likely_split
from tollset.solvers.problem import figures
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import Accuracy

if TYPE_CHECKING:
    from pandas import DataFrame

QUANTILES = 10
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
            and its `gain`. A study with tolls `today` also has `tolls_before`.
        note: how the route flows were chosen.
        quantiles: for a class whose value of time varies, the `trips`, `tolls_paid` and `gain` of
            each tenth of its travellers, up to that `quantile`.
    """

    payments: "DataFrame"
    pairs: "DataFrame"
    note: str
    _gap: float = Accuracy.gap
    quantiles: "DataFrame" = field(default_factory=lambda: frame({}))
    _network: Network | None = None

    def by(self, districts: Any) -> "DataFrame":
        """The `trips`, `tolls_paid` and `gain` of the trips that start in each district.

        Args:
            districts: a mapping from each zone to its district, or from each district to its
                polygon. Or a GeoDataFrame or a file of polygons, each with a `name`.

        >>> result = tollset.Study(tollset.example("ninenode")).evaluate({6: 4})
        >>> result.who_pays().by({1: "west", 2: "west"}).trips.round().to_dict()
        {'west': 100.0}
        """
        assert self._network is not None
        pairs, of_zone = self.pairs, zones_by_district(districts, self._network)
        if lacking := [zone for zone in pairs["origin"].unique().tolist() if zone not in of_zone]:
            raise InputError(f"trips start in zone {listing(lacking)}, which is in no district")
        columns = [
            name
            for name in ("trips_before", "trips", "tolls_before", "tolls_paid", "gain")
            if name in pairs
        ]
        table = (
            pairs[columns]
            .groupby(pairs["origin"].map(of_zone).rename("district"), sort=False)
            .sum()
        )
        table.attrs = self.pairs.attrs
        return table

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
        note += " This result was stored without its queues, so the base keeps their delays."
    pairs = gains(answer, split, before)
    weights = {"cost_before": pairs["trips_before"], "cost": pairs["trips"]}
    return WhoPays(
        frame(payments(answer, split), of=answer),
        with_cost(frame(without_bins(answer, pairs, weights), of=answer), "without tolls"),
        note,
        answer.accuracy.gap,
        frame(by_quantile(answer, pairs), of=answer),
        answer.network,
    )


def payments(answer: Answer, split: RouteSplit) -> Columns:
    """Flow and revenue by toll point, class and OD pair. Exempt classes pass without paying."""
    s = answer.supernetwork
    points = s.toll_points
    layers = len(s.index.layers)
    tolled = sparse.diags_array(1.0 * answer.booths)
    passes = sparse.csr_array(s.graph.on_arcs((tolled @ points.passing).T))
    keys, group = np.unique(
        split.pair * layers + s.index.first_alike[split.layer], return_inverse=True
    )
    (pair, layer), to_group = np.divmod(keys, layers), selection(group, len(keys)).T
    on_arcs = to_group @ split.bushes.passages(np.diff(passes.indptr) > 0)
    flows = sparse.diags_array(1 / s.pairs.unit[pair]) @ on_arcs @ passes
    paid = on_arcs @ s.graph.on_arcs((sparse.diags_array(answer.toll) @ points.payers).T)
    if s.travellers.trip_cap:
        is_capped = np.isin(
            np.arange(len(s.index)), s.index.by_layer[s.index.of_layers("tariff") == TARIFFS[1]]
        )
        passed = on_arcs @ s.graph.on_arcs((points.passing @ sparse.diags_array(1.0 * is_capped)).T)
        capped = to_group @ (
            split.bushes.trips * split.bushes.means(s.graph.on_arcs(s.cap_revenue))
        )
        paid += figures.capped_payments(answer.state, np.arange(len(keys)), passed, capped)
    found = sparse.csr_array(flows.T)
    found.sort_indices()
    point, row = found.tocoo().coords
    revenue = np.asarray(sparse.csr_array(paid)[row, point]).ravel() if len(row) else np.zeros(0)
    columns = point_columns(s, point) | pair_columns(s, pair[row], layer[row])
    columns = in_view(answer, columns | {"flow": found.data, "revenue": revenue})
    return without_bins(answer, columns, {})


def by_quantile(answer: Answer, pairs: Columns) -> Columns:
    """The trips, tolls and gains of each tenth of a class by its value of time.

    A bin's travellers save the same time, so its gain before tolls goes by their values.
    """
    s, state, classes = answer.supernetwork, answer.state, answer.supernetwork.travellers.classes
    layer = s.pairs.layer if answer.period is None else s.legs.layer[state.counted_legs]
    trips, paid, gain = (
        totals(layer, pairs[name], len(classes)) for name in ("trips", "tolls_paid", "gain")
    )
    paid_before = totals(layer, pairs.get("tolls_before", 0 * pairs["gain"]), len(classes))
    parts = np.array([isinstance(c, Part) for c in classes], bool)
    found: Columns = {
        name: [] for name in ("class", "quantile", "value_of_time", "trips", "tolls_paid", "gain")
    }
    for name in dict.fromkeys(c.parent for c in classes if isinstance(c, Part)):
        own = np.array(
            [k for k, c in enumerate(classes) if isinstance(c, Part) and c.parent == name]
        )
        bins = Quantiles.of(s, parts, own)
        for tenth in range(QUANTILES):
            low, high = (
                np.clip(end / QUANTILES, bins.low, bins.high) for end in (tenth, tenth + 1)
            )
            share = (high - low) / (bins.high - bins.low)
            value = np.where(
                share > 0,
                replace(bins, low=low - (share == 0) * low, high=np.where(share > 0, high, 1)).mean(
                    1
                ),
                0,
            )
            rise = (paid - paid_before)[own]
            worth = inner(share * value / bins.mean(1), gain[own] + rise) - inner(share, rise)
            made = inner(share, trips[own])
            mean = inner(share * value, trips[own]) / made if made else np.nan
            row = name, (tenth + 1) / QUANTILES, mean, made, inner(share, paid[own]), worth
            for column, figure in zip(found.values(), row, strict=True):
                column.append(figure)
    return found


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

    def spent(price: Floats, own: RouteSplit = split) -> Floats:
        mean = own.bushes.means(s.graph.on_arcs(price))
        return by_row(own.pair, own.period, own.bushes.trips * mean)

    def spent_before(price: Floats) -> Floats:
        if old is not None:
            return spent(price, old)
        return by_row(
            before.routes.pair,
            s.period_of(before.routes),
            before.routes.flow * before.routes.costs(price),
        )

    def per_trip(total: Floats, flow: Floats) -> Floats:
        loads = made(flow) * rows.unit
        return np.divide(total, loads, out=np.full(len(loads), np.nan), where=loads > 0)

    # Without tolls, all of a pair's routes cost the same, and any split of its trips will do.
    kept_before = kept_rows(before, SideConstraints.none(len(before.flow)))
    old = most_likely_split(before, answer.accuracy, kept_before) if before.toll.any() else None
    in_money = s.value_of_time[rows.layer] / rows.unit
    columns = {
        "trips_before": made(before.flow),
        "trips": made(answer.flow),
        "cost_before": per_trip(
            spent_before(before.costs.travel_cost(before.flow) - s.cap_cost), before.flow
        ),
        "cost": per_trip(spent(answer.costs.travel_cost(answer.flow) - s.cap_cost), answer.flow),
        "tolls_paid": spent(answer.toll_cost + s.cap_cost) * in_money,
    }
    if s.travellers.today:
        columns["tolls_before"] = spent_before(before.toll_cost + s.cap_cost) * in_money
    columns = {name: column[kept] for name, column in columns.items()}
    return traveller_columns(answer) | columns | {"gain": figures.surplus_change(state, before)}
