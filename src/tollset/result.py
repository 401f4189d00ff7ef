"""The result of a solve."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tollset import markup
from tollset.analysis import tables, trips, who_pays
from tollset.analysis.tables import frame
from tollset.analysis.trips import SelectLink
from tollset.analysis.who_pays import WhoPays as WhoPays
from tollset.counts import AgainstCounts
from tollset.errors import InputError, SolverError, listing, printable, suggestion
from tollset.io.counts import read_counts
from tollset.io.formats.graphs import to_graph
from tollset.io.output.writers import geojson_writer, geopackage_writer, omx_writer, write_file
from tollset.network.network import Network
from tollset.results import storage, wording
from tollset.solvers.cases import base_of, case_of, each_case, expected
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime import to_the_end
from tollset.solvers.verification import Verification, of_all_cases, verify
from tollset.tables.options import Reading
from tollset.typed import typed

if TYPE_CHECKING:
    from pandas import DataFrame

StrPath = str | PathLike[str]


@dataclass(frozen=True, eq=False)
class TollRanges:
    """Each link's least and greatest toll over P ∩ T, from `Study.toll_ranges`.

    Attributes:
        unique: whether one vector of tolls alone is permitted and achieves f*.
        regular: the condition of 5.2.2, tested at every link's extreme tolls in T. False is
            certain, and True could miss a corner of T that is extreme for no link.
    """

    _columns: Mapping[str, Any]
    unique: bool
    regular: bool

    @cached_property
    def links(self) -> "DataFrame":
        """The `least` and `greatest` toll, by link id."""
        return frame(self._columns, "link")

    def __repr__(self) -> str:
        return (
            f"The tolls are {'unique' if self.unique else 'not unique'}, and the regularity "
            f"condition {'holds' if self.regular else 'does not hold'}."
        )


@typed
class Result:
    """What a solve returns. It is a snapshot: later edits and solves do not change it.

    >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
    >>> result.links.flow.round(2).tolist()
    [3.5, 2.5, 2.5, 1.0, 3.5]
    """

    def __init__(self, answer: Answer, study: object = None) -> None:
        self._answer, self._study = answer, study

    def __repr__(self) -> str:
        return printable(wording.summary_text(self._answer))

    def _repr_html_(self) -> str:
        answer = self._answer
        opening = " ".join([wording.headline(answer), *wording.causes(answer)])
        return markup.summary_table(opening, wording.facts(answer), map(str, answer.summary.notes))

    @property
    def status(self) -> str:
        """solved, goals_adjusted, tolls_insufficient or not_converged."""
        return str(self._answer.summary.status)

    @property
    def summary(self) -> dict[str, Any]:
        """The figures of summary.json."""
        return deepcopy(storage.full_summary(self._answer))

    @property
    def network(self) -> Network:
        """The network that was solved."""
        return self._answer.network

    @cached_property
    def links(self) -> "DataFrame":
        """Flow, cost and toll by link id."""
        return frame(tables.links(self._answer), "link", self._answer)

    @cached_property
    def turns(self) -> "DataFrame":
        """Flow, penalty (as `cost`), toll and revenue of each listed turn that is not banned."""
        return frame(tables.turns(self._answer), of=self._answer)

    @cached_property
    def areas(self) -> "DataFrame":
        """The flow that uses each area, with its toll and revenue, by name."""
        return frame(tables.areas(self._answer), "area", self._answer)

    @cached_property
    def journeys(self) -> "DataFrame":
        """The length, flow, toll and revenue of each journey on the toll road, by its `Journey`."""
        table = frame(tables.journeys(self._answer), of=self._answer)
        return table.set_axis(list(self._answer.supernetwork.index.journeys))

    @cached_property
    def periods(self) -> "DataFrame":
        """The hours, trips, cost, time, distance and revenue of each period, by name."""
        return frame(tables.periods(self._answer), "period", self._answer)

    @cached_property
    def period(self) -> "Mapping[str, Result]":
        """A result for each period, by name. Its status, goals and check are those of the day."""
        answer = self._answer
        return _Parts("period", tables.periods(answer)["period"], answer.in_period)

    @cached_property
    def cases(self) -> "DataFrame":
        """Each case's probability, factors, status and totals, and whether a goal binds in it."""
        return frame(tables.cases(self._answer), "case", self._answer)

    @cached_property
    def case(self) -> "Mapping[str, Result]":
        """A result for each case, by name. Of many cases, each is solved again when it is taken."""
        answer = self._answer
        return _Parts("case", answer.cases.names if answer.cases else [], partial(case_of, answer))

    @cached_property
    def goals(self) -> "DataFrame":
        """Value, limit, multiplier and adjustment by goal."""
        return frame(tables.goals(self._answer), "goal")

    @cached_property
    def contributions(self) -> "DataFrame":
        """Each toll, split into its goals' parts by (4.1)."""
        return frame(tables.contributions(self._answer), of=self._answer)

    @cached_property
    def routes(self) -> "DataFrame":
        """The routes in use. Under Wardrop's principle their flows are one solution among many."""
        if self._answer.cases:
            raise InputError("each case has its own routes: use result.case[name].routes")
        return frame(tables.routes(self._answer), of=self._answer)

    @cached_property
    def history(self) -> "DataFrame":
        """The gap, violation and bounds after each round of each stage."""
        return frame(tables.history(self._answer))

    def verify(self) -> Verification:
        """Solve the plain equilibrium under these tolls from scratch, and compare.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> bool(result.verify())
        True
        """
        with to_the_end() as monitor:
            found = [verify(own, monitor) for _, own in each_case(self._answer)]
        return of_all_cases(found, self._answer.cases.names) if self._answer.cases else found[0]

    @to_the_end()
    def who_pays(self) -> WhoPays:
        """Flow and revenue at each toll point, and each OD pair's gain or loss (6.5.1).

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> result.who_pays().pairs.tolls_paid.round(2).tolist()
        [6.5]
        """
        if not self._answer.is_finished:
            raise SolverError("the result is unfinished, so it does not show who gains or pays")
        return who_pays.who_pays(
            self._answer, base_of if self._answer.cases else lambda _: self._base
        )

    @to_the_end()
    def against_counts(
        self,
        counts: Any,
        screenlines: Mapping[str, Iterable[Any]] | None = None,
        *,
        columns: Mapping[str, str] = {},
        ignore: Any = (),
    ) -> AgainstCounts:
        """Hold the flows against traffic counts: GEH, the percent RMSE, slope and R².

        Args:
            counts: a mapping, a table, a file, or the name of a column of the links. Each is of the
                vehicles on a link or a turn, perhaps in one period or class. A blank is no count.
            screenlines: by name, links whose counts are also compared as a sum.
            columns: the heading of each field that has an unusual one, such as the `count`.
            ignore: the headings of columns to leave unread.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({})
        >>> result.against_counts({1: 5, 2: 2}).links.geh.round(2).tolist()
        [0.47, 0.0]
        """
        s, period = self._answer.supernetwork, self._answer.view.get("period")
        found = read_counts(counts, s, Reading(columns=columns, ignore=ignore), period)
        return AgainstCounts(self._answer, found, screenlines or {})

    @to_the_end()
    def skims(self, all_pairs: bool = False) -> "DataFrame":
        """The mean `time`, `distance`, `toll` and `cost` of a trip, by class and OD pair.

        The cost includes the toll. Means are over the route flows of greatest entropy.

        Args:
            all_pairs: whether to add the pairs of zones without trips, on their cheapest routes.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({})
        >>> result.skims().cost.round().tolist()
        [92.0]
        """
        found = expected(self._answer, partial(trips.skims, all_pairs=all_pairs))
        return tables.with_cost(frame(found.columns(), of=self._answer), "with tolls")

    def to_omx(self, path: StrPath) -> None:
        """Write the skims and trips of all pairs of zones as OMX matrices, by class and period.

        Args:
            path: the file to write. It needs the extra `omx`.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> result.to_omx("skims.omx")
        """
        table = {name: column.to_numpy() for name, column in self.skims(all_pairs=True).items()}
        write_file(Path(path), omx_writer(*trips.matrices(self._answer, table)))

    @to_the_end()
    def select_link(self, links: Iterable[Any]) -> SelectLink:
        """The trips that use any of these links: their `pairs`, and their flows on all `links`.

        Args:
            links: ids or (from, to) pairs.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({})
        >>> result.select_link([4]).links.flow.round().tolist()
        [2.0, 0.0, 0.0, 2.0, 2.0]
        """
        if self._answer.cases:
            raise InputError("each case has its own routes: use result.case[name].select_link")
        return trips.select_link(self._answer, links, who_pays.split_note(self._answer))

    @cached_property
    def _base(self) -> Answer:
        return base_of(self._answer)

    def save(self, folder: StrPath, ranges: TollRanges | None = None) -> None:
        """Write the tables and the summary, and what `tollset.load` needs.

        Args:
            folder: where to write. Earlier results in it are replaced, and other files stay.
            ranges: toll ranges to write too.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> result.save("results")
        """
        if ranges is None:
            return storage.save(self._answer, Path(folder), {}, {})
        found = {"unique_tolls": ranges.unique, "regular": ranges.regular}
        storage.save(self._answer, Path(folder), {"ranges": ranges._columns}, found)

    @to_the_end()
    def plot(self, kind: str = "tolls", ranges: TollRanges | None = None, axes: Any = None) -> Any:
        """A matplotlib figure.

        Args:
            kind: a map of "tolls", "flows", "goals" or the "change" in flow against the base; the
                gains of "classes" or "zones"; tolls and traffic through the "periods"; the revenue
                over the "cases"; the solve's "convergence"; or toll "ranges".
            ranges: from `Study.toll_ranges`, for the kind "ranges".
            axes: matplotlib axes to draw into; a pair for "periods" and "convergence".

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> result.plot("change").savefig("change.png")
        """
        from tollset.report.showing import plot

        return plot(
            self._answer, lambda: self._base, kind, ranges._columns if ranges else None, axes
        )

    @to_the_end()
    def report(self, path: StrPath, title: str | None = None) -> None:
        """Write one self-contained HTML file for a planner.

        Args:
            path: the file to write.
            title: its title; by default from the network's name.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> result.report("report.html")
        """
        from tollset.report.page import result_report

        text = result_report(self._answer, self._base, self.verify(), self.who_pays, title)
        write_file(Path(path), lambda file: file.write(text.encode()))

    def to_geojson(self, path: StrPath) -> None:
        """Write the links as lines, in WGS84 if the network's coordinate system is known.

        Args:
            path: the file to write.

        >>> tollset.Study(tollset.example("town")).evaluate({}).to_geojson("links.geojson")
        """
        write_file(Path(path), geojson_writer(self.network, tables.links(self._answer)))

    def to_geopackage(self, path: StrPath) -> None:
        """Write the links as the layer `links`, in the network's own coordinate system.

        Args:
            path: the file to write. It needs the extra `gis`.

        >>> tollset.Study(tollset.example("town")).evaluate({}).to_geopackage("links.gpkg")
        """
        write_file(Path(path), geopackage_writer(self.network, tables.links(self._answer)))

    def to_networkx(self) -> Any:
        """A MultiDiGraph whose edges carry the columns of `links`.

        >>> result = tollset.Study(tollset.example("braess")).evaluate({4: 6.5})
        >>> result.to_networkx().number_of_edges()
        5
        """
        return to_graph(self.network, tables.links(self._answer))


class _Parts(Mapping[str, Result]):
    """The results of the periods or the cases, made as they are taken."""

    def __init__(self, kind: str, names: list[str], answer: Callable[[int], Answer]) -> None:
        self._kind, self._answer = kind, answer
        self._number = {name: number for number, name in enumerate(names)}

    def __getitem__(self, name: str) -> Result:
        if name not in self:
            hint = suggestion(str(name), self) if len(self) else "this result has none"
            raise NoSuchPart(f"there is no {self._kind} '{name}': {hint}")
        return Result(self._answer(self._number[name]))

    def __contains__(self, name: object) -> bool:
        return name in self._number

    def __iter__(self) -> Iterator[str]:
        return iter(self._number)

    def __len__(self) -> int:
        return len(self._number)

    def __repr__(self) -> str:
        return printable(f"A result for each {self._kind}: {listing(self) or 'none'}")


class NoSuchPart(InputError, KeyError):
    __str__ = Exception.__str__


def answer_of(result: Result) -> Answer:
    return result._answer


def first_stage_of(result: Result, study: object) -> SideConstrainedEquilibrium | None:
    """None for a leader's result, a loaded one, and one without this study's mark."""
    return result._answer.first_stage if result._study is study else None


def load_result(folder: Path) -> Result:
    return Result(storage.load(folder))


def verify_folder(folder: Path) -> Verification:
    result = load_result(folder)
    verdict, stale = result.verify(), storage.stale_files(result._answer, folder)
    faults = (f"{name} no longer matches the solution" for name in stale)
    return replace(verdict, faults=(*verdict.faults, *faults))
