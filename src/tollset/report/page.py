"""The report: one HTML file that needs nothing else, whose tables sort and lead to the map."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from itertools import chain
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.differences import Differences
from tollset.analysis.measures import Measures
from tollset.analysis.travel import skimmed_zones
from tollset.network.arrays import Floats, Ints
from tollset.report.maps import drawn, lanes, united
from tollset.report.showing import goal_links, tolls_on_links

# So many rows are shown. The page holds those that come first in any order, so a sort is over all.
MOST_ROWS = 200
# The columns that name a place on the map, with the word that finds it there.
PLACES = {"link": "link", "from_link": "link", "origin": "zone", "destination": "zone"}
HEADINGS = {
    "booths": "tolled sites",
    "max_toll": "highest toll",
    "total_time": "travel time",
    "trips_before": "trips before",
    "tolls_before": "tolls paid before",
    "change": "change in flow",
    "surplus_change": "travellers' gain",
    "consumer_surplus_change": "travellers' gain",
    "welfare_change": "gain with revenue",
    "revenue_change": "revenue",
    "time_gain": "travellers' time",
    "payment_gain": "travellers' payments",
    "emission_gain": "emissions",
    "emission_change": "more emitted",
    "net": "net gain",
}
ASSETS = Path(__file__).with_name("assets")
# The map's points are whole numbers up to this, which keeps the file small.
GRID = 100_000
# A map needs no more digits of a flow, a cost or a toll.
DIGITS = 5


def sortable(title: str, table: Any, measures: Measures) -> str:
    """Its first rows, in the order that they have."""
    table, meaning = table.reset_index(drop=True), table.attrs.get("cost", "without tolls")
    kept = np.arange(len(table)) < MOST_ROWS
    ranks = {name: _ranks(table[name]) for name in table}
    for rank in ranks.values() if len(table) > MOST_ROWS else ():
        kept |= ((rank < MOST_ROWS) | (rank > rank.max() - MOST_ROWS)) & (rank >= 0)
    head, columns = "", []
    for name in table:
        values, is_number = table[name], table[name].dtype.kind == "f"
        heading = HEADINGS.get(name, name.replace("_", " ")) + f", {meaning}" * name.startswith(
            "cost"
        )
        first = "descending" if is_number else "ascending"
        head += (
            f'<th class="{"number" * is_number}" data-first="{first}" scope="col">'
            f'<span role="button" tabindex="0">{escape(measures.label(name, heading))}</span></th>'
        )
        texts = (
            measures.cells(name, values[kept].to_numpy())
            if is_number
            else list(map(_text, values[kept]))
        )
        columns.append(
            [
                _cell(text, rank, PLACES.get(name), is_number)
                for text, rank in zip(texts, ranks[name][kept].tolist(), strict=True)
            ]
        )
    rows = enumerate(zip(*columns, strict=True))
    body = "".join(f"<tr{' hidden' * (k >= MOST_ROWS)}>{''.join(row)}" for k, row in rows)
    cut = f" (the first {MOST_ROWS} of {len(table):,})" if len(table) > MOST_ROWS else ""
    return (
        f'<section class="listing"><h3>{escape(title)}{cut}</h3><div class="scroll">'
        f'<table class="sortable"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
        "</div></section>"
    )


def _ranks(values: Any) -> Ints:
    """Each row's place in rising order, or -1 for a blank. Ids of mixed types sort as text."""
    known = values.dropna()
    if known.dtype.kind == "O" and len(set(map(type, known))) > 1:
        known = known.astype(str)
    found = np.full(len(values), -1)
    found[known.sort_values(kind="stable").index] = np.arange(len(known))
    return found


def _text(value: Any) -> str:
    return ("yes" if value else "no") if isinstance(value, bool | np.bool_) else str(value)


def _cell(text: str, rank: int, place: str | None, is_number: bool) -> str:
    if rank < 0:
        return "<td>"
    text = escape(text)
    if place:
        text = f'<a href="#plan" data-place="{place}">{text}</a>'
    return f"<td{' class=number' * is_number} data-rank={rank}>{text}"


def page(
    title: str, opening: Sequence[str], body: str, sections: Mapping[str, str], data: Any = None
) -> str:
    """`body` follows the opening sentences, and `sections` hold markup by its heading."""
    body += "".join(f"<h2>{escape(heading)}</h2>{own}" for heading, own in sections.items() if own)
    return Template(_asset("report.html")).substitute(
        title=escape(title),
        headline=escape(opening[0]),
        opening="".join(f"<p>{escape(sentence)}</p>" for sentence in opening[1:]),
        body=body,
        style=_asset("report.css"),
        script=_asset("tables.js") + (_asset("map.js") + _asset("controls.js") if data else ""),
        # Nothing in a name can then close the script element.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )


def page_with_map(
    differences: Differences,
    title: str | None,
    opening: Sequence[str],
    body: str,
    sections: Mapping[str, str],
) -> str:
    title = f"Tolls for {Path(differences.base.network.name).name}" if title is None else title
    return page(title, opening, body + _asset("map.html"), sections, _map(differences))


def _asset(name: str) -> str:
    return (ASSETS / name).read_text("utf-8")


def _map(differences: Differences) -> dict[str, Any]:
    """The lines of all links, and each answer's figures on them; null where it lacks the link."""
    network = united([answer.network for answer in differences.answers.values()])
    (nodes, lines), links, base = drawn(network), differences.links, differences.base
    corner, size = lines.points.min(axis=0), np.ptp(lines.points, axis=0).max() or 1

    def on_grid(points: Floats) -> list[Any]:
        return list((GRID * (points - corner) / size).round().astype(int).tolist())

    zones, node = base.network.zones, {name: n for n, name in enumerate(network.node_ids)}
    used = skimmed_zones(base).tolist()
    centres = nodes[[node[base.network.node_ids[zones.node[zones.start[z]]]] for z in used]]
    keys = list(zip(network.link_ids, *network.ends(), strict=True))
    place, cases = {key: a for a, key in enumerate(keys)}, []
    for name, answer in differences.answers.items():
        own, table = answer.network, tables.links(answer)
        at = np.array([place[key] for key in zip(own.link_ids, *own.ends(), strict=True)])
        capacity = np.where(table["capacity"] > 0, table["capacity"], np.nan)
        figures = {"flow": table["flow"], "cost": table["cost"], "toll": tolls_on_links(answer)}
        figures["ratio"] = (table["flow"] + table.get("preload", 0)) / capacity
        case = {key: _rounded(values, at, len(keys)) for key, values in figures.items()}
        in_goals = goal_links(answer, np.ones(len(answer.goals), bool))
        # A goal on most of the network marks no place.
        marked = at[in_goals].tolist() if 2 * in_goals.sum() <= len(at) else []
        cases.append({"name": name, "goals": marked, **case})
    measures = Measures.of(differences.base.supernetwork)
    return {
        "points": list(chain(*on_grid(lines.points))),
        "zones": [[str(zones.ids[z]), *at] for z, at in zip(used, on_grid(centres), strict=True)],
        "start": lines.start.tolist(),
        "lane": lanes(network).astype(int).tolist(),
        "link": [list(map(str, key)) for key in keys],
        "money": measures.has_money,
        "day": bool(base.supernetwork.parts) and base.period is None,
        "street": links["name"].fillna("").tolist() if "name" in links else [],
        "units": {name: measures.unit(name) for name in ("flow", "change", "cost", "toll")},
        "cases": cases,
    }


def _rounded(values: Any, at: Any, count: int) -> list[float | None]:
    placed = np.full(count, np.nan)
    placed[at] = values
    return [float(f"{v:.{DIGITS}g}") if v == v else None for v in placed.tolist()]
