"""What the parts of a scenario share while a study is built from it."""

from collections.abc import Hashable
from dataclasses import dataclass

from tollset.io.link_values import read_link_table
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table
from tollset.network.network import Network
from tollset.scenarios.file import ScenarioFile
from tollset.scenarios.schema import Scenario


@dataclass(frozen=True)
class Context:
    scenario: Scenario
    file: ScenarioFile
    network: Network
    reading: Reading

    def table(self, name: str) -> tuple[list[Hashable], Table]:
        return read_link_table(self.file.file(name), self.network, self.reading)

    def values(self, name: str, field: str, signed: bool = False) -> dict[Hashable, float]:
        links, table = self.table(name)
        return dict(zip(links, table.numbers(field, signed=signed).tolist(), strict=True))
