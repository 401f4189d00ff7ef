"""Save an answer as a folder, and load it again. docs/formats.md describes the files."""

import json
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from tollset.analysis import tables
from tollset.io.formats.sources import read_table
from tollset.io.output import archive
from tollset.io.output.archive import nested, under
from tollset.io.output.writers import (
    STATE,
    SUMMARY,
    Columns,
    csv_writer,
    earlier_files,
    json_writer,
    plain,
    require_writable,
    write_files,
)
from tollset.network.arrays import Floats, different
from tollset.network.network import Network
from tollset.network.sums import Sums
from tollset.network.supernetwork.cases import Case
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.results.wording import summary_text
from tollset.solvers.certify import sites
from tollset.solvers.certify.answer import Answer, Cases, Summary
from tollset.solvers.problem.costs import Anchor, TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import Accuracy
from tollset.tables.options import Reading
from tollset.tables.table import as_text
from tollset.tables.text import read_bytes
from tollset.typed import Amount, require

VECTORS = "flow", "toll", "goal_flow", "multipliers", "queue_multipliers", "adjustment"
GOAL_VECTORS = "lower", "upper", "weight", "scale", "targets"
CALIBRATED = "offsets", "least_theta"
SPENT = "total_time", "total_distance", "vehicle_hours"
# Beside the tolls, these columns mean the same in every format.
PUBLISHED = "flow", "value", "limit", "trips", "seconds"
PACKAGES = "tollset", "pyomo", "highspy", "numba", "numpy", "scipy"


def full_summary(answer: Answer) -> dict[str, Any]:
    given, units = answer.given, answer.supernetwork.travellers.units
    demands = given.demands
    account = {
        key: sum(getattr(d.account, key) for d in demands) for key in asdict(demands[0].account)
    }
    legs = replace(given.legs, layer=given.index.first_alike[given.legs.layer])
    pairs = len(different(legs.keys(len(given.network.zones.ids))))
    loaded = {"loaded": float(given.pairs.trips.sum()), "pairs": pairs}
    return {
        "format_version": archive.FORMAT_VERSION,
        **answer.summary.to_dict(),
        **{name: value for name, value in answer.totals.items() if name in SPENT},
        "units": units and vars(units),
        "demand": loaded | account,
        "account": answer.network.account.to_dict(),
    }


def _tables(answer: Answer) -> dict[str, Columns]:
    own = tables.links, tables.goals, tables.contributions, tables.history
    columns: dict[str, Columns] = {table.__name__: table(answer) for table in own}
    for kind in tables.turns, tables.journeys, tables.areas:
        if getattr(answer.supernetwork.index, kind.__name__):
            columns[kind.__name__] = kind(answer)
    for parts in tables.periods, tables.cases:
        if len(next(iter((table := parts(answer)).values()))):
            columns[parts.__name__] = table
    if answer.supernetwork.routes is not None and answer.cases is None:
        listed = tables.routes(answer)
        columns["routes"] = listed | {
            "links": [" ".join(map(str, links)) for links in listed["links"]]
        }
    return columns


def save(
    answer: Answer, folder: Path, more_tables: Mapping[str, Columns], more: Mapping[str, Any]
) -> None:
    """The summary goes first and the state last, so `stale_files` notices a kill between them."""
    columns = _tables(answer) | dict(more_tables)
    files = {f"{name}.csv": csv_writer(table) for name, table in columns.items()}
    files[STATE] = archive.archive_writer(*_parts(answer))
    names, versions = [*files, SUMMARY], {package: version(package) for package in PACKAGES}
    summary = full_summary(answer) | dict(more) | {"versions": versions, "files": names}
    require_writable(folder, names)
    write_files(folder, {SUMMARY: json_writer(summary)} | files, earlier_files(folder) - {*names})


def _parts(answer: Answer, base: Network | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """A case's answer leaves out the details that it shares with the `base` of all cases."""
    costs, anchor = answer.costs, answer.costs.anchor
    document, arrays = _cost_parts(costs, answer.queues, base)
    document |= {
        "anchor": anchor.mark,
        "schedule": answer.schedule,
        "goals": answer.goals.names,
        "accuracy": asdict(answer.accuracy),
        "summary": answer.summary.to_dict(),
        "history": answer.history,
    }
    arrays |= {name: getattr(answer, name) for name in VECTORS}
    arrays |= nested("routes", archive.route_arrays(answer.state.routes))
    arrays |= _constraint_arrays("goal", answer.goals)
    arrays |= {name: own for name in CALIBRATED if (own := getattr(anchor, name)) is not None}
    if curves := anchor.curves:
        arrays |= {
            "reference_cost": curves.reference_cost,
            "reference_travel_cost": curves.travel_cost,
        }
    if anchor.base:
        is_same = anchor.base.supernetwork is costs.supernetwork
        document["base"], own = _cost_parts(anchor.base, anchor.queues, base, is_same)
        arrays |= nested("base", own)
    if answer.period is not None:
        document["period"] = answer.period
    if answer.cases is not None:
        document["cases"], own = _case_parts(answer.cases)
        arrays |= nested("cases", own)
    return document, arrays


def _cost_parts(
    costs: TravelCosts, queues: SideConstraints | None, base: Network | None, is_known: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """With their supernetwork, unless that `is_known`."""
    travel, own = (None, {}) if is_known else archive.supernetwork_parts(costs.supernetwork, base)
    arrays = nested("travel", own) | nested("cost_functions", costs.expressions.to_arrays())
    arrays |= {"edited_costs": costs.edited, "actions": costs.actions, "queueing": costs.queueing}
    arrays |= _constraint_arrays("queue", queues) if queues else {}
    return {"travel": travel, "queues": queues.names if queues else None}, arrays


def _costs(
    document: Mapping[str, Any], arrays: Mapping[str, Any], base: Network | None, known: Any = None
) -> tuple[TravelCosts, SideConstraints | None]:
    travel, queues = document["travel"], document.get("queues")
    costs = TravelCosts(
        archive.supernetwork_from(travel, under("travel", arrays), base) if travel else known,
        arrays["edited_costs"].astype(int, casting="same_kind"),
        Functions.from_arrays(under("cost_functions", arrays)),
        arrays["actions"],
        arrays["queueing"],
    )
    return costs, None if queues is None else _constraints("queue", queues, arrays)


def _anchor(
    costs: TravelCosts, document: Mapping[str, Any], arrays: Mapping[str, Any], base: Network | None
) -> Anchor:
    s, found = costs.supernetwork, {name: arrays.get(name) for name in CALIBRATED}
    if s.fixed_demand:
        reference = arrays["reference_cost"]
        found["curves"] = s.demand_curves(reference, arrays.get("reference_travel_cost", reference))
    if "base" in document:
        found["base"], found["queues"] = _costs(document["base"], under("base", arrays), base, s)
    # Before format 4 each result was its own base, and did not say if its reference was given.
    if "anchor" not in document:
        return Anchor(costs.mark + str(crc32(arrays["reference_cost"]) or ""), **found)
    return Anchor(require("anchor", document["anchor"], str), **found)


def _constraint_arrays(kind: str, rows: SideConstraints) -> dict[str, Any]:
    vectors = {name: getattr(rows, name) for name in GOAL_VECTORS}
    return nested(f"{kind}s", vectors) | nested(f"{kind}_functions", rows.functions.to_arrays())


def _constraints(kind: str, names: list[str], arrays: Mapping[str, Any]) -> SideConstraints:
    functions = Functions.from_arrays(under(f"{kind}_functions", arrays))
    return SideConstraints(
        require("goals", names, list[str]), functions, **under(f"{kind}s", arrays)
    )


def load(folder: Path) -> Answer:
    with archive.opened_archive(folder / STATE) as (document, arrays):
        answer = _answer(document, arrays)
        # What cannot be shown is damaged, and this is the place to say so.
        _tables(answer), full_summary(answer), summary_text(answer)
        return answer


def _answer(
    document: Mapping[str, Any], arrays: Mapping[str, Any], base: Network | None = None
) -> Answer:
    costs, queues = _costs(document, arrays, base)
    supernetwork, loads = costs.supernetwork, len(costs.supernetwork.index)
    archive.require_shapes([arrays["flow"], arrays["goal_flow"]], loads)
    archive.require_shapes([arrays["toll"]], len(supernetwork.toll_points))
    by_goal = [arrays[name] for name in VECTORS[3:]] + list(under("goals", arrays).values())
    archive.require_shapes(by_goal, len(document["goals"]))
    period, cases = document.get("period"), document.get("cases")
    costs = replace(costs, anchor=_anchor(costs, document, arrays, base))
    routes = archive.routes_from(supernetwork.graph, under("routes", arrays))
    return Answer(
        state=Equilibrium(costs, arrays["toll"], routes, arrays["flow"]),
        goals=_constraints("goal", document["goals"], arrays),
        queues=queues,
        accuracy=archive.built(Accuracy, document["accuracy"]),
        summary=Summary.from_dict(document["summary"]),
        history=document["history"],
        schedule=require("schedule", document["schedule"], Amount),
        period=None if period is None else range(len(supernetwork.parts))[period],
        cases=cases and _cases(cases, under("cases", arrays), arrays["toll"]),
        **{name: arrays[name] for name in VECTORS[2:]},
    )


def _case_parts(cases: Cases) -> tuple[dict[str, Any], dict[str, Any]]:
    base, arrays = archive.supernetwork_parts(cases.base)
    elastic, stated, kept = cases.base.travellers.elastic, [], []
    arrays = nested("base", arrays) | nested("sites", cases.sites.figures)
    arrays |= nested("weights", cases.sites.weights)
    for k, case in enumerate(cases.cases):
        document, own = archive.case_parts(case)
        stated.append(document)
        arrays |= nested(f"case{k}", own)
    for k, answer in cases.kept.items():
        document, own = _parts(replace(answer, history=[]), cases.base.network)
        kept.append([k, document])
        arrays |= nested(f"answer{k}", own)
    if elastic and elastic.reference_cost is not None:
        arrays["reference_cost"] = cases.base.by_pair(elastic.reference_cost, "reference cost")
    summaries = [summary.to_dict() for summary in cases.summaries]
    document = {"base": base, "cases": stated, "summaries": summaries, "totals": cases.totals}
    return document | {"kept": kept}, arrays | {"binding": cases.binding, "values": cases.values}


def _cases(document: Mapping[str, Any], arrays: Mapping[str, Any], toll: Floats) -> Cases:
    base = archive.supernetwork_from(document["base"], under("base", arrays))
    if (elastic := base.travellers.elastic) and "reference_cost" in arrays:
        given = dict(zip(base.pair_names(), arrays["reference_cost"].tolist(), strict=True))
        travellers = replace(base.travellers, elastic=replace(elastic, reference_cost=given))
        base = replace(base, travellers=travellers)
    groups = defaultdict[str, dict[str, Any]](dict)
    for name, array in arrays.items():
        group, _, rest = name.partition(".")
        groups[group][rest] = array
    cases = [
        archive.case_from(Case, own, groups[f"case{k}"], base.network)
        for k, own in enumerate(document["cases"])
    ]
    summaries = list(map(Summary.from_dict, document["summaries"]))
    if not len(cases) == len(summaries) == len(document["totals"]):
        raise ValueError("its cases differ in number")
    archive.require_shapes([arrays["values"]], len(arrays["binding"]))
    kept = {k: _answer(own, groups[f"answer{k}"], base.network) for k, own in document["kept"]}
    if old := groups["at_sites"]:
        found = _sites_of_format_3(base, toll, old)
    else:
        labels = Sums(sites.site_labels(base), {"": sites.on_rows(base, 0.0)})
        found = Sums(labels.aggregate(*labels.labels).labels, groups["sites"], groups["weights"])
    by_goal = arrays["binding"], arrays["values"]
    return Cases(base, cases, summaries, document["totals"], found, *by_goal, kept)


def _sites_of_format_3(s: Supernetwork, toll: Floats, old: Mapping[str, Floats]) -> Sums:
    """It had the expectations by load, but the revenue by toll and the capacities by link."""
    index, revenue = s.index, np.zeros(s.index.by_layer.shape)
    revenue[[layers[0] for layers in index.payers]] = old["revenue"][index.by_group]
    found = sites.traffic(s, toll, old["flow"], old["goal_flow"], old["cost"], old["queue_delay"])
    by_place = {k: index.vector(index.links, old[k])[index.totals] for k in ("capacity", "preload")}
    rows = {k: sites.on_rows(s, own) for k, own in (by_place | {"revenue": revenue}).items()}
    return found.having(**rows).aggregate(*found.labels)


def stale_files(answer: Answer, folder: Path) -> list[str]:
    """The files that others will have read, and that no longer hold this answer's figures."""
    files = {folder / f"{name}.csv": columns for name, columns in _tables(answer).items()}
    stale = [
        f.name for f, columns in files.items() if f.exists() and not _holds(f, columns, answer)
    ]
    with suppress(ValueError, LookupError, TypeError):
        # No two solves take the same time, to the last digit.
        if (
            json.loads(read_bytes(folder / SUMMARY))["solve_seconds"]
            != answer.summary.solve_seconds
        ):
            stale.append(SUMMARY)
    return stale


def _holds(path: Path, columns: Columns, answer: Answer) -> bool:
    """Whether a table has these rows, in any order. Each is known by its first cell."""
    labels = plain(next(iter(columns.values())))
    if not labels:
        return len(read_bytes(path).strip().splitlines()) == 1
    table = read_table(path, Reading(), "rows", lambda row: next(iter(columns)) in row)
    # With tolls by class, `toll` is only a mean, which format 2 took in another way.
    tolls = "toll_" if answer.supernetwork.index.toll_groups else "toll"
    shared = columns.keys() & table.header
    names = [name for name in shared if name in PUBLISHED or name.startswith(tolls)]
    theirs = [table.numbers_at(table.header.index(name), np.nan, signed=True) for name in names]
    ours = [np.array(plain(columns[name]), float) for name in names]
    found = np.array([cell.lstrip("'").strip() for cell in table.cells(0)])
    expected = np.array([as_text(label).lstrip("'") for label in labels])
    return len(found) == len(expected) and all(
        np.allclose(a[np.lexsort((a, found))], b[np.lexsort((b, expected))], 1e-8, 1e-9, True)
        for a, b in zip(theirs, ours, strict=True)
    )
