"""Results and comparisons as figures."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.gains import Differences
from tollset.analysis.tables import Measures, frame
from tollset.errors import InputError, suggestion
from tollset.io.output.writers import Columns
from tollset.network.arrays import Flags, Floats, totals
from tollset.network.counts import Counts
from tollset.network.network import Network
from tollset.network.supernetwork.index import Departure
from tollset.network.turns import Journey, Turn
from tollset.report import charts, maps
from tollset.report.maps import united
from tollset.results.wording import base_name
from tollset.solvers.certify.answer import Answer

DIFFERENCES = "change", "classes", "zones"
KINDS = "tolls", "flows", *DIFFERENCES, "goals", "periods", "cases", "convergence", "ranges"


def against_base(answer: Answer, before: Answer) -> Differences:
    name = "new tolls" if before.toll.any() else "with tolls"
    name = "the scheme" if answer.costs.anchor.base else name
    return Differences({base_name(answer): before, name: answer})


def plot(
    answer: Answer,
    base: Callable[[], Answer],
    kind: str,
    ranges: Mapping[str, Any] | None,
    axes: Any,
) -> Any:
    network, toll = answer.network, Measures.of(answer.supernetwork).label("toll")
    match kind:
        case "tolls":
            title = "Tolls and subsidies" if (answer.booths & (answer.toll < 0)).any() else "Tolls"
            return maps.signed(network, tolls_on_links(answer), title, toll, axes)
        case "flows":
            return maps.flows(network, tables.links(answer)["flow"], axes)
        case "change" | "classes" | "zones":
            return plot_difference(against_base(answer, base()), None, kind, axes)
        case "goals":
            goals = tables.goals(answer)
            kinds = {"slack": ~goals["tight"], "tight": goals["tight"], "missed": ~goals["met"]}
            return maps.goals(
                network, {k: goal_links(answer, rows) for k, rows in kinds.items()}, axes
            )
        case "periods":
            if not len(table := frame(tables.periods(answer))):
                raise InputError("this result has no periods")
            return charts.day(table, frame(tables.periods(base())), _tolls_paid(answer), toll, axes)
        case "cases":
            if not len(table := frame(tables.cases(answer))):
                raise InputError("this result has no cases")
            return charts.spread(table, Measures.of(answer.supernetwork).label("revenue"), axes)
        case "convergence":
            return charts.convergence(tables.history(answer), axes)
        case "ranges" if ranges is not None:
            return charts.ranges(ranges, answer.toll, toll, axes)
        case "ranges":
            raise InputError("pass the ranges too: plot('ranges', study.toll_ranges(result))")
    raise InputError(f"there is no plot '{kind}': {suggestion(kind, KINDS)}")


def plot_counts(network: Network, counts: Counts, columns: Columns, kind: str, axes: Any) -> Any:
    if kind == "scatter":
        return charts.counted(
            columns["count"] / columns["hours"], columns["flow"] / columns["hours"], axes
        )
    if kind != "map":
        raise InputError(f"there is no plot '{kind}': {suggestion(kind, ['scatter', 'map'])}")
    worst = np.full(len(network.link_ids), np.nan)
    for row in np.argsort(columns["geh"]):
        at = [network.position(getattr(a, "from_link", a)) for a in counts.matched[row].sites]
        worst[at] = np.copysign(columns["geh"][row], columns["difference"][row])
    return maps.counted(network, worst, axes)


def _tolls_paid(answer: Answer) -> Floats:
    """In each period, the toll that the average payer meets."""
    rows = answer.sites.only("toll")
    rows = replace(
        rows, weights={"toll": rows.weights["toll"] * (abs(rows["toll"]) > answer.zero_toll.min())}
    )
    return np.nan_to_num(rows.aggregate("period")["toll"])


def plot_difference(differences: Differences, name: str | None, kind: str, axes: Any) -> Any:
    (base, *others), measures = differences.answers, Measures.of(differences.base.supernetwork)
    if (name := others[-1] if name is None else name) not in others:
        raise InputError(f"there is no later result '{name}': {suggestion(name, others)}")
    if kind not in DIFFERENCES:
        raise InputError(f"there is no plot '{kind}': {suggestion(kind, DIFFERENCES)}")
    if kind == "change":
        links, label = differences.links, measures.label("change", "change in flow")
        network = united([answer.network for answer in differences.answers.values()])
        names = {"name": links["name"].tolist()} if "name" in links else {}
        details = replace(network.details, roles={"name": "name"}, link_columns=names)
        network = replace(network, details=details)
        change = links[f"change_{name}"].to_numpy()
        every = links[[f"change_{own}" for own in others]].to_numpy().ravel()
        return maps.signed(network, change, f"Change against {base}", label, axes, every)
    pairs, label = differences.pairs, measures.label("toll", "gain for each trip")
    if pairs["gain"][pairs["result"] == name].isna().any():
        raise InputError(" ".join(differences.notes))
    by = "origin" if kind == "zones" else "class" if "class" in pairs else "everyone"
    # All results share one scale.
    sums = (
        pairs.assign(everyone=0).groupby(["result", by], sort=False)[["gain", "trips_before"]].sum()
    )
    every = (sums["gain"] / sums["trips_before"].where(sums["trips_before"] > 0)).fillna(0)
    totals, each, every = sums.loc[name], every[name].to_numpy(), every.to_numpy()
    trips = totals["trips_before"].to_numpy()
    if kind == "classes":
        return charts.gains(
            list(totals.index) if by == "class" else ["all trips"], each, label, every, axes
        )
    network = differences.base.network
    place = {zone: z for z, zone in enumerate(network.zones.ids)}
    return maps.zones(
        network, np.array([place[z] for z in totals.index]), each, trips, label, every, axes
    )


def _on_links(answer: Answer, at_sites: Floats) -> Floats:
    """Values by site: an area's on its links, a turn's on its approach, a journey's at its exit."""
    s = answer.supernetwork
    count = len(s.network.link_ids)
    found, dearest = at_sites[:count].copy(), np.zeros(count)
    for position in count + np.flatnonzero(at_sites[count:]):
        site = s.index.sites[position]
        if isinstance(site, Journey):
            road = np.array([s.network.position(a) for a in s.travellers.toll_road])
            last = road[s.network.head[road] == s.network.node_ids.index(site.exit)]
            dearest[last] = np.maximum(dearest[last], at_sites[position])
        elif not isinstance(site, Departure):
            links = [site.from_link] if isinstance(site, Turn) else s.travellers.areas[str(site)]
            found[[s.network.position(a) for a in links]] += at_sites[position]
    return found + dearest


def tolls_on_links(answer: Answer) -> Floats:
    tolls = [
        table(answer)["toll"]
        for table in (tables.links, tables.turns, tables.journeys, tables.areas)
    ]
    return _on_links(answer, np.concatenate(tolls))


def goal_links(answer: Answer, goals: Flags) -> Flags:
    """The links whose flows count in any of these goals."""
    s = answer.supernetwork
    on_loads = goals @ answer.goals.functions.jacobian(None)[:, s.index.roads]
    at_sites = s.index.by_period(totals(s.index.place_of, on_loads))[answer.periods].sum(axis=0)
    return _on_links(answer, at_sites) > 0
