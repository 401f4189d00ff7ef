"""From results for some years to a present value."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from tollset import markup
from tollset.analysis.gains import Accounts, benefits
from tollset.analysis.tables import Measures
from tollset.analysis.trips import OtherTravellers
from tollset.errors import InputError, printable
from tollset.io.output.writers import Writer, workbook_writer, write_file, write_files
from tollset.result import Result, StrPath, answer_of
from tollset.results.story import assumptions, present_values, worth
from tollset.solvers.cases import base_of
from tollset.solvers.certify.answer import Answer
from tollset.solvers.runtime import to_the_end
from tollset.typed import Amount, Finite, Positive, typed

if TYPE_CHECKING:
    from pandas import DataFrame

# An appraisal covers so many years at most.
MOST_YEARS = 200
Year = Annotated[int, Field(ge=-9999, le=9999)]


@typed
class Appraisal:
    """What `appraise` returns. Every figure in money is a gain, so a cost is negative.

    Its tables have these columns, of which the last is the sum of the six before it:

    - `time_gain` and `payment_gain`: what travellers gain in time, and by paying less.
    - `surplus_change`: the sum of those two.
    - `revenue_change`, `collection`, `emission_gain`, `operating` and `capital`.
    - `net`.
    """

    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        return printable(
            "\n".join([*worth(self._accounts), present_values(self._accounts).to_string(), *notes])
        )

    def _repr_html_(self) -> str:
        table = markup.plain_table(present_values(self._accounts))
        return markup.notes(worth(self._accounts)) + table + markup.notes(self.notes)

    @property
    def years(self) -> "DataFrame":
        """Each year's figures, with its `discount_factor` and its `present_value`."""
        return self._accounts.years

    @property
    def classes(self) -> "DataFrame":
        """The present values of what each class gains, and a last row for everyone else."""
        return self._accounts.classes

    @property
    def cases(self) -> "DataFrame":
        """The present values in each case, with its `probability`. All others are expectations."""
        return self._accounts.cases

    @property
    def net_present_value(self) -> float:
        """In the first year that was modelled."""
        return self.summary["net_present_value"]

    @property
    def benefit_cost_ratio(self) -> float:
        """Surplus, revenue and emissions over all costs; NaN without any."""
        return self.summary["benefit_cost_ratio"]

    @property
    def summary(self) -> dict[str, float]:
        """Those two, each part's present value, and with cases percentiles of the first."""
        return dict(self._accounts.summary)

    @property
    def notes(self) -> list[str]:
        """Why any gains are approximate, and which schemes miss their goals."""
        return list(self._accounts.notes)

    def report(self, path: StrPath, title: str | None = None) -> None:
        """Write one self-contained HTML file.

        Args:
            path: the file to write.
            title: its title.

        >>> scheme = tollset.Study(tollset.example("braess")).evaluate({4: 20})
        >>> tollset.appraise({2030: scheme, 2040: scheme}, 250, 0.03).report("appraisal.html")
        """
        write_file(Path(path), _report_writer(self, title))

    def to_excel(self, path: StrPath) -> None:
        """Write a workbook with the summary, the assumptions and each table.

        Args:
            path: the file to write.

        >>> scheme = tollset.Study(tollset.example("braess")).evaluate({4: 20})
        >>> tollset.appraise({2030: scheme}, 250, 0.03).to_excel("appraisal.xlsx")
        """
        write_file(Path(path), _workbook_writer(self))


def save_appraisal(found: Appraisal, folder: Path, title: str | None) -> None:
    """The report and the workbook state one present value, so they are replaced together."""
    files = {
        "appraisal.html": _report_writer(found, title),
        "appraisal.xlsx": _workbook_writer(found),
    }
    write_files(folder, files)


def _report_writer(found: Appraisal, title: str | None) -> Writer:
    from tollset.report.page import appraisal_report

    text = appraisal_report(found._accounts, title)
    return lambda file: file.write(text.encode())


def _workbook_writer(found: Appraisal) -> Writer:
    stated = [*assumptions(found._accounts).items(), *(("Note", note) for note in found.notes)]
    sheets: dict[str, Any] = {
        "Summary": {"figure": list(found.summary), "value": list(found.summary.values())},
        "Assumptions": {"assumption": [k for k, _ in stated], "value": [v for _, v in stated]},
    }
    tables = {"Years": found.years, "Classes": found.classes, "Cases": found.cases}
    sheets |= {name: table.to_dict("list") for name, table in tables.items() if len(table)}
    return workbook_writer(sheets)


@typed
def appraise(
    years: Mapping[Year, Any],
    times_a_year: Positive | Mapping[str, Amount],
    discount: Annotated[float, Field(ge=0, lt=1)],
    collection: Annotated[float, Field(ge=0, le=1)] = 0,
    capital: Finite | Mapping[Year, Finite] = 0,
    rates: Any = None,
    emission_price: Amount | Mapping[Year, Amount] = 0,
    until: Year | None = None,
    operating: Finite | Mapping[Year, Finite] = 0,
    value_growth: Annotated[float, Field(gt=-1, lt=1)] = 0,
) -> Appraisal:
    """A scheme's gains in each year, and their value in the first. Years between are interpolated.

    Args:
        years: by year, the results (base, scheme); or the scheme alone, against its own base.
        times_a_year: how often the modelled hour or day recurs in a year, or each period by name.
        discount: the rate a year, such as 0.035.
        collection: what collecting costs, as a share of the rise in tolls and subsidies paid.
        capital: what is spent in the first year, or a mapping of it by year.
        rates: what a vehicle emits for each unit of length. Give a number, `[a, b, c, d]` for
            a / v + b + c v + d v² at the speed v, or a function of v; or a mapping of these by
            class.
        emission_price: money for one unit of emissions, or a mapping of it by year.
        until: the last year. The figures of the last modelled year hold until then.
        operating: what running the scheme costs each year, or a mapping of it by year.
        value_growth: the rate a year at which `time_gain` grows in worth, from the first.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> years = {2030: (study.evaluate({}), study.evaluate({4: 20}))}
    >>> round(tollset.appraise(years, times_a_year=100, discount=0.03).net_present_value)
    5400
    """
    if not (years := {int(year): results for year, results in years.items()}):
        raise InputError("an appraisal needs results for a year")
    first, last = min(years), max(years) if until is None else until
    if last < max(years):
        raise InputError(f"until cannot be before the last modelled year, {max(years)}")
    given = {"capital": capital, "operating": operating, "emission_price": emission_price}
    spent, running, price = (_by_year(name, own, first) for name, own in given.items())
    if max(last, *spent) - min(first, *spent, *running) >= MOST_YEARS:
        raise InputError(f"an appraisal covers at most {MOST_YEARS} years")
    if any(price.values()) and rates is None:
        raise InputError("an emission_price needs rates of emission")
    found, measures = {}, []
    with to_the_end():
        for year in sorted(years):
            try:
                base, scheme = _base_and_scheme(years[year])
                measures += [Measures.of(own.supernetwork) for own in (base, scheme)]
                if len({own.names.get("money") for own in measures}) > 1:
                    raise InputError("all results must be in the same money")
                found[year] = benefits(base, scheme, times_a_year, rates)
            except InputError as error:
                is_unlike = isinstance(error, OtherTravellers)
                why = "the scheme cannot be set against the base: " if is_unlike else ""
                raise InputError(f"year {year}: {why}{error}") from None
    terms = times_a_year, discount, collection, last, value_growth, spent, running
    return Appraisal(Accounts(found, measures[0], *terms, None if rates is None else price))


def _by_year(name: str, given: Any, first: int) -> dict[int, float]:
    stated = list(given.items()) if hasattr(given, "items") else [(first, given)]
    if len(found := {int(year): float(own) for year, own in stated}) < len(stated):
        raise InputError(f"{name} has a year twice")
    return found or {first: 0.0}


def _base_and_scheme(given: Any) -> tuple[Answer, Answer]:
    if isinstance(given, Result):
        return base_of(answer_of(given)), answer_of(given)
    if (
        not isinstance(given, tuple | list)
        or [isinstance(own, Result) for own in given] != [True] * 2
    ):
        raise InputError("give the results (base, scheme), or the scheme's alone")
    return answer_of(given[0]), answer_of(given[1])
