"""An answer's tables of sites, periods, cases, goals and routes, and the units they speak in."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, compress
from math import prod
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.routes import Routes
from tollset.network.sums import Label, Sums
from tollset.network.supernetwork.cases import FACTORS
from tollset.network.supernetwork.index import BEYOND_LINKS, Area
from tollset.network.supernetwork.layers import journey_lengths
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import MODES, names_of
from tollset.network.turns import Journey, Turn
from tollset.network.units import METRES
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.sites import layer_labels

if TYPE_CHECKING:
    from pandas import DataFrame

MONEY = (
    *("revenue", "revenue_change", "fare_revenue", "tolls_paid", "tolls_before", "gain"),
    *("surplus_change", "consumer_surplus_change", "welfare_change", "time_gain", "payment_gain"),
    *("emission_gain", "collection", "operating", "capital", "net", "present_value"),
)
# The kind of quantity in each column that has a unit.
KINDS = {
    **dict.fromkeys(("toll", "max_toll", "fare", "least", "greatest"), "toll"),
    **dict.fromkeys(MONEY, "money"),
    **dict.fromkeys(("cost", "cost_before", "time", "queue_delay"), "cost"),
    **dict.fromkeys(("flow", "goal_flow", "change", "capacity", "preload"), "flow"),
    **{name: name for name in ("distance", "total_cost", "total_distance")},
    "total_time": "total_cost",
}
# Totals of distance are not spoken of in metres or feet.
LONG = {"m": "km", "ft": "mi"}
# What lies beyond so many decimals is the noise of a solve.
MOST_DECIMALS = 6


def amount(number: float, digits: int = 6) -> str:
    return f"{number:,.0f}" if abs(number) >= 10 ** (digits - 1) else f"{number + 0:,.{digits}g}"


def plain(number: float, digits: int = 4) -> str:
    """Like `amount`, but never with an exponent."""
    if not math.isfinite(number) or abs(number) >= 10 ** (digits - 1):
        return f"{number:,.0f}"
    decimals = min(digits - 1 - math.floor(math.log10(abs(number) or 1)), MOST_DECIMALS)
    text = f"{round(number, decimals) + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def money(number: float, is_toll: bool = False) -> str:
    """The one form of money: whole from 100, and else with cents.

    A small toll keeps two digits, and so does any sum that would otherwise read as nothing.
    """
    if 10**-MOST_DECIMALS <= abs(number) < (0.1 if is_toll else 0.005):
        return plain(number, 2).ljust(len("0.00") + (number < 0), "0")
    is_whole = abs(number) >= 99.995 or not number
    return f"{number + 0.0:,.0f}" if is_whole else f"{round(number, 2) + 0.0:.2f}"


@dataclass(frozen=True)
class Measures:
    """The name of each kind's unit; none in a study without `Units`.

    `factors` turn totals of time and distance into the units named for "hours" and "travelled".
    """

    names: dict[str, str]
    factors: dict[str, float]
    has_money: bool = False

    @classmethod
    def of(cls, s: Supernetwork) -> Self:
        if (units := s.travellers.units) is None:
            return cls({}, {})
        each = "traveller" if s.index.passengers else "vehicle"
        # Travellers with a value of time pay in money, even if it has no name.
        in_time = not units.money and (s.value_of_time == 1).all()
        names = {
            "cost": units.time,
            "toll": units.time if in_time else units.money,
            "money": f"vehicle-{units.time}" if in_time else units.money,
            "flow": "cars" if any(c.pce != 1 for c in s.index.classes) else "vehicles",
            "hours": f"{each}-hours",
            "total_cost": f"{each}-{units.time}",
            "distance": units.length,
            "total_distance": units.length and f"{each}-{units.length}",
        }
        factors = {"hours": units.hours}
        if length := units.length:
            long = LONG.get(length, length)
            names["travelled"] = f"{each}-{long}"
            factors["travelled"] = METRES[length] / METRES[long]
        return cls({kind: name for kind, name in names.items() if name}, factors, bool(units.money))

    def say(self, number: float | str, kind: str, digits: int = 6) -> str:
        """A number with its unit. Give "hours" and "travelled" in the network's units."""
        text = number if isinstance(number, str) else self.number(number, kind, digits)
        return f"{text} {self.names.get(kind, '')}".strip()

    def number(self, number: float, kind: str, digits: int = 6) -> str:
        if self.has_money and kind in ("money", "toll"):
            return money(number, kind == "toll")
        return plain(number * self.factors.get(kind, 1), digits)

    def cells(self, column: str, values: Floats) -> list[str]:
        """A column's numbers as text, with no more digits than its largest has to say."""
        kind, largest = _kind(column), abs(values[np.isfinite(values)]).max(initial=0)
        if self.has_money and kind in ("money", "toll"):
            return [money(v, kind == "toll") for v in values.tolist()]
        if kind == "flow" or column.partition("_")[0] in ("flow", "change", "trips"):
            decimals = 0 if largest >= 100 else 1 if largest >= 10 else 2
        else:
            decimals = int(np.clip(3 - np.floor(np.log10(largest or 1)), 0, 4))
        while decimals and np.array_equal(values.round(decimals), values.round(decimals - 1), True):
            decimals -= 1
        return [f"{v:,.{decimals}f}" for v in (values.round(decimals) + 0.0).tolist()]

    def unit(self, column: str) -> str:
        """That of a column, also where it is by class, as `toll_lorry` is."""
        return self.names.get(_kind(column), "")

    def label(self, column: str, text: str = "") -> str:
        text, unit = text or column.replace("_", " "), self.unit(column)
        return f"{text} ({unit})" if unit else text


def _kind(column: str) -> str:
    stem = column.partition("_")[0]
    return KINDS.get(column, KINDS[stem] if stem in ("toll", "cost", "gain") else "")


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


def _at_sites(answer: Answer, places: Ints) -> Columns:
    """Flow, cost, toll and revenue at the sites of these places, then by class and by period."""
    s = answer.cases.base if answer.cases else answer.supernetwork
    index, rows = s.index, answer.sites
    rows = rows.rows(np.isin(rows.labels["site"].code, places[places < len(index.sites)]))

    def grid(figure: str, *by: str) -> Floats:
        """A row for each combination of these labels, and a column for each site."""
        found = rows.only(figure).aggregate(*by, "site", **answer.view)[figure]
        return found.reshape(prod(len(rows.labels[name].names) for name in by), -1)

    names = ["flow", "cost", "toll", "revenue"]
    found = {name: grid(name)[0] for name in names}
    if np.array_equal(places, index.links):
        found |= {name: grid(name)[0] for name in ("goal_flow", "queue_delay")}
        # These are means over the classes and the cases, but add up over the day.
        for name in "capacity", "preload":
            found[name] = grid(name, *() if answer.view else ["period"]).sum(axis=0)
    layers = [index.layers[own[0]] for own in index.labels.values()]
    vehicles, paid = (grid(name, "mode", "class") for name in ("vehicles", "paid"))
    for k, layer in enumerate(layers):
        found |= {f"flow_{layer.label}": vehicles[k], f"toll_{layer.label}": paid[k]}
    if index.passengers:
        found["cost_public"] = grid("felt", "mode")[1]
    for name in [*chain(*map(names_of, s.travellers.classes)), *MODES * bool(index.passengers)]:
        found[f"flow_{name}"] = vehicles[[name in own.aliases for own in layers]].sum(axis=0)
    if s.travellers.trip_cap:
        found["flow_capped"] = grid("capped")[0]
    if s.parts and not answer.view:
        beside = {name: grid(name, "period") for name in names[:3]}
        if index.toll_groups:
            paid = grid("paid", "mode", "class", "period").reshape(len(layers), len(s.parts), -1)
            beside |= {f"toll_{layer.label}": paid[k] for k, layer in enumerate(layers)}
        for p, period in enumerate(index.periods):
            found |= {f"{name}_{period}": own[p] for name, own in beside.items()}
    return found


def _in_view(answer: Answer, columns: Columns) -> Columns:
    """For lists that are no sums: the rows of the answer's period, without that column."""
    if not answer.view:
        return columns
    kept = np.array(columns.pop("period"), object) == answer.view["period"]
    return {
        name: list(compress(own, kept)) if isinstance(own, list) else own[kept]
        for name, own in columns.items()
    }


def links(answer: Answer) -> Columns:
    network, found = answer.network, _at_sites(answer, answer.supernetwork.index.links)
    if not found["preload"].any():
        del found["preload"]
    columns = dict(zip(("link", "from", "to"), (network.link_ids, *network.ends()), strict=True))
    return columns | found | ({"name": names} if (names := network.details.texts("name")) else {})


def turns(answer: Answer) -> Columns:
    index = answer.supernetwork.index
    ends = {end: [getattr(turn, end) for turn in index.turns] for end in ("from_link", "to_link")}
    return ends | _at_sites(answer, index.places(Turn))


def _without_cost(answer: Answer, kind: type) -> Columns:
    found = _at_sites(answer, answer.supernetwork.index.places(kind))
    return {name: column for name, column in found.items() if not name.startswith("cost")}


def areas(answer: Answer) -> Columns:
    return {"area": list(map(str, answer.supernetwork.index.areas))} | _without_cost(answer, Area)


def journey_columns(s: Supernetwork) -> Columns:
    ends = {name: [getattr(own, name) for own in s.index.journeys] for name in ("entry", "exit")}
    return ends | {"length": journey_lengths(s)}


def journeys(answer: Answer) -> Columns:
    return journey_columns(answer.given) | _without_cost(answer, Journey)


def periods(answer: Answer) -> Columns:
    """A row for each period of a day, with its totals and its tolls."""
    stated = answer.supernetwork.travellers.periods if answer.period is None else ()
    parts = list(map(answer.in_period, range(len(stated))))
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
    stated, points = answer.goals, answer.supernetwork.toll_points
    entries = points.gradients(stated.functions.jacobian(answer.goal_flow)).tocoo()
    shares = answer.multipliers[entries.row] * entries.data
    rest = answer.toll - np.bincount(entries.col, shares, len(points))
    free, made = np.flatnonzero(abs(rest) > answer.zero_toll), shares != 0
    point, goal = np.append(entries.col[made], free), np.append(entries.row[made], 0 * free - 1)
    order = np.argsort(point, kind="stable")
    columns = point_columns(answer.supernetwork, point[order])
    columns["goal"] = np.array([*stated.names, "free"], object)[goal[order]].tolist()
    return _in_view(answer, columns | {"toll": np.append(shares[made], rest[free])[order]})


def ranges(s: Supernetwork, least: Floats, greatest: Floats) -> Columns:
    link, days = s.toll_points.link, len(s.index.periods)
    tails, heads = (Label(link, [*ids * days, None]).tolist() for ids in s.network.ends())
    ends = {"from": tails, "to": heads, "least": least, "greatest": greatest}
    return point_columns(s, np.arange(len(least))) | ends


def point_columns(s: Supernetwork, point: Ints) -> Columns:
    points, index = s.toll_points, s.index

    def named(code: Ints, names: Iterable[Any]) -> list[Any]:
        return Label(code[point], [*names, None]).tolist()

    days = len(index.periods)
    columns = {"period": named(s.toll_period, index.periods)} if s.parts else {}
    columns["link"] = named(points.link, s.network.link_ids * days)
    if names := s.network.details.texts("name"):
        columns["name"] = named(points.link, names * days)
    if index.turns or index.areas or index.journeys:
        others = [str(a) if isinstance(a, BEYOND_LINKS) else None for a in index.sites]
        columns["site"] = named(points.site, others * days)
    if index.toll_groups:
        columns["class"] = named(points.group, index.toll_groups)
    if s.routes is not None:
        columns["route"] = named(points.route, index.route_number.tolist())
    return columns


def route_columns(s: Supernetwork, routes: Routes) -> Columns:
    ids, roads = np.array(s.network.link_ids, object), s.graph.road_count
    labels = trip_labels(s, routes.pair, s.period_of(routes), s.class_of(routes))
    numbers = {} if s.routes is None else {"route": s.index.route_number.tolist()}
    used = (arcs[arcs < roads] for arcs in map(routes.__getitem__, range(len(routes))))
    return numbers | Sums(labels).columns() | {"links": [tuple(ids[s.arc_link[a]]) for a in used]}


def trip_labels(s: Supernetwork, pair: Ints, period: Ints, layer: Ints) -> dict[str, Label]:
    ends = {end: getattr(s.pairs, end)[pair] for end in ("origin", "destination")}
    zones = {end: Label(own, s.network.zones.ids) for end, own in ends.items()}
    return layer_labels(s, period, layer) | zones


def routes(answer: Answer) -> Columns:
    supernetwork, used = answer.supernetwork, answer.state.routes
    if supernetwork.routes is None:
        used = used.select((used.flow > 0) & (np.diff(used.start) > 0))
    else:
        travels = used.select(np.diff(used.start) > 0)
        used = supernetwork.routes.merge(travels, np.ones(len(supernetwork.routes), bool))
    unit = supernetwork.pairs.unit[used.pair]
    columns = route_columns(supernetwork, used) | {
        "flow": used.flow / unit,
        "cost": used.costs(answer.costs.travel_cost(answer.flow) - supernetwork.cap_cost),
        "toll": used.costs(answer.state.toll_cost + supernetwork.cap_cost)
        * supernetwork.money_per_cost[used.pair]
        * unit,
    }
    if supernetwork.routes is not None:
        columns["route_toll"] = answer.toll[supernetwork.toll_points.route >= 0]
        columns["toll_slope"] = answer.schedule * answer.scheduled[supernetwork.index.routes]
    return _in_view(answer, columns)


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
