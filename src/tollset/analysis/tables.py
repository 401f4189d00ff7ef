"""An answer's tables, and their means over cases: plain columns, since pandas is slow to load."""

from collections.abc import Mapping
from itertools import chain, compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tollset.analysis.measures import Measures
from tollset.network.arrays import Floats, Ints, totals as summed
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.cases import FACTORS
from tollset.network.supernetwork.index import BEYOND_LINKS, Area
from tollset.network.supernetwork.layers import journey_lengths
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import ALL_DAY, MODES, TARIFFS, names_of
from tollset.network.turns import Journey, Turn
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
KEYS = "period", "link", "name", "site", "class", "route", "quantile", "origin", "destination"
# A figure for each trip is averaged over the trips in another column.
PER_TRIP = {
    **dict.fromkeys(("time", "distance", "toll", "cost", "value_of_time"), "trips"),
    "cost_before": "trips_before",
}


def _at_sites(answer: Answer, places: Ints) -> tuple[Columns, Columns]:
    """Flow, cost, toll and revenue at some of the places; and the same by class and mode."""
    s, at = answer.cases.base if answer.cases else answer.supernetwork, answer.at_sites
    index = s.index
    toll, payers = answer.toll[index.by_group[:, places]], at.payers[index.by_group[:, places]]
    penalties = np.broadcast_to(s.penalties, index.by_layer.shape)[0] * bool(index.classes)
    # Passengers count among the payers only where they are charged.
    drives = np.array([index.layers[layers[0]].drives for layers in index.payers])
    charged = (toll != 0) | drives[:, None]
    totals = {
        "flow": at.flow[places],
        "cost": (at.cost[index.totals] + penalties)[places],
        # With tolls by class, a site's toll is what the average payer pays.
        "toll": np.average(toll, 0, (payers + 1e-300) * charged) if index.toll_groups else toll[0],
        "revenue": at.revenue[index.by_group[:, places]].sum(axis=0),
    }
    columns, travellers = Columns(), index.travellers(at.flow)[:, places]
    for label, layers in index.labels.items():
        columns[f"flow_{label}"] = travellers[layers].sum(axis=0)
        columns[f"toll_{label}"] = at.paid[layers[0], places]
    for k in index.passengers[:1]:
        columns["cost_public"] = index.felt(at.cost)[k, places]
    for name in [*chain(*map(names_of, s.travellers.classes)), *MODES * bool(index.passengers)]:
        columns.setdefault(f"flow_{name}", travellers[index.layers_named(name)].sum(axis=0))
    if s.travellers.trip_cap:
        columns["flow_capped"] = travellers[index.of_layers("tariff") == TARIFFS[1]].sum(axis=0)
    return totals, columns


def _of_the_day(answer: Answer, columns: Columns) -> Columns:
    """From columns by place to those of one period, or else of the day with each period's beside.

    The day's flows are sums, and its costs and tolls those of the average vehicle.
    """
    index = answer.supernetwork.index
    if not answer.supernetwork.parts:
        return columns
    rows = {name: index.by_period(column) for name, column in columns.items()}
    if answer.period is not None:
        return {name: own[answer.period] for name, own in rows.items()}
    found = {}
    for name, own in rows.items():
        kind, _, who = name.partition("_")
        if kind in ("cost", "toll", "queue"):
            weight = rows.get(f"flow_{who}", rows["flow"]) + 1e-300
            found[name] = own[0] + np.average(own - own[0], 0, weight)
        else:
            found[name] = own.sum(axis=0)
    beside = ["flow", "cost", "toll"] + [
        f"toll_{label}" for label in index.labels if index.toll_groups
    ]
    periods = enumerate(index.periods)
    return found | {f"{name}_{period}": rows[name][p] for p, period in periods for name in beside}


def in_view(answer: Answer, columns: Columns) -> Columns:
    """The rows of the answer's period, if it has one, and then without the column `period`."""
    if answer.period is None:
        return columns
    kept = (
        np.array(columns.pop("period"), object) == answer.supernetwork.index.periods[answer.period]
    )
    return {
        name: list(compress(own, kept)) if isinstance(own, list) else own[kept]
        for name, own in columns.items()
    }


def period_column(s: Supernetwork, period: Ints) -> Columns:
    names = np.array([*s.index.periods, ALL_DAY], object)
    return {"period": names[period].tolist()} if s.parts else {}


def links(answer: Answer) -> Columns:
    network, places, at = answer.network, answer.supernetwork.index.links, answer.at_sites
    (tails, heads), (totals, by_class) = network.ends(), _at_sites(answer, places)
    columns: Columns = {
        **totals,
        "goal_flow": at.goal_flow[places],
        "queue_delay": at.queue_delay[places],
        "capacity": at.capacity,
        **by_class,
        **({"preload": at.preload} if at.preload.any() else {}),
    }
    columns = {"link": network.link_ids, "from": tails, "to": heads} | _of_the_day(answer, columns)
    return columns | ({"name": names} if (names := network.details.texts("name")) else {})


def turns(answer: Answer) -> Columns:
    s = answer.supernetwork
    totals, by_class = _at_sites(answer, s.index.places(Turn))
    ends = {
        name: [getattr(turn, name) for turn in s.index.turns] for name in ("from_link", "to_link")
    }
    return ends | _of_the_day(answer, totals | by_class)


def areas(answer: Answer) -> Columns:
    s = answer.supernetwork
    totals, by_class = _at_sites(answer, s.index.places(Area))
    columns = {"area": list(map(str, s.index.areas))} | _of_the_day(answer, totals | by_class)
    return {name: column for name, column in columns.items() if not name.startswith("cost")}


def journey_columns(s: Supernetwork) -> Columns:
    ends = {name: [getattr(own, name) for own in s.index.journeys] for name in ("entry", "exit")}
    return ends | {"length": journey_lengths(s)}


def journeys(answer: Answer) -> Columns:
    totals, by_class = _at_sites(answer, answer.supernetwork.index.places(Journey))
    columns = journey_columns(answer.given) | _of_the_day(answer, totals | by_class)
    return {name: column for name, column in columns.items() if not name.startswith("cost")}


def periods(answer: Answer) -> Columns:
    """A row for each period of a day, with its totals and its tolls."""
    stated = answer.supernetwork.travellers.periods if answer.period is None else ()
    parts = [answer.in_period(number) for number in range(len(stated))]
    columns = {"period": [p.name for p in stated], "hours": [p.hours for p in stated]}
    columns |= _by_name([part.totals for part in parts])
    return columns | {n: [getattr(p.summary, n) for p in parts] for n in ("booths", "max_toll")}


def cases(answer: Answer) -> Columns:
    """A row for each case, with its factors, its totals and whether a goal binds in it."""
    if (own := answer.cases) is None:
        return {"case": [], "probability": []}
    columns = {"case": own.names, "probability": own.probability}
    columns |= {name: [getattr(case, name) for case in own.cases] for name in FACTORS}
    columns |= {"status": [summary.status for summary in own.summaries]}
    columns |= _by_name(own.totals_in(answer.period))
    if answer.period is None and all("welfare_change" in s.further for s in own.summaries):
        for name in "consumer_surplus_change", "welfare_change":
            columns[name] = [summary.further[name] for summary in own.summaries]
    columns["max_violation"] = [summary.max_violation for summary in own.summaries]
    binds = np.isin(np.arange(len(own.cases)), own.binding[goals(answer)["tight"]])
    return columns | {"binds": binds}


def _by_name(totals: list[dict[str, float]]) -> Columns:
    names = [name for own in totals[:1] for name in own if name != "transfers"]
    return {name: [own[name] for own in totals] for name in names}


def goals(answer: Answer) -> Columns:
    stated, tolerance = answer.goals, answer.accuracy.violation
    values = answer.goal_values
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
        **({"case": [own.names[k] for k in own.binding]} if (own := answer.cases) else {}),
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
    return in_view(answer, columns | {"toll": np.append(shares[made], rest[free])[order]})


def ranges(supernetwork: Supernetwork, least: Floats, greatest: Floats) -> Columns:
    tails, heads = (_by_point(supernetwork, ids).tolist() for ids in supernetwork.network.ends())
    ends = {"from": tails, "to": heads, "least": least, "greatest": greatest}
    return point_columns(supernetwork, np.arange(len(least))) | ends


def _by_point(s: Supernetwork, by_link: list[Any]) -> NDArray[Any]:
    return np.array([*by_link * len(s.index.periods), None], object)[s.toll_points.link]


def point_columns(supernetwork: Supernetwork, point: Ints) -> Columns:
    points, index = supernetwork.toll_points, supernetwork.index
    columns = period_column(supernetwork, supernetwork.toll_period[point])
    columns["link"] = _by_point(supernetwork, supernetwork.network.link_ids)[point].tolist()
    if names := supernetwork.network.details.texts("name"):
        columns["name"] = _by_point(supernetwork, names)[point].tolist()
    if index.turns or index.areas or index.journeys:
        others = [str(a) if isinstance(a, BEYOND_LINKS) else None for a in index.sites]
        sites = np.array([*others * len(index.periods), None], object)
        columns["site"] = sites[points.site[point]].tolist()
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
    if supernetwork.index.labels and layer is not None:
        return {
            "class": np.array([c.label for c in supernetwork.index.classes], object)[
                layer
            ].tolist(),
            **columns,
        }
    return columns


def traveller_columns(answer: Answer) -> Columns:
    """The period, class and zones of each pair, or of each leg in the answer's period."""
    s, zones = answer.supernetwork, np.array(answer.network.zones.ids, object)
    pairs, classes = s.pairs if answer.period is None else s.legs, s.travellers.classes
    columns = period_column(s, pairs.period)
    columns |= {"class": [classes[k].name for k in pairs.layer]} if classes else {}
    ends = {end: zones[getattr(pairs, end)].tolist() for end in ("origin", "destination")}
    return in_view(answer, columns | ends)


def without_bins(answer: Answer, columns: Columns, means: Mapping[str, Floats]) -> Columns:
    """One row for the bins of a spread: sums, but for the columns that have weights in `means`."""
    if (
        not answer.supernetwork.travellers.has_spread
        and not answer.supernetwork.travellers.trip_cap
    ):
        return columns
    labels = [name for name, own in columns.items() if isinstance(own, list)]
    known = dict[Any, int]()
    keys = list(zip(*(columns[name] for name in labels), strict=True))
    # In one order, whatever the bins are.
    for key in sorted(
        set(keys), key=lambda own: [(type(x).__name__, x or 0 if x is None else x) for x in own]
    ):
        known[key] = len(known)
    row = np.array([known[key] for key in keys], int)
    found: Columns = {name: [key[k] for key in known] for k, name in enumerate(labels)}
    for name in (name for name in columns if name not in labels):
        if name in means:
            weight = np.where(np.isnan(columns[name]), 0, means[name] + 1e-100)
            with np.errstate(invalid="ignore"):
                found[name] = summed(row, np.nan_to_num(columns[name]) * weight) / summed(
                    row, weight
                )
        else:
            found[name] = summed(row, columns[name])
    return {name: found[name] for name in columns}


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
    columns |= period_column(supernetwork, supernetwork.period_of(routes))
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
        "cost": used.costs(answer.costs.travel_cost(answer.flow) - supernetwork.cap_cost),
        "toll": used.costs(answer.toll_cost + supernetwork.cap_cost)
        * supernetwork.money_per_cost[used.pair]
        * unit,
    }
    if supernetwork.routes is not None:
        columns["route_toll"] = answer.toll[supernetwork.toll_points.route >= 0]
        columns["toll_slope"] = answer.schedule * answer.scheduled[supernetwork.index.routes]
    return in_view(answer, columns)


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


def with_cost(table: "DataFrame", meaning: str) -> "DataFrame":
    """Released tables differ in whether their `cost` has the tolls in it, so each says so."""
    table.attrs["cost"] = meaning
    return table


class Expectation:
    """Rows are matched by their labels. A row that a case lacks has no trips in it."""

    def __init__(self) -> None:
        self._sum: Any = None
        self._like: Any = None

    def add(self, probability: float, table: Any) -> None:
        import pandas as pd

        self._like, own = table.iloc[:0], table.copy()
        for name in self._per_trip:
            # A pair without trips still has a cost.
            weight = (own[PER_TRIP[name]].fillna(0) + 1e-100) * own[name].notna()
            own[name], own[f"{name}_weight"] = (own[name] * weight).fillna(0), weight
        figures = [name for name in own if name not in self._keys]
        own[figures] = probability * own[figures].astype(float)
        both = own if self._sum is None else pd.concat([self._sum, own], ignore_index=True)
        keys = [both[key] for key in self._keys]
        unknown = both[figures].isna().groupby(keys, sort=False, dropna=False).any()
        found = both[figures].groupby(keys, sort=False, dropna=False).sum()
        self._sum = found.mask(unknown).reset_index()

    @property
    def _keys(self) -> list[str]:
        return [name for name in self._like if name in KEYS]

    @property
    def _per_trip(self) -> list[str]:
        return [name for name in self._like if PER_TRIP.get(name) in self._like]

    def table(self) -> Any:
        found = self._sum.copy()
        for name in self._per_trip:
            found[name] /= found[f"{name}_weight"]
        found = found[list(self._like)]
        found.attrs = self._like.attrs
        return found
