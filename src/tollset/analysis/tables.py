"""An answer's tables, as plain columns. The command line writes them without loading pandas."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis.measures import Measures
from tollset.network.arrays import Floats, Ints
from tollset.network.delays import preload_of
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.index import Area
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import MODES
from tollset.network.turns import Turn
from tollset.solvers.certify.answer import Answer

if TYPE_CHECKING:
    from pandas import DataFrame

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


def _at_sites(answer: Answer, places: Ints) -> tuple[Columns, Columns]:
    """Flow, cost, toll and revenue at some of the places; and the same by class and mode."""
    s, index = answer.supernetwork, answer.supernetwork.index
    cost, tolls = answer.costs.travel_cost(answer.flow), index.by_group[:, places]
    toll, payers = answer.toll[tolls], (s.toll_points.payers @ answer.flow)[tolls]
    penalties = np.broadcast_to(s.penalties, index.by_layer.shape)[0] * bool(index.classes)
    # Passengers count among the payers only where they are charged.
    drives = np.array([index.layers[layers[0]].drives for layers in index.payers])
    charged = (toll != 0) | drives[:, None]
    totals = {
        "flow": answer.flow[places],
        "cost": (cost[index.totals] + penalties)[places],
        # With tolls by class, a site's toll is what the average payer pays.
        "toll": np.average(toll, 0, (payers + 1e-300) * charged) if index.toll_groups else toll[0],
        "revenue": (toll * payers).sum(axis=0),
    }
    columns, travellers = Columns(), index.travellers(answer.flow)[:, places]
    paid = index.felt(answer.toll_cost)[:, places]
    for k, own in enumerate(index.classes):
        columns[f"flow_{own.name}"] = travellers[k]
        columns[f"toll_{own.name}"] = paid[k] * own.value_of_time
    for k in index.passengers[:1]:
        columns["cost_public"] = index.felt(cost)[k, places]
        for name in [c.name for c in s.travellers.classes] + list(MODES):
            columns.setdefault(f"flow_{name}", travellers[index.layers_named(name)].sum(axis=0))
    return totals, columns


def links(answer: Answer) -> Columns:
    network, places = answer.costs.network, answer.supernetwork.index.links
    (tails, heads), (totals, by_class) = network.ends(), _at_sites(answer, places)
    queues = answer.queue_multipliers @ answer.goals.functions.jacobian(answer.goal_flow)
    if not answer.supernetwork.toll_points.alike:
        # A multiplier is then a price, which no one wait is worth to every class.
        queues = np.where(queues != 0, np.nan, 0)
    columns = {
        "link": network.link_ids,
        "from": tails,
        "to": heads,
        **totals,
        "goal_flow": answer.goal_flow[places],
        "queue_delay": (queues + answer.costs.queueing)[places],
        "capacity": network.capacity,
        **by_class,
    }
    if (preload := preload_of(network.delay)).any():
        columns["preload"] = preload
    return columns | ({"name": names} if (names := network.details.names) else {})


def turns(answer: Answer) -> Columns:
    s = answer.supernetwork
    totals, by_class = _at_sites(answer, s.index.places(Turn))
    ends = {
        name: [getattr(turn, name) for turn in s.index.turns] for name in ("from_link", "to_link")
    }
    return ends | totals | by_class


def areas(answer: Answer) -> Columns:
    s = answer.supernetwork
    totals, by_class = _at_sites(answer, s.index.places(Area))
    columns = {"area": list(map(str, s.index.areas))} | totals | by_class
    return {name: column for name, column in columns.items() if not name.startswith("cost")}


def goals(answer: Answer) -> Columns:
    stated, tolerance = answer.goals, answer.accuracy.violation
    values = stated.functions.values(answer.flow)
    at_lower, at_upper = stated.adjusted(answer.adjustment).tight(values, tolerance)
    nearer_upper = abs(values - stated.upper) <= abs(values - stated.lower)
    return {
        "goal": stated.names,
        "value": values,
        "limit": np.where(nearer_upper, stated.upper, stated.lower),
        "multiplier": answer.multipliers * answer.supernetwork.toll_points.money,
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
    stated = answer.goals
    supernetwork = answer.supernetwork
    points = answer.supernetwork.toll_points
    entries = points.gradients(stated.functions.jacobian(answer.goal_flow)).tocoo()
    shares = answer.multipliers[entries.row] * entries.data
    rest = answer.toll - np.bincount(entries.col, shares, len(points))
    free, made = np.flatnonzero(abs(rest) > answer.zero_toll), shares != 0
    point, goal = np.append(entries.col[made], free), np.append(entries.row[made], 0 * free - 1)
    order = np.argsort(point, kind="stable")
    columns = point_columns(supernetwork, point[order])
    columns["goal"] = np.array([*stated.names, "free"], object)[goal[order]].tolist()
    return columns | {"toll": np.append(shares[made], rest[free])[order]}


def ranges(supernetwork: Supernetwork, least: Floats, greatest: Floats) -> Columns:
    tails, heads = (
        np.array([*ids, None], object)[supernetwork.toll_points.link]
        for ids in supernetwork.network.ends()
    )
    ends = {"from": tails.tolist(), "to": heads.tolist(), "least": least, "greatest": greatest}
    return point_columns(supernetwork, np.arange(len(least))) | ends


def point_columns(supernetwork: Supernetwork, point: Ints) -> Columns:
    points, ids = supernetwork.toll_points, np.array([*supernetwork.network.link_ids, None], object)
    columns = {"link": ids[points.link[point]].tolist()}
    if names := supernetwork.network.details.names:
        columns["name"] = np.array([*names, None], object)[points.link[point]].tolist()
    if supernetwork.index.turns or supernetwork.index.areas:
        others = [str(a) if isinstance(a, Turn | Area) else None for a in supernetwork.index.sites]
        columns["site"] = np.array([*others, None], object)[points.site[point]].tolist()
    if supernetwork.index.toll_groups:
        columns["class"] = np.array([*supernetwork.index.toll_groups, None], object)[
            points.group[point]
        ].tolist()
    if supernetwork.routes is not None:
        columns["route"] = np.array([*supernetwork.index.route_number.tolist(), None], object)[
            points.route[point]
        ].tolist()
    return columns


def pair_columns(supernetwork: Supernetwork, pair: Ints, layer: Ints | None) -> Columns:
    zones, pairs = np.array(supernetwork.network.zones.ids, object), supernetwork.pairs
    columns = {
        "origin": zones[pairs.origin[pair]].tolist(),
        "destination": zones[pairs.destination[pair]].tolist(),
    }
    if supernetwork.index.classes and layer is not None:
        return {
            "class": np.array([c.name for c in supernetwork.index.classes], object)[layer].tolist(),
            **columns,
        }
    return columns


def traveller_columns(supernetwork: Supernetwork) -> Columns:
    """Each pair's class, whatever its mode, and its zones."""
    pairs, classes = supernetwork.pairs, supernetwork.travellers.classes
    ends = pair_columns(supernetwork, np.arange(len(pairs.layer)), None)
    return ({"class": [classes[k].name for k in pairs.layer]} if classes else {}) | ends


def route_columns(supernetwork: Supernetwork, routes: Routes) -> Columns:
    graph, ids = supernetwork.graph, np.array(supernetwork.network.link_ids, object)
    link = supernetwork.arc_link
    columns = (
        {"route": supernetwork.index.route_number.tolist()}
        if supernetwork.routes is not None
        else {}
    )
    roads = (arcs[arcs < graph.road_count] for arcs in map(routes.__getitem__, range(len(routes))))
    ends = pair_columns(supernetwork, routes.pair, supernetwork.class_of(routes))
    return {**columns, **ends, "links": [tuple(ids[link[arcs]]) for arcs in roads]}


def routes(answer: Answer) -> Columns:
    supernetwork, used = answer.supernetwork, answer.routes
    if supernetwork.routes is None:
        used = used.select((used.flow > 0) & (np.diff(used.start) > 0))
    else:
        travels = used.select(np.diff(used.start) > 0)
        used = supernetwork.routes.merge(travels, np.ones(len(supernetwork.routes), bool))
    unit = supernetwork.pairs.unit[used.pair]
    columns = route_columns(supernetwork, used) | {
        "flow": used.flow / unit,
        "cost": used.costs(answer.costs.travel_cost(answer.flow)),
        "toll": used.costs(answer.toll_cost) * supernetwork.money_per_cost[used.pair] * unit,
    }
    if supernetwork.routes is not None:
        columns["route_toll"] = answer.toll[supernetwork.toll_points.route >= 0]
        columns["toll_slope"] = answer.schedule * answer.scheduled[supernetwork.index.routes]
    return columns


def history(answer: Answer) -> Columns:
    return {name: [record.get(name) for record in answer.history] for name in HISTORY}


def frame(
    columns: Mapping[str, Any], index: str | None = None, of: Answer | None = None
) -> "DataFrame":
    """Rows are labelled by the `index` column, which also stays a column.

    The table `of` an answer with units has them in `attrs["units"]`.
    """
    import pandas as pd

    table = pd.DataFrame(dict(columns), copy=True)
    if of is not None and (measures := Measures.of(of.supernetwork)).names:
        table.attrs["units"] = {name: unit for name in columns if (unit := measures.unit(name))}
    return table if index is None else table.set_index(index, drop=False).rename_axis(None)
