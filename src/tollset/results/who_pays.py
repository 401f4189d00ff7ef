"""Who passes each toll point, and who gains or loses against the untolled equilibrium (6.5.1)."""

from typing import Any

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.routes import Routes
from tollset.results.tables import Columns, pair_columns, point_columns
from tollset.solvers.answer import BOOTH, Answer
from tollset.solvers.equilibrium.decomposition import Decomposition

NOTES = {
    True: "Route flows are those of the logit equilibrium, which are unique.",
    False: "Wardrop's route flows are not unique; these are the ones of greatest entropy.",
}


def note(answer: Answer) -> str:
    return NOTES[answer.supernetwork.has_unique_routes]


def payments(answer: Answer, routes: Routes) -> Columns:
    """Flow and revenue by toll point, class and OD pair. Exempt classes pass without paying."""
    supernetwork, points, count = (
        answer.supernetwork,
        answer.supernetwork.toll_points,
        answer.supernetwork.link_count,
    )
    classes, tolled = max(len(supernetwork.classes), 1), np.flatnonzero(abs(answer.toll) > BOOTH)
    # Those who pass a point are its payers, and anyone exempt who shares its link.
    passes = sparse.csr_array(points.payers[tolled] > 0, dtype=float)
    for k, own in enumerate(supernetwork.classes):
        if own.exempt and points.layer[0] < 0:
            passes += sparse.eye_array(
                count, passes.shape[1], k=supernetwork.class_loads(k).start, format="csr"
            )[tolled]
    group = routes.pair * classes + supernetwork.class_of(routes)
    vehicles = routes.flow / supernetwork.pairs.unit[routes.pair], (group, np.arange(len(routes)))
    by_group = sparse.csr_array(vehicles, (routes.graph.pair_count * classes, len(routes)))
    found = sparse.csr_array(passes @ (by_group @ routes.incidence()).T)
    found.sort_indices()
    entries = found.tocoo()
    point, (pair, layer) = tolled[entries.row], np.divmod(entries.col, classes)
    pays = np.array([not c.exempt for c in supernetwork.classes] or [True])[layer]
    columns = point_columns(supernetwork, point) | pair_columns(supernetwork, pair, layer)
    return columns | {"flow": entries.data, "revenue": entries.data * answer.toll[point] * pays}


def gains(answer: Answer, routes: Routes, before: Decomposition) -> Columns:
    """Each pair's trips, mean cost, tolls paid and gain. The last two are in the unit of tolls."""
    supernetwork, costs = answer.supernetwork, answer.costs
    pair: Ints = np.arange(supernetwork.graph.pair_count)

    def spent(on: Routes, price: Floats) -> Any:
        return np.bincount(on.pair, on.flow * on.costs(price), len(pair))

    def mean_cost(on: Routes, flow: Floats) -> Floats:
        made = supernetwork.trips_made(flow) * supernetwork.pairs.unit
        return np.divide(
            spent(on, costs.travel_cost(flow)), made, out=np.full(len(made), np.nan), where=made > 0
        )

    if costs.curves:
        now, then = (
            costs.curves.surplus_change(f[supernetwork.choices]) for f in (answer.flow, before.flow)
        )
    else:
        # With the costs of choices, the least cost is the logsum.
        prices = costs.cost(answer.flow) + answer.toll_cost, costs.cost(before.flow)
        now, then = (
            -supernetwork.graph.demand * before.finder.search(price).least for price in prices
        )
    return pair_columns(
        supernetwork, pair, None if supernetwork.travellers.modes else supernetwork.pairs.layer
    ) | {
        "trips_before": supernetwork.trips_made(before.flow),
        "trips": supernetwork.trips_made(answer.flow),
        "cost_before": mean_cost(before.routes, before.flow),
        "cost": mean_cost(routes, answer.flow),
        "tolls_paid": spent(routes, answer.toll_cost) * supernetwork.money_per_cost,
        "gain": (now - then) * supernetwork.money_per_cost,
    }
