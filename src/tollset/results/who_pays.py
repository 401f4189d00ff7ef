"""Who passes each toll point, and who gains or loses against the untolled equilibrium (6.5.1)."""

from typing import Any

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.routes import Routes
from tollset.results.tables import Columns, class_of_routes, pair_columns, point_columns
from tollset.solvers.answer import BOOTH, Answer
from tollset.solvers.equilibrium.decomposition import Decomposition

NOTES = {
    True: "Route flows are those of the logit equilibrium, which are unique.",
    False: "Wardrop's route flows are not unique; these are the ones of greatest entropy.",
}


def note(answer: Answer) -> str:
    return NOTES[answer.travel.routes is not None and answer.travel.entropy is not None]


def payments(answer: Answer, routes: Routes) -> Columns:
    """Flow and revenue by toll point, class and OD pair. Exempt classes pass without paying."""
    travel, points, count = answer.travel, answer.travel.toll_points, answer.travel.link_count
    classes, tolled = max(len(travel.classes), 1), np.flatnonzero(abs(answer.toll) > BOOTH)
    # Those who pass a point are its payers, and anyone exempt who shares its link.
    passes = sparse.csr_array(points.payers[tolled] > 0, dtype=float)
    for k, own in enumerate(travel.classes):
        if own.exempt and points.layer[0] < 0:
            passes += sparse.eye_array(
                count, passes.shape[1], k=travel.class_loads(k).start, format="csr"
            )[tolled]
    group = routes.pair * classes + class_of_routes(travel, routes)
    vehicles = routes.flow / travel.pairs.unit[routes.pair], (group, np.arange(len(routes)))
    by_group = sparse.csr_array(vehicles, (routes.graph.pair_count * classes, len(routes)))
    found = sparse.csr_array(passes @ (by_group @ routes.incidence()).T)
    found.sort_indices()
    entries = found.tocoo()
    point, (pair, layer) = tolled[entries.row], np.divmod(entries.col, classes)
    pays = np.array([not c.exempt for c in travel.classes] or [True])[layer]
    columns = point_columns(travel, point) | pair_columns(travel, pair, layer)
    return columns | {"flow": entries.data, "revenue": entries.data * answer.toll[point] * pays}


def gains(answer: Answer, routes: Routes, before: Decomposition) -> Columns:
    """Each pair's trips, mean cost, tolls paid and gain. The last two are in the unit of tolls."""
    travel, costs = answer.travel, answer.costs
    pair: Ints = np.arange(travel.graph.pair_count)

    def spent(on: Routes, price: Floats) -> Any:
        return np.bincount(on.pair, on.flow * on.costs(price), len(pair))

    def mean_cost(on: Routes, flow: Floats) -> Floats:
        made = travel.trips_made(flow) * travel.pairs.unit
        return np.divide(
            spent(on, costs.travel_cost(flow)), made, out=np.full(len(made), np.nan), where=made > 0
        )

    if costs.curves:
        now, then = (
            costs.curves.surplus_change(f[travel.choices]) for f in (answer.flow, before.flow)
        )
    else:
        # With the costs of choices, the least cost is the logsum.
        prices = costs.cost(answer.flow) + answer.price, costs.cost(before.flow)
        now, then = (-travel.graph.demand * before.finder.search(price).least for price in prices)
    return pair_columns(travel, pair, None if travel.travellers.modes else travel.pairs.layer) | {
        "trips_before": travel.trips_made(before.flow),
        "trips": travel.trips_made(answer.flow),
        "cost_before": mean_cost(before.routes, before.flow),
        "cost": mean_cost(routes, answer.flow),
        "tolls_paid": spent(routes, answer.price) * travel.money_per_cost,
        "gain": (now - then) * travel.money_per_cost,
    }
