"""The statistics by which a model's flows are held against counts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tollset.analysis.tables import Columns
from tollset.errors import InputError, listing
from tollset.network.arrays import Floats, inner
from tollset.network.counts import Counts
from tollset.network.network import Network
from tollset.solvers.cases import each_case
from tollset.solvers.certify.answer import Answer
from tollset.solvers.counts.fit import modelled

GOOD_GEH = 5
# The limits of the volume bands, in vehicles an hour.
BANDS = 0, 100, 250, 500, 1000, 2000, 4000, np.inf


def geh(count: Floats, flow: Floats, hours: Floats) -> Floats:
    """√(2 (flow - count)² / (flow + count)), of hourly figures."""
    return np.asarray(
        abs(flow - count) / np.sqrt(np.maximum(hours * (flow + count) / 2, np.finfo(float).tiny))
    )


def count_columns(answer: Answer, counts: Counts, flow: Any = None) -> Columns:
    """With the answer's flows, unless others are given."""
    s = answer.cases.base if answer.cases else answer.supernetwork
    own = counts.matched
    network = answer.network
    if flow is None:
        flow = sum(p * modelled(counts, case.state, case.accuracy) for p, case in each_case(answer))
    firsts, lasts = (
        [network.position(getattr(c.sites[0], end, c.sites[0])) for c in own]
        for end in ("from_link", "to_link")
    )
    tails, heads = network.ends()
    columns: Columns = {
        "link": [c.label for c in own],
        "from": [tails[a] for a in firsts],
        "to": [heads[a] for a in lasts],
    }
    if names := network.details.texts("name"):
        columns["name"] = [names[a] for a in firsts]
    for column, name in ("period", "period"), ("class", "user_class"):
        if any(labels := [getattr(c, name) for c in own]):
            columns[column] = labels
    return columns | _compared(counts.values, np.asarray(flow), counts.hours(s))


def _compared(count: Floats, flow: Floats, hours: Floats) -> Columns:
    return {
        "hours": hours,
        "count": count,
        "flow": flow,
        "difference": flow - count,
        "geh": geh(count, flow, hours),
    }


def statistics(columns: Columns, rows: Any = slice(None)) -> dict[str, float]:
    """The slope is that of flow on count through the origin, and R² their squared correlation."""
    count = columns["count"][rows]
    flow = columns["flow"][rows]
    good = columns["geh"][rows] < GOOD_GEH
    x, y = count - count.mean(), flow - flow.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "counts": len(count),
            "geh_below_5": float(good.mean()),
            "rmse_percent": float(100 * np.sqrt(((flow - count) ** 2).mean()) / count.mean()),
            "slope": float(np.divide(inner(count, flow), inner(count, count))),
            "r_squared": float(np.divide(inner(x, y) ** 2, inner(x, x) * inner(y, y))),
        }


def bands(columns: Columns) -> Columns:
    band = np.digitize(columns["count"] / columns["hours"], BANDS) - 1
    rows = {k: statistics(columns, band == k) for k in np.unique(band).tolist()}
    names = [
        f"{BANDS[k]:,} to {BANDS[k + 1]:,}" if BANDS[k + 1] < np.inf else f"{BANDS[k]:,} or more"
        for k in rows
    ]
    return {"band": names} | {
        name: [row[name] for row in rows.values()]
        for name in ("counts", "geh_below_5", "rmse_percent")
    }


def screenline_columns(
    network: Network, counts: Counts, columns: Columns, lines: Mapping[str, Iterable[Any]]
) -> tuple[Columns, list[str]]:
    """A row for each line, period and class with counts. A link counted twice has their mean."""
    found, notes = dict[tuple[Any, ...], dict[Any, list[int]]](), []
    for name, links in lines.items():
        if isinstance(links, str) or not isinstance(links, Iterable):
            raise InputError(f"the screenline {name} needs a list of links")
        crossed, covered = set(map(network.link, links)), set[Any]()
        # A count of both directions gives way to those of each.
        for row, one in sorted(enumerate(counts.matched), key=lambda own: len(own[1].sites)):
            if crossed.issuperset(one.sites):
                own = found.setdefault((name, one.period, one.user_class), {})
                sites = frozenset(one.sites)
                if sites in own or all(map(sites.isdisjoint, own)):
                    own.setdefault(sites, []).append(row)
                    covered |= sites
        if lacking := [a for a in network.link_ids if a in crossed - covered]:
            notes.append(
                f"The screenline {name} leaves out link {listing(lacking)}, for want of a count."
            )
    labels = {
        key: [own[k] for own in found] for k, key in enumerate(("screenline", "period", "class"))
    }

    def summed(name: str, join: Any) -> Floats:
        means = ([columns[name][rows].mean() for rows in own.values()] for own in found.values())
        return np.array(list(map(join, means)), float)

    count, flow, hours = summed("count", sum), summed("flow", sum), summed("hours", max)
    labels = {key: own for key, own in labels.items() if key == "screenline" or any(own)}
    return labels | {"links": [sum(map(len, own)) for own in found.values()]} | _compared(
        count, flow, hours
    ), notes
