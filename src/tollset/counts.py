"""A result held against traffic counts."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from tollset import markup
from tollset.analysis import counts as statistics
from tollset.analysis.tables import frame
from tollset.errors import listing, printable
from tollset.network.counts import Counts
from tollset.results.wording import aligned
from tollset.solvers.certify.answer import Answer
from tollset.typed import typed

if TYPE_CHECKING:
    from pandas import DataFrame


@typed
class AgainstCounts:
    """What `Result.against_counts` returns. GEH is always that of hourly flows."""

    def __init__(
        self,
        answer: Answer,
        counts: Counts,
        screenlines: Mapping[str, Iterable[Any]],
        flow: Any = None,
    ) -> None:
        self._network, self._counts = answer.network, counts
        self._columns = statistics.count_columns(answer, counts, flow)
        self._lines, notes = statistics.screenline_columns(
            answer.network, counts, self._columns, screenlines
        )
        lost = [f"{where}: {fault}" for where, _, fault in counts.unmatched]
        self._notes = (
            [f"These counts are left out: {listing(lost, 3)}."] * bool(lost) + notes + counts.notes
        )
        if answer.summary.status == "not_converged":
            self._notes.insert(0, "The result is unfinished, so its flows are no equilibrium's.")

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        title = f"Against {len(self._counts.matched):,} counts"
        return printable("\n".join([title, *aligned(facts(self)), *notes]))

    def _repr_html_(self) -> str:
        return markup.summary_table(
            f"Against {len(self._counts.matched):,} counts", facts(self), self.notes
        )

    @cached_property
    def links(self) -> "DataFrame":
        """A row for each `count`, with the model's `flow`, their `difference` and the `geh`."""
        return frame(self._columns, "link")

    @cached_property
    def screenlines(self) -> "DataFrame":
        """The same for the sum over the counted `links` of each screenline, by name."""
        return frame(self._lines, "screenline")

    @cached_property
    def bands(self) -> "DataFrame":
        """The share with a GEH below 5, and the percent RMSE, by the hourly count."""
        return frame(statistics.bands(self._columns), "band")

    @cached_property
    def unmatched(self) -> "DataFrame":
        """The counts that are left out: `where` each was given, its `count` and the `reason`."""
        names = "where", "count", "reason"
        return frame(
            {name: [row[k] for row in self._counts.unmatched] for k, name in enumerate(names)}
        )

    @property
    def summary(self) -> dict[str, float]:
        """`counts`, `unmatched`, `geh_below_5` (a share), `rmse_percent`, `slope`, `r_squared`."""
        return statistics.statistics(self._columns) | {"unmatched": len(self._counts.unmatched)}

    @property
    def notes(self) -> list[str]:
        """What was left out, and why."""
        return list(self._notes)

    def plot(self, kind: str = "scatter", axes: Any = None) -> Any:
        """A matplotlib figure.

        Args:
            kind: "scatter" for flows against counts, or "map" for the GEH on each counted link.
            axes: matplotlib axes to draw into.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({})
        >>> result.against_counts({1: 5, 2: 2}).plot().savefig("counts.png")
        """
        from tollset.report.showing import plot_counts

        return plot_counts(self._network, self._counts, self._columns, kind, axes)


def facts(own: AgainstCounts) -> dict[str, str]:
    summary = own.summary
    found = {
        "GEH below 5": f"{summary['geh_below_5']:.0%}",
        "RMSE": f"{summary['rmse_percent']:.1f}% of the mean count",
        "Slope and R²": f"{summary['slope']:.3f} and {summary['r_squared']:.3f}",
    }
    for _, line in own.screenlines.iterrows():
        labels = map(line.get, ("screenline", "period", "class"))
        name = " ".join(str(label) for label in labels if isinstance(label, str | int))
        found[f"Screenline {name}"] = (
            f"{line['flow']:,.0f} against {line['count']:,.0f}, GEH {line['geh']:.1f}"
        )
    return found
