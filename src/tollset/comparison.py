"""Results side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tollset import markup
from tollset.analysis.gains import Differences
from tollset.errors import InputError, printable
from tollset.io.output.writers import write_file
from tollset.result import Result, StrPath, answer_of
from tollset.results.story import side_by_side, verdict
from tollset.typed import typed

if TYPE_CHECKING:
    from pandas import DataFrame


@typed
class Comparison:
    """What `compare` returns. Changes and gains are against the first result."""

    def __init__(self, differences: Differences) -> None:
        self._differences = differences

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        table = side_by_side(self._differences).to_string()
        return printable("\n".join([*verdict(self._differences), table, *notes]))

    def _repr_html_(self) -> str:
        said = markup.notes(verdict(self._differences))
        return said + markup.plain_table(side_by_side(self._differences)) + markup.notes(self.notes)

    @property
    def table(self) -> "DataFrame":
        """A row for each result: its status, trips, cost, time, distance, revenue and goals.

        `surplus_change` is what travellers gain, and `welfare_change` adds the change in tolls.
        """
        return self._differences.table

    @property
    def links(self) -> "DataFrame":
        """For each link and result NAME: `flow_NAME`, `change_NAME`, `cost_NAME`, `toll_NAME`."""
        return self._differences.links

    @property
    def goals(self) -> "DataFrame":
        """A row for each result and goal: its value, its limit and whether it is met."""
        return self._differences.goals

    @property
    def pairs(self) -> "DataFrame":
        """For each later result, class and OD pair: trips, the cost with tolls, and the `gain`."""
        return self._differences.pairs

    @property
    def notes(self) -> list[str]:
        """Why any gains are unknown or approximate."""
        return self._differences.notes

    def plot(self, name: str | None = None, kind: str = "change", axes: Any = None) -> Any:
        """A matplotlib figure of one result against the first.

        Args:
            name: the result; by default the last.
            kind: "change" for a map of the change in flow, or "classes" or "zones" for the gains.
            axes: matplotlib axes to draw into.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> found = tollset.compare({"now": study.evaluate({}), "toll": study.evaluate({4: 20})})
        >>> found.plot().savefig("change.png")
        """
        from tollset.report.showing import plot_difference

        return plot_difference(self._differences, name, kind, axes)

    def report(self, path: StrPath, title: str | None = None) -> None:
        """Write the comparison as one self-contained HTML file.

        Args:
            path: the file to write.
            title: its title; by default from the network's name.

        >>> study = tollset.Study(tollset.example("braess"))
        >>> found = tollset.compare({"now": study.evaluate({}), "toll": study.evaluate({4: 20})})
        >>> found.report("comparison.html")
        """
        from tollset.report.page import comparison_report

        text = comparison_report(self._differences, title)
        write_file(Path(path), lambda file: file.write(text.encode()))


@typed
def compare(results: Mapping[Any, Result]) -> Comparison:
    """Set results side by side, also for edited networks. Links are matched by id and nodes.

    A pair's gain is its change in consumer surplus. With d its trips, π the cost of one and v its
    value of time, that is v d (π_base - π) for a fixed demand, and the area under the demand curve
    for an elastic one.

    Args:
        results: two results or more, by name. The first is the base.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> found = tollset.compare({"now": study.evaluate({}), "toll": study.evaluate({4: 20})})
    >>> found.table.welfare_change.round().tolist()
    [0.0, 54.0]
    """
    if len({str(name) for name, _ in results.items()}) < max(len(results), 2):
        raise InputError('compare takes two results or more by name, as in {"today": a, "new": b}')
    return Comparison(Differences({str(name): answer_of(r) for name, r in results.items()}))
