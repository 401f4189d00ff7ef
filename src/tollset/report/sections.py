"""What a report says. That of one result is a comparison with its base."""

from base64 import b64encode
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np

from tollset import markup
from tollset.analysis import tables
from tollset.analysis.differences import Differences
from tollset.analysis.measures import Measures
from tollset.analysis.tables import frame
from tollset.analysis.who_pays import WhoPays
from tollset.errors import SolverError
from tollset.report.canvas import png
from tollset.report.page import page
from tollset.report.showing import against_base, plot, plot_difference
from tollset.results import wording
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.verification import Verification


def result_report(
    answer: Answer, before: Answer, verification: Verification, who_pays: Callable[[], WhoPays]
) -> str:
    differences, measures = against_base(answer, before), Measures.of(answer.supernetwork)
    check = markup.summary_table(str(verification), wording.facts(answer))
    sections = {
        "figures": markup.plain_table(wording.side_by_side(differences))
        + _parts(answer, before, measures),
        "gains": _pictures(differences) + _payers(answer, who_pays, measures),
        "tables": _sites(answer, differences.base, measures),
        "notes": _notes(list(map(str, answer.summary.notes)), [answer]),
        "check": check,
    }
    return page(differences, wording.story(answer, differences.base), sections)


def comparison_report(differences: Differences) -> str:
    (base, *others), measures = differences.answers, Measures.of(differences.base.supernetwork)
    links, listed = differences.links, ""
    if len(differences.goals):
        listed = markup.sortable_table("Goals", differences.goals, measures.label)
    order = np.argsort(-links[[f"change_{name}" for name in others]].abs().max(axis=1).to_numpy())
    links = _named_first(links.iloc[order].drop(columns=[f"cost_{n}" for n in (base, *others)]))
    notes = [str(note) for answer in differences.answers.values() for note in answer.summary.notes]
    sections = {
        "figures": markup.plain_table(wording.side_by_side(differences)),
        "gains": _pictures(differences),
        "tables": listed + markup.sortable_table("Links, by change", links, measures.label),
        "notes": _notes([*differences.notes, *notes], list(differences.answers.values())),
        "check": "".join(
            markup.summary_table(f"{name}: {wording.headline(answer)}", wording.facts(answer))
            for name, answer in differences.answers.items()
        ),
    }
    return page(differences, [f"Compared with {base}: {', '.join(others)}"], sections)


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
            found += markup.sortable_table(title, rows, measures.label)
    return found


def _pictures(differences: Differences) -> str:
    parts = []
    for name, answer in differences.others:
        gains = differences.pairs["gain"][differences.pairs["result"] == name]
        if answer.summary.status == "not_converged" or gains.isna().any() or not gains.any():
            continue
        parts.append(f"<h3>{escape(name)}</h3>" * (len(differences.others) > 1))
        for kind in ["classes"] * bool(answer.supernetwork.travellers.classes) + ["zones"]:
            figure = plot_difference(differences, name, kind, None)
            parts.append(_image(figure, f"Gains and losses by {kind}"))
    explained = (
        "A gain is the fall in what a trip costs, tolls included, before any use of the revenue."
    )
    return markup.notes([explained]) + "".join(parts) if parts else ""


def _named_first(links: Any) -> Any:
    return links[sorted(links, key=lambda column: column != "name")]


def _sites(answer: Answer, before: Answer, measures: Measures) -> str:
    """Goals, areas, turns and links, each with the most telling rows first."""
    parts = []
    if len(goals := frame(tables.goals(answer))):
        goals.insert(1, "value_before", tables.goals(before)["value"])
        goals = goals.sort_values(["met", "tight"], ascending=[True, False])
        goals = goals.drop(columns=["weight"] + ["adjustment"] * (not answer.adjustment.any()))
        parts.append(markup.sortable_table("Goals", goals, measures.label))
    for table in tables.areas, tables.journeys, tables.turns, tables.links:
        if len(sites := frame(table(answer))):
            change = sites["flow"] - table(before)["flow"]
            sites.insert(sites.columns.get_loc("flow") + 1, "change", change)
            sites = sites.iloc[np.lexsort((-abs(change), -abs(sites["toll"])))]
            index = answer.supernetwork.index
            same = [
                f"toll_{name}"
                for name, own in index.labels.items()
                if not index.toll_groups and index.layers[own[0]].pays in (0, 1)
            ]
            sites = sites.drop(columns=["goal_flow", "queue_delay", *same], errors="ignore")
            title = f"{table.__name__.capitalize()}, by toll"
            parts.append(markup.sortable_table(title, _named_first(sites), measures.label))
    return "".join(parts)


def _payers(answer: Answer, who_pays: Callable[[], WhoPays], measures: Measures) -> str:
    if answer.summary.status == "not_converged":
        return markup.summary_table("An unfinished solve does not show who pays.", {})
    try:
        found = who_pays()
    except SolverError as error:
        return markup.summary_table(f"Who pays is not known: {error}.", {})
    pairs, parts = found.pairs, [markup.notes([repr(found)])]
    for by in [name for name in ("period", "class", "origin") if name in pairs]:
        totals = pairs.groupby(by, sort=False, as_index=False)[
            ["trips", "tolls_paid", "gain"]
        ].sum()
        totals = totals.sort_values("tolls_paid", ascending=False)
        parts.append(markup.sortable_table(f"By {by}", totals, measures.label))
    if len(found.quantiles):
        parts.append(markup.sortable_table("By value of time", found.quantiles, measures.label))
    title = "By OD pair, from the greatest loss"
    return "".join(
        [*parts, markup.sortable_table(title, pairs.sort_values("gain"), measures.label)]
    )


def _notes(notes: list[str], answers: list[Answer]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys(notes))
    accounts = dict.fromkeys(str(answer.network.account) for answer in answers)
    read = "".join(f"<pre>{escape(account)}</pre>" for account in accounts)
    listed = f"<ul>{items}</ul>" if items else "<p>There are no notes.</p>"
    return f"{listed}<details><summary>How the network was read</summary>{read}</details>"
