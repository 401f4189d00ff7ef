"""The report: one HTML file that needs nothing else."""

import json
from collections.abc import Mapping
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.differences import Differences
from tollset.analysis.measures import Measures
from tollset.report.layout import drawn, lanes, united
from tollset.report.showing import goal_links, tolls_on_links

ASSETS = Path(__file__).with_name("assets")
# The map's points are whole numbers up to this, which keeps the file small.
GRID = 100_000
# A map needs no more digits of a flow, a cost or a toll.
DIGITS = 5


def page(differences: Differences, opening: list[str], sections: Mapping[str, str]) -> str:
    """`sections` holds the markup under each named slot."""
    texts = {name: (ASSETS / f"report.{name}").read_text("utf-8") for name in ("html", "css", "js")}
    data = json.dumps(_map(differences), separators=(",", ":"))
    return Template(texts["html"]).substitute(
        title=escape(differences.base.network.name),
        headline=escape(opening[0]),
        opening="".join(f"<p>{escape(sentence)}</p>" for sentence in opening[1:]),
        style=texts["css"],
        script=texts["js"],
        # Nothing in a name can then close the script element.
        data=data.replace("<", "\\u003c"),
        **sections,
    )


def _map(differences: Differences) -> dict[str, Any]:
    """The lines of all links, and each answer's figures on them; null where it lacks the link."""
    network = united([answer.network for answer in differences.answers.values()])
    lines, links = drawn(network)[1], differences.links
    points = (lines.points - lines.points.min(axis=0)) / (np.ptp(lines.points, axis=0).max() or 1)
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
        "points": (GRID * points).round().astype(int).ravel().tolist(),
        "start": lines.start.tolist(),
        "lane": lanes(network).astype(int).tolist(),
        "name": [f"Link {a}: {i} → {j}" for a, i, j in keys],
        "street": links["name"].tolist() if "name" in links else [],
        "units": {name: measures.unit(name) for name in ("flow", "change", "cost", "toll")},
        "cases": cases,
    }


def _rounded(values: Any, at: Any, count: int) -> list[float | None]:
    placed = np.full(count, np.nan)
    placed[at] = values
    return [float(f"{v:.{DIGITS}g}") if v == v else None for v in placed.tolist()]
