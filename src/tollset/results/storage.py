"""Save an answer as a folder, and load it again. docs/formats.md describes the files."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from tollset.io import archive
from tollset.io.archive import nested, under
from tollset.io.folder import SUMMARY, recover, write_folder
from tollset.io.link_values import read_link_table
from tollset.io.options import Reading
from tollset.io.writers import Columns, csv_writer, json_writer
from tollset.results import tables
from tollset.solvers.answer import Answer
from tollset.solvers.costs import LinkCosts
from tollset.solvers.functions import Functions
from tollset.solvers.multipliers import Accuracy
from tollset.solvers.side_constraints import SideConstraints

VECTORS = "flow", "toll", "goal_flow", "multipliers", "queue_multipliers", "adjustment"
GOAL_VECTORS = "lower", "upper", "weight", "scale", "targets"
PACKAGES = "tollset", "pyomo", "highspy", "numba", "numpy", "scipy"


def full_summary(answer: Answer) -> dict[str, Any]:
    demand = answer.costs.network.demand
    return {
        "format_version": archive.FORMAT_VERSION,
        **answer.summary,
        "demand": {
            "loaded": float(demand.volume.sum()),
            "pairs": len(demand),
            **asdict(demand.account),
        },
    }


def save(
    answer: Answer, folder: Path, more_tables: Mapping[str, Columns], more: Mapping[str, Any]
) -> None:
    own = tables.links, tables.goals, tables.contributions, tables.history
    columns = {table.__name__: table(answer) for table in own} | dict(more_tables)
    files = {f"{name}.csv": csv_writer(table) for name, table in columns.items()}
    files["state.npz"] = archive.archive_writer(*_parts(answer))
    versions = {package: version(package) for package in PACKAGES}
    summary = full_summary(answer) | dict(more) | {"versions": versions, "files": [*files, SUMMARY]}
    write_folder(folder, files | {SUMMARY: json_writer(summary)})


def _parts(answer: Answer) -> tuple[dict[str, Any], dict[str, Any]]:
    network, arrays = archive.network_parts(answer.costs.network)
    document = {
        "network": network,
        "goals": answer.goals.names,
        "accuracy": asdict(answer.accuracy),
        "summary": answer.summary,
        "history": answer.history,
    }
    return document, {
        **{name: getattr(answer, name) for name in VECTORS},
        **nested("network", arrays),
        **nested("routes", archive.route_arrays(answer.routes)),
        **nested("goals", {name: getattr(answer.goals, name) for name in GOAL_VECTORS}),
        **nested("goal_functions", answer.goals.functions.to_arrays()),
        **nested("cost_functions", answer.costs.expressions.to_arrays()),
        "edited_costs": answer.costs.edited,
    }


def load(folder: Path) -> Answer:
    recover(folder)
    with archive.opened_archive(folder / "state.npz") as (document, arrays):
        network = archive.network_from(document["network"], under("network", arrays))
        own_costs = Functions.from_arrays(under("cost_functions", arrays))
        functions = Functions.from_arrays(under("goal_functions", arrays))
        return Answer(
            costs=LinkCosts(network, arrays["edited_costs"], own_costs),
            goals=SideConstraints(document["goals"], functions, **under("goals", arrays)),
            accuracy=Accuracy(**document["accuracy"]),
            routes=archive.routes_from(network.graph, under("routes", arrays)),
            summary=document["summary"],
            history=document["history"],
            **{name: arrays[name] for name in VECTORS},
        )


def published(answer: Answer, folder: Path) -> dict[str, Any]:
    """The flows and tolls as links.csv now states them, which is what others will have read."""
    network = answer.costs.network
    links, table = read_link_table(folder / "links.csv", network, Reading())
    rows, found = [network.position(link) for link in links], {}
    for name in "flow", "toll":
        found[name] = np.zeros(len(answer.flow))
        found[name][rows] = table.numbers(name, signed=True)
    return found
