"""An answer's tables, as plain columns. The command line writes them without loading pandas."""

from typing import Any

import numpy as np

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Travel
from tollset.solvers.answer import Answer

Columns = dict[str, Any]
HISTORY = (
    "stage",
    "round",
    "seconds",
    "gap",
    "violation",
    "routes",
    "cuts",
    "lower_bound",
    "upper_bound",
)


def links(answer: Answer) -> Columns:
    travel, points, count = answer.travel, answer.travel.toll_points, answer.travel.link_count
    network, cost = travel.network, answer.costs.travel_cost(answer.flow)
    tails, heads = network.ends()
    queues = answer.queue_multipliers @ answer.goals.functions.jacobian(answer.goal_flow)
    payers, toll = points.payers @ answer.flow, answer.toll[:count]
    revenue = np.bincount(points.link + 1, answer.toll * payers, count + 1)[1:]
    if points.layer[0] >= 0:
        # With tolls by class, a link's toll is what the average payer pays.
        toll = np.average(answer.toll.reshape(-1, count), 0, payers.reshape(-1, count) + 1e-300)
    columns = {
        "link": network.link_ids,
        "from": tails,
        "to": heads,
        "flow": answer.flow[:count],
        "cost": cost[:count],
        "toll": toll,
        "revenue": revenue,
        "goal_flow": answer.goal_flow[:count],
        "queue_delay": (queues + answer.costs.queueing)[:count],
        "capacity": network.capacity,
    }
    for k, own in enumerate(travel.classes):
        loads = travel.class_loads(k)
        columns[f"flow_{own.name}"] = answer.flow[loads] / own.pce
        columns[f"toll_{own.name}"] = answer.price[loads] * own.value_of_time
    if travel.travellers.modes:
        columns["cost_public"] = cost[travel.class_loads(1)] + travel.link_share[1] * cost[:count]
    return columns


def goals(answer: Answer) -> Columns:
    stated, tolerance = answer.goals, answer.accuracy.violation
    values = stated.functions.values(answer.flow)
    at_lower, at_upper = stated.adjusted(answer.adjustment).tight(values, tolerance)
    nearer_upper = abs(values - stated.upper) <= abs(values - stated.lower)
    return {
        "goal": stated.names,
        "value": values,
        "limit": np.where(nearer_upper, stated.upper, stated.lower),
        "multiplier": answer.multipliers * answer.travel.toll_points.money,
        "adjustment": answer.adjustment,
        "sense": np.where(
            stated.lower == stated.upper, "equal", np.where(nearer_upper, "at most", "at least")
        ),
        "weight": stated.weight,
        "tight": at_lower | at_upper,
        "met": abs(stated.excess(values)) <= tolerance * stated.scale,
    }


def contributions(answer: Answer) -> Columns:
    """Each toll, split into β_k ∂g_k/∂f_a by (4.1). What no goal accounts for is "free"."""
    stated, travel, points = answer.goals, answer.travel, answer.travel.toll_points
    entries = points.gradients(stated.functions.jacobian(answer.goal_flow)).tocoo()
    shares = answer.multipliers[entries.row] * entries.data
    rest = answer.toll - np.bincount(entries.col, shares, len(points))
    free, made = np.flatnonzero(abs(rest) > 1e-8), shares != 0
    point, goal = np.append(entries.col[made], free), np.append(entries.row[made], 0 * free - 1)
    order = np.argsort(point, kind="stable")
    columns = point_columns(travel, point[order])
    columns["goal"] = np.array([*stated.names, "free"], object)[goal[order]].tolist()
    return columns | {"toll": np.append(shares[made], rest[free])[order]}


def ranges(travel: Travel, least: Floats, greatest: Floats) -> Columns:
    tails, heads = (
        np.array([*ids, None], object)[travel.toll_points.link] for ids in travel.network.ends()
    )
    ends = {"from": tails.tolist(), "to": heads.tolist(), "least": least, "greatest": greatest}
    return point_columns(travel, np.arange(len(least))) | ends


def point_columns(travel: Travel, point: Ints) -> Columns:
    points, ids = travel.toll_points, np.array([*travel.network.link_ids, None], object)
    columns = {"link": ids[points.link[point]].tolist()}
    if points.layer[0] >= 0:
        columns["class"] = [travel.classes[k].name for k in points.layer[point]]
    if travel.routes is not None:
        columns["route"] = [r + 1 if r >= 0 else None for r in points.route[point].tolist()]
    return columns


def pair_columns(travel: Travel, pair: Ints, layer: Ints | None) -> Columns:
    zones, pairs = np.array(travel.network.zones.ids, object), travel.pairs
    columns = {
        "origin": zones[pairs.origin[pair]].tolist(),
        "destination": zones[pairs.destination[pair]].tolist(),
    }
    if travel.classes and layer is not None:
        return {
            "class": np.array([c.name for c in travel.classes], object)[layer].tolist(),
            **columns,
        }
    return columns


def class_of_routes(travel: Travel, routes: Routes) -> Ints:
    if travel.travellers.modes:
        return (routes.arcs[routes.start[1:] - 1].astype(int) - travel.graph.road_count) % 2
    return travel.pairs.layer[routes.pair]


def route_columns(travel: Travel, routes: Routes) -> Columns:
    graph, ids = travel.graph, np.array(travel.network.link_ids, object)
    link = np.arange(graph.road_count)
    if graph.loading is not None:
        link = graph.loading[link][:, travel.link_count :].indices % travel.link_count
    columns = {"route": list(range(1, len(routes) + 1))} if travel.routes is not None else {}
    roads = (arcs[arcs < graph.road_count] for arcs in map(routes.__getitem__, range(len(routes))))
    ends = pair_columns(travel, routes.pair, class_of_routes(travel, routes))
    return {**columns, **ends, "links": [tuple(ids[link[arcs]]) for arcs in roads]}


def routes(answer: Answer) -> Columns:
    travel, used = answer.travel, answer.routes
    if travel.routes is None:
        used = used.select((used.flow > 0) & (np.diff(used.start) > 0))
    else:
        used = travel.routes.merge(used, np.ones(len(travel.routes), bool))
    unit = travel.pairs.unit[used.pair]
    columns = route_columns(travel, used) | {
        "flow": used.flow / unit,
        "cost": used.costs(answer.costs.travel_cost(answer.flow)),
        "toll": used.costs(answer.price) * travel.money_per_cost[used.pair] * unit,
    }
    if travel.routes is not None:
        columns["route_toll"] = answer.price[travel.choices]
        columns["toll_slope"] = answer.schedule * answer.scheduled[travel.choices]
    return columns


def history(answer: Answer) -> Columns:
    return {name: [record.get(name) for record in answer.history] for name in HISTORY}
