"""The report: one HTML file that needs nothing else. That of a result compares it with its base.

A council reads it from the top, so the terms of the method wait for the last section.
"""

import json
import re
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from html import escape
from itertools import chain
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from tollset import markup
from tollset.analysis import tables
from tollset.analysis.gains import COSTS, Accounts, Differences
from tollset.analysis.tables import Measures, frame
from tollset.analysis.trips import skimmed_zones
from tollset.analysis.who_pays import WhoPays as WhoPays
from tollset.errors import SolverError
from tollset.network.arrays import Floats, Ints
from tollset.network.supernetwork.cases import FACTORS
from tollset.report import charts
from tollset.report.charts import png
from tollset.report.maps import drawn, lanes, united
from tollset.report.showing import against_base, goal_links, plot, plot_difference, tolls_on_links
from tollset.results import story, wording
from tollset.results.wording import in_order, units_of, values_before
from tollset.solvers.certify.answer import Answer
from tollset.solvers.verification import Verification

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
        shown = values[kept]
        texts = measures.cells(name, shown.to_numpy()) if is_number else list(map(_text, shown))
        ranked = zip(texts, ranks[name][kept].tolist(), strict=True)
        columns.append([_cell(text, rank, PLACES.get(name), is_number) for text, rank in ranked])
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


WHO, SITES, DATA, METHOD = "Who gains and who pays", "Goals and links", "The data", "For modellers"
GAIN = "A gain is the fall in what a trip costs, tolls included, before any use of the revenue."

SITE_KEYS = "link", "from", "to", "from_link", "to_link", "entry", "exit", "area"
PARTS = (
    "Travellers' time and payments add up to their change in consumer surplus. Time therefore "
    "includes other costs of travel, and the worth of the trips that are changed or given up. "
    "Payments and revenue, fares included, are a transfer, and cancel. The benefit-cost ratio sets "
    "the surplus, the revenue and the emissions against collection, operating and capital."
)


def result_report(
    answer: Answer,
    before: Answer,
    verification: Verification,
    who_pays: Callable[[], WhoPays],
    title: str | None,
) -> str:
    differences, measures = against_base(answer, before), Measures.of(answer.supernetwork)
    opening = story.story(answer, before)
    if not verification and answer.summary.status != "not_converged":
        opening.append(
            "A second, independent solve does not confirm this result: see the last section."
        )
    payers, caveats = _payers(answer, who_pays, measures)
    goals = frame(tables.goals(answer)).iloc[in_order(answer)]
    method = markup.summary_table(str(verification), wording.facts(answer))
    if len(goals):
        priced = goals[["goal", "multiplier", "adjustment", "weight", "tight"]]
        method += sortable("The goals' multipliers", priced, measures)
    sections = {
        WHO: _pictures(differences) + payers,
        SITES: _goals(answer, before, measures) + _sites(answer, before, measures),
        DATA: _data([answer]),
        METHOD: _method([answer], caveats) + method,
    }
    body = markup.plain_table(story.side_by_side(differences)) + _parts(answer, before, measures)
    return page_with_map(differences, title, opening, body, sections)


def comparison_report(differences: Differences, title: str | None) -> str:
    (base, *others), measures = differences.answers, Measures.of(differences.base.supernetwork)
    links, answers = differences.links, list(differences.answers.values())
    goals = differences.goals.assign(unit=list(chain(*map(units_of, answers))))
    order = np.argsort(-links[[f"change_{name}" for name in others]].abs().max(axis=1).to_numpy())
    links = _named_first(links.iloc[order].drop(columns=[f"cost_{n}" for n in (base, *others)]))
    checks = "".join(
        markup.summary_table(f"{name}: {wording.headline(answer)}", wording.facts(answer))
        for name, answer in differences.answers.items()
    )
    listed = sortable(
        "Goals", goals[["result", "goal", "sense", "limit", "value", "unit", "met"]], measures
    )
    sections = {
        WHO: _pictures(differences),
        SITES: listed * bool(len(goals)) + sortable("Links, by change", links, measures),
        DATA: _data(answers),
        METHOD: _method(answers, []) + checks,
    }
    opening = [*story.verdict(differences), *differences.notes, story.span(differences.base)]
    return page_with_map(
        differences, title, opening, markup.plain_table(story.side_by_side(differences)), sections
    )


def appraisal_report(accounts: Accounts, title: str | None) -> str:
    measures, hidden = accounts.measures, ["surplus_change"]
    hidden += [name for name in ("emission_gain", *COSTS) if not accounts.years[name].any()]
    years = _image(
        charts.years(accounts.years, story.PARTS, measures.label("net", "gain")),
        "Gains and losses by year",
    )
    sections = {
        "Year by year": years
        + sortable("Gains and losses", accounts.years.drop(columns=hidden), measures),
        "Over the cases": sortable("Present values", accounts.cases.drop(columns=hidden), measures)
        * bool(len(accounts.cases)),
        "Assumptions": markup.summary_table("", story.assumptions(accounts), accounts.notes),
        METHOD: markup.notes([PARTS]),
    }
    table = markup.plain_table(story.present_values(accounts))
    return page("Appraisal" if title is None else title, story.worth(accounts), table, sections)


def _image(figure: Any, text: str) -> str:
    return (
        f'<img alt="{escape(text)}" src="data:image/png;base64,{b64encode(png(figure)).decode()}">'
    )


def _parts(answer: Answer, before: Answer, measures: Measures) -> str:
    """The day period by period, and the spread over the cases."""
    found = ""
    for table, title in (tables.periods, "Through the day"), (tables.cases, "Over the cases"):
        if len(rows := frame(table(answer))):
            found += _image(plot(answer, lambda: before, table.__name__, None, None), title)
            same = [name for name in FACTORS if name in rows and (rows[name] == 1).all()]
            hidden = ["total_cost", "max_violation", *same] + ["total_time"] * (
                "vehicle_hours" in rows
            )
            found += sortable(title, rows.drop(columns=hidden, errors="ignore"), measures)
    return found


def _pictures(differences: Differences) -> str:
    parts = []
    for name, answer in differences.others:
        gains = differences.pairs["gain"][differences.pairs["result"] == name]
        if answer.summary.status == "not_converged" or gains.isna().any() or not gains.any():
            continue
        parts.append(f"<h3>{escape(name)}</h3>" * (len(differences.others) > 1))
        for kind in ["classes"] * bool(answer.supernetwork.travellers.classes) + ["zones"]:
            picture = plot_difference(differences, name, kind, None)
            parts.append(_image(picture, f"Gains and losses by {kind}"))
    return markup.notes([GAIN]) + "".join(parts) if parts else ""


def _named_first(links: Any) -> Any:
    return links[sorted(links, key=lambda column: column != "name")]


def _goals(answer: Answer, before: Answer, measures: Measures) -> str:
    if not len(goals := frame(tables.goals(answer))):
        return ""
    goals = goals.assign(
        before=values_before(answer, before), after=goals["value"], unit=units_of(answer)
    )
    labels = ["goal", "case"] if "case" in goals else ["goal"]
    columns = [*labels, "sense", "limit", "before", "after", "unit", "met"]
    return sortable("Goals", goals[columns].iloc[in_order(answer)], measures)


def _sites(answer: Answer, before: Answer, measures: Measures) -> str:
    """Areas, journeys, turns and links, each with the most telling rows first."""
    parts, index = [], answer.supernetwork.index
    for table in tables.areas, tables.journeys, tables.turns, tables.links:
        if len(sites := frame(table(answer))):
            keys = [name for name in sites if name in SITE_KEYS]
            # A variant may have sites that its base lacks.
            then = frame(table(before)).set_index(keys)["flow"]
            change = sites["flow"] - then.reindex(sites.set_index(keys).index).fillna(0).to_numpy()
            sites.insert(sites.columns.get_loc("flow") + 1, "change", change)
            sites = sites.iloc[np.lexsort((-abs(change), -abs(sites["toll"])))]
            hidden = ["goal_flow", "queue_delay", *(f"cost_{name}" for name in index.periods)]
            hidden += [f"toll_{name}" for name in index.labels if not index.toll_groups]
            sites = _named_first(sites.drop(columns=hidden, errors="ignore"))
            parts.append(sortable(f"{table.__name__.capitalize()}, by toll", sites, measures))
    return "".join(parts)


def _payers(
    answer: Answer, who_pays: Callable[[], WhoPays], measures: Measures
) -> tuple[str, list[str]]:
    """With what a modeller should know of them."""
    if answer.summary.status == "not_converged":
        return markup.notes(["An unfinished solve does not show who pays."]), []
    try:
        found = who_pays()
    except SolverError as error:
        return markup.notes([f"Who pays is not known: {error}."]), []
    pairs, parts = found.pairs, [markup.notes([repr(found).removesuffix(found.note)])]
    sums = [name for name in ("trips", "tolls_before", "tolls_paid", "gain") if name in pairs]
    for by in [name for name in ("period", "class", "origin") if name in pairs]:
        totals = pairs.groupby(by, sort=False, as_index=False)[sums].sum()
        parts.append(
            sortable(f"By {by}", totals.sort_values("tolls_paid", ascending=False), measures)
        )
    if len(found.quantiles):
        parts.append(sortable("By value of time", found.quantiles, measures))
    title = "By origin and destination, from the greatest loss"
    parts.append(sortable(title, pairs.sort_values("gain"), measures))
    return "".join(parts), [found.note]


def _data(answers: list[Answer]) -> str:
    return _listed(
        [str(note) for own in answers for note in own.summary.notes if note.code == "input"],
        answers,
    )


def _method(answers: list[Answer], more: list[str]) -> str:
    notes = [str(note) for own in answers for note in own.summary.notes if note.code != "input"]
    accounts = dict.fromkeys(_without_folders(str(own.network.account), answers) for own in answers)
    read = "".join(f"<pre>{escape(account)}</pre>" for account in accounts)
    read = f"<details><summary>How the network was read</summary>{read}</details>"
    return _listed([*notes, *more], answers) + read


def _listed(notes: list[str], answers: list[Answer]) -> str:
    items = "".join(
        f"<li>{escape(_without_folders(note, answers))}</li>" for note in dict.fromkeys(notes)
    )
    return f"<ul>{items}</ul>" * bool(items)


def _without_folders(text: str, answers: list[Answer]) -> str:
    """A page is sent on, and where its author keeps the files is nobody's business."""
    sources = {entry.source for own in answers for entry in own.network.account.entries}
    folders = {found[0] for source in sources if (found := re.match(r".+[\\/]", source))}
    for folder in sorted(folders, key=len, reverse=True):
        text = text.replace(folder, "")
    return re.sub(r"(?<![^\s('])(?:[A-Za-z]:|~)?[\\/](?:[^\s\\/]+[\\/])+", "", text)
