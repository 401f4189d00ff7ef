"""What the parts of a scenario share: its files, and the links and nodes that it selects."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from tollset.errors import InputError, listing, suggestion
from tollset.io.formats.gis import read_polygons
from tollset.io.link_values import read_link_table
from tollset.io.trips import read_demands
from tollset.labels import Key, Labels
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.turns import Journey, Turn
from tollset.scenarios.file import ScenarioFile
from tollset.scenarios.schema import Scenario, Section
from tollset.tables.labelled import plain_block
from tollset.tables.options import Reading
from tollset.tables.table import Table

SHARED_WITH_NETWORK = {"columns", "encoding", "decimal", "lookup", "ignore", "drop_unknown_zones"}
S = TypeVar("S", bound=Section)
Keys = tuple[str | int, ...]
OF_NODES = "cordon", "cordons", "nodes"


@dataclass(frozen=True)
class Context:
    scenario: Scenario
    file: ScenarioFile
    network: Network
    reading: Reading

    def demand(self, files: Any, matrix: str | None, within: Key) -> dict[Key, Demand]:
        """From a file, a folder, or a table of those by period or class."""
        stated = self.scenario.network.arguments(Reading)
        options = {key: stated[key] for key in SHARED_WITH_NETWORK & stated.keys()}
        # The network may have had to ignore the very column that this class or case is to take.
        own = Labels(classes=list(filter(None, [within.user_class, within.case])))
        options["ignore"] = [n for n in options.get("ignore", ()) if not any(own.split(n)[1])]
        paths = (
            {k: self.file.file(own) for k, own in files.items()}
            if isinstance(files, dict)
            else self.file.file(files)
        )
        return read_demands(paths, self.network, self.reading.log, within, matrix=matrix, **options)

    def table(self, name: str, field: str, wanted: Key) -> tuple[list[Hashable], Table]:
        return read_link_table(self.file.file(name), self.network, self.reading, field, wanted)

    def values(self, name: str, field: str, period: str | None = None) -> dict[Hashable, float]:
        links, table = self.table(name, field, Key(period))
        if period is None and field in self.reading.log.by_period:
            raise InputError(f"{table.source}: these values cannot differ by period")
        if (block := plain_block(table, field)).unit and field != "cost":
            raise InputError(
                f"{table.source}: {table.header[block.column]} cannot have a unit here"
            )
        return dict(zip(links, block.numbers(signed=field == "toll").tolist(), strict=True))


def with_selections(section: S, network: Network, file: ScenarioFile, keys: Keys = ()) -> S:
    """The section with ids in place of each selection."""

    def expanded(value: Any, keys: Keys) -> Any:
        if isinstance(value, Section):
            return with_selections(value, network, file, keys)
        if not isinstance(value, list):
            return value
        found = []
        for number, item in enumerate(value):
            if isinstance(item, dict):
                with file.blaming(*keys):
                    select = _nodes if set(keys) & set(OF_NODES) else _links
                    found += [
                        chosen for chosen in select(item, network, file) if chosen not in found
                    ]
            else:
                found.append(expanded(item, (*keys, number)))
        return found

    given = {key: expanded(getattr(section, key), (*keys, key)) for key in section.model_fields_set}
    return section.model_copy(update=given)


def _nodes(selection: Mapping[str, Any], network: Network, file: ScenarioFile) -> list[Hashable]:
    if list(selection) != ["within"] or not isinstance(name := selection["within"], str):
        raise InputError('nodes are a list of ids, or the name of a file such as "centre.geojson"')
    try:
        nodes = network.nodes_within(read_polygons(file.file(name), network.crs))
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from error
    if not nodes:
        raise InputError(f"{name}: no node lies within the polygon")
    return nodes


def _links(selection: Mapping[str, Any], network: Network, file: ScenarioFile) -> list[Hashable]:
    """The links that have one of the given values in every named column."""
    if list(selection) == ["turn"] and "turn" not in network.details.link_columns:
        if not isinstance(ends := selection["turn"], list) or len(ends) != 2:
            raise InputError("a turn is written { turn = [from_link, to_link] }")
        return [Turn(*map(network.link, ends))]
    if list(selection) == ["journey"] and "journey" not in network.details.link_columns:
        ends = selection["journey"]
        if (
            not isinstance(ends, list)
            or len(ends) != 2
            or not all(isinstance(n, int | str) for n in ends)
        ):
            raise InputError("a journey is written { journey = [entry, exit] }")
        return [Journey(*ends)]
    table, chosen = network.links, np.full(len(network.link_ids), bool(selection))
    columns = {name.casefold(): name for name in table}
    for key, wanted in selection.items():
        if key == "within" and key not in columns:
            inside = _nodes({key: wanted}, network, file)
            chosen &= (table["from"].isin(inside) & table["to"].isin(inside)).to_numpy()
            continue
        if key not in columns:
            raise InputError(f"the links have no column '{key}': {suggestion(key, columns)}")
        cells = [_text(cell) for cell in table[columns[key]]]
        values = [_text(value) for value in (wanted if isinstance(wanted, list) else [wanted])]
        for value in sorted(set(values) - set(cells)):
            hint = suggestion(value, dict.fromkeys(cells))
            raise InputError(f"no link has '{value}' in its column {columns[key]}: {hint}")
        chosen &= np.isin(cells, values)
    if not chosen.any():
        raise InputError(f"no link fits all of {listing(selection) or 'an empty table'}")
    return [network.link_ids[a] for a in np.flatnonzero(chosen)]


def _text(value: Any) -> str:
    """So that 1, 1.0 and "1" are the same."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
