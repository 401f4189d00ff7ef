"""Save an answer as a folder, and load it again. docs/formats.md describes the files."""

import json
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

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
from tollset.network.arrays import different
from tollset.network.network import Network
from tollset.network.supernetwork.cases import Case
from tollset.network.supernetwork.travellers import by_pair
from tollset.results.wording import summary_text
from tollset.solvers.certify.answer import Answer, AtSites, Cases
from tollset.solvers.certify.summary import Summary
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.tolerances import Accuracy
from tollset.tables.options import Reading
from tollset.tables.table import as_text
from tollset.tables.text import read_bytes
from tollset.typed import Amount, require

VECTORS = "flow", "toll", "goal_flow", "multipliers", "queue_multipliers", "adjustment"
GOAL_VECTORS = "lower", "upper", "weight", "scale", "targets"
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
    for sites in tables.turns, tables.journeys, tables.areas:
        if getattr(answer.supernetwork.index, sites.__name__):
            columns[sites.__name__] = sites(answer)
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
    network, arrays = archive.supernetwork_parts(answer.supernetwork, base)
    curves = answer.costs.curves
    document = {
        "travel": network,
        "schedule": answer.schedule,
        "goals": answer.goals.names,
        "accuracy": asdict(answer.accuracy),
        "summary": answer.summary.to_dict(),
        "queues": None if answer.queues is None else answer.queues.names,
        "history": answer.history,
    }
    more = {} if answer.costs.offsets is None else {"offsets": answer.costs.offsets}
    if answer.period is not None:
        document["period"] = answer.period
    if answer.cases is not None:
        document["cases"], own = _case_parts(answer.cases)
        more |= nested("cases", own)
    return document, {
        **more,
        **{name: getattr(answer, name) for name in VECTORS},
        **nested("travel", arrays),
        **nested("routes", archive.route_arrays(answer.routes)),
        **_constraint_arrays("goal", answer.goals),
        **({} if answer.queues is None else _constraint_arrays("queue", answer.queues)),
        **nested("cost_functions", answer.costs.expressions.to_arrays()),
        "edited_costs": answer.costs.edited,
        "actions": answer.costs.actions,
        "queueing": answer.costs.queueing,
        "reference_cost": curves.reference_cost if curves else np.zeros(0),
        "reference_travel_cost": curves.travel_cost if curves else np.zeros(0),
    }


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
    supernetwork = archive.supernetwork_from(document["travel"], under("travel", arrays), base)
    curves = None
    if supernetwork.fixed_demand:
        reference = arrays["reference_cost"]
        curves = supernetwork.demand_curves(
            reference, arrays.get("reference_travel_cost", reference)
        )
    own_costs = Functions.from_arrays(under("cost_functions", arrays))
    queues, loads = document.get("queues"), len(supernetwork.index)
    archive.require_shapes([arrays["flow"], arrays["goal_flow"]], loads)
    archive.require_shapes([arrays["toll"]], len(supernetwork.toll_points))
    by_goal = [arrays[name] for name in VECTORS[3:]] + list(under("goals", arrays).values())
    archive.require_shapes(by_goal, len(document["goals"]))
    return Answer(
        costs=TravelCosts(
            supernetwork,
            arrays["edited_costs"].astype(int, casting="same_kind"),
            own_costs,
            curves,
            arrays["actions"],
            arrays["queueing"],
            arrays.get("offsets"),
        ),
        goals=_constraints("goal", document["goals"], arrays),
        queues=None if queues is None else _constraints("queue", queues, arrays),
        accuracy=archive.built(Accuracy, document["accuracy"]),
        routes=archive.routes_from(supernetwork.graph, under("routes", arrays)),
        summary=Summary.from_dict(document["summary"]),
        history=document["history"],
        schedule=require("schedule", document["schedule"], Amount),
        period=None
        if "period" not in document
        else range(len(supernetwork.parts))[document["period"]],
        cases=_cases(document["cases"], under("cases", arrays)) if "cases" in document else None,
        **{name: arrays[name] for name in VECTORS},
    )


def _case_parts(cases: Cases) -> tuple[dict[str, Any], dict[str, Any]]:
    base, arrays = archive.supernetwork_parts(cases.base)
    elastic, stated, kept = cases.base.travellers.elastic, [], []
    arrays = nested("base", arrays) | nested("at_sites", vars(cases.at_sites))
    for k, case in enumerate(cases.cases):
        document, own = archive.case_parts(case)
        stated.append(document)
        arrays |= nested(f"case{k}", own)
    for k, answer in cases.kept.items():
        document, own = _parts(replace(answer, history=[]), cases.base.network)
        kept.append([k, document])
        arrays |= nested(f"answer{k}", own)
    if elastic and elastic.reference_cost is not None:
        arrays["reference_cost"] = np.array(
            by_pair(elastic.reference_cost, cases.base.pair_names(), "cost")
        )
    summaries = [summary.to_dict() for summary in cases.summaries]
    document = {"base": base, "cases": stated, "summaries": summaries, "totals": cases.totals}
    return document | {"kept": kept}, arrays | {"binding": cases.binding, "values": cases.values}


def _cases(document: Mapping[str, Any], arrays: Mapping[str, Any]) -> Cases:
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
    at_sites, by_goal = AtSites(**under("at_sites", arrays)), (arrays["binding"], arrays["values"])
    return Cases(base, cases, summaries, document["totals"], at_sites, *by_goal, kept)


def stale_files(answer: Answer, folder: Path) -> list[str]:
    """The files that others will have read, and that no longer hold this answer's figures."""
    stale = [
        f"{name}.csv"
        for name, columns in _tables(answer).items()
        if (folder / f"{name}.csv").exists() and not _holds(folder / f"{name}.csv", columns, answer)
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
