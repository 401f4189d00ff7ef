"""What a report says. That of one result is a comparison with its base.

A council reads it from the top, so the terms of the method wait for the last section.
"""

import re
from base64 import b64encode
from collections.abc import Callable
from html import escape
from itertools import chain
from typing import Any

import numpy as np

from tollset import markup
from tollset.analysis import tables
from tollset.analysis.accounts import COSTS, Accounts
from tollset.analysis.differences import Differences
from tollset.analysis.measures import Measures
from tollset.analysis.tables import frame
from tollset.analysis.who_pays import WhoPays as WhoPays
from tollset.errors import SolverError
from tollset.network.supernetwork.cases import FACTORS
from tollset.report import charts
from tollset.report.charts import png
from tollset.report.page import page, page_with_map, sortable
from tollset.report.showing import against_base, plot, plot_difference
from tollset.results import story, wording
from tollset.results.goals import in_order, units_of, values_before
from tollset.solvers.certify.answer import Answer
from tollset.solvers.verification import Verification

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
            parts.append(
                _image(
                    plot_difference(differences, name, kind, None), f"Gains and losses by {kind}"
                )
            )
    return markup.notes([GAIN]) + "".join(parts) if parts else ""


def _named_first(links: Any) -> Any:
    return links[sorted(links, key=lambda column: column != "name")]


def _goals(answer: Answer, before: Answer, measures: Measures) -> str:
    if not len(goals := frame(tables.goals(answer))):
        return ""
    goals = goals.assign(
        before=values_before(answer, before), after=goals["value"], unit=units_of(answer)
    )
    columns = [
        "goal",
        *["case"] * ("case" in goals),
        "sense",
        "limit",
        "before",
        "after",
        "unit",
        "met",
    ]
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
    parts.append(
        sortable(
            "By origin and destination, from the greatest loss", pairs.sort_values("gain"), measures
        )
    )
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
