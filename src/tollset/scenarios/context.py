"""What the parts of a scenario share while a study is built from it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from tollset.io.detect import read_by_period, read_demand
from tollset.io.link_values import read_link_table
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table
from tollset.network.network import Network
from tollset.scenarios.file import ScenarioFile
from tollset.scenarios.schema import Scenario

SHARED_WITH_NETWORK = {"columns", "encoding", "decimal", "lookup", "ignore", "drop_unknown_zones"}


@dataclass(frozen=True)
class Context:
    scenario: Scenario
    file: ScenarioFile
    network: Network
    reading: Reading

    def demand(self, name: str, matrix: str | None, period: str | None = None) -> Any:
        """A period's trips; or without one, those of each period if the file has them apart."""
        stated = self.scenario.network.arguments(Reading)
        options = {key: stated[key] for key in SHARED_WITH_NETWORK & stated.keys()} | {
            "matrix": matrix
        }
        path = self.file.file(name)
        if period is None:
            return read_by_period(path, self.network, self.reading.log, **options)
        return read_demand(path, self.network, self.reading.log, period=period, **options)

    def table(self, name: str) -> tuple[list[Hashable], Table]:
        return read_link_table(self.file.file(name), self.network, self.reading)

    def values(self, name: str, field: str, signed: bool = False) -> dict[Hashable, float]:
        links, table = self.table(name)
        return dict(zip(links, table.numbers(field, signed=signed).tolist(), strict=True))
