"""A study's trips, fitted to counts."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset import markup
from tollset.analysis.tables import frame, plain
from tollset.analysis.trips import PAIR, leg_labels, prices, skimmed_zones, travelled
from tollset.counts import AgainstCounts, facts
from tollset.errors import InputError, SolverError, listing, printable
from tollset.io.output.writers import csv_writer, omx_writer, write_file
from tollset.labels import Key
from tollset.network.arrays import Floats, totals
from tollset.network.counts import Counts
from tollset.network.demand import Demand
from tollset.network.sums import Sums
from tollset.network.supernetwork.cases import Case
from tollset.network.supernetwork.steps import (
    blocks,
    build,
    sources,
    with_blocks,
    with_each_block,
    with_leg_trips,
)
from tollset.network.supernetwork.supernetwork import Pairs, Supernetwork
from tollset.result import StrPath
from tollset.solvers.certify.answer import Answer
from tollset.solvers.counts.fit import Fit, contradictions
from tollset.typed import typed

if TYPE_CHECKING:
    from pandas import DataFrame

    from tollset.study import Study

# Trip lengths are shown in about so many bands.
LENGTH_BANDS = 10
# The notes name so many groups of contradicting counts.
MOST_NAMED = 3


@typed
class FittedDemand:
    """What `Study.fit_demand` returns.

    Attributes:
        before: the prior's equilibrium against the counts, under today's tolls.
        after: the same for the fitted trips.
        held_out: the same with each count predicted by a fit that did not see it.
    """

    def __init__(
        self,
        study: Any,
        fit: Fit,
        counts: Counts,
        answers: tuple[Answer, Answer],
        screenlines: Mapping[str, Iterable[Any]],
    ) -> None:
        self._study: Study = study
        self._fit, self._counts, self._answers, self._answer = fit, counts, answers, answers[0]
        self.before, self.after = (AgainstCounts(own, counts, screenlines) for own in answers)
        self.held_out = AgainstCounts(answers[1], counts, screenlines, fit.held_out)

    @property
    def is_finished(self) -> bool:
        """False after a time limit or Ctrl-C. Then there is no `study`, and nothing to `save`."""
        return self._fit.stop is None

    @property
    def study(self) -> "Study":
        """A copy of the study with the fitted trips, and with its goals and policy."""
        self._require_finished()
        return self._study

    def _require_finished(self) -> None:
        if not self.is_finished:
            raise SolverError(f"the fit is unfinished, so its trips are no base: {self._fit.stop}")

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        return printable("\n".join([self._title, self._table().to_string(), *notes]))

    def _repr_html_(self) -> str:
        title = markup.summary_table(self._title, {})
        return title + markup.plain_table(self._table()) + markup.notes(self.notes)

    @property
    def _title(self) -> str:
        return f"Trips fitted to {len(self._counts.matched):,} counts"

    def _table(self) -> "DataFrame":
        found, unseen = {}, (self.before, self.held_out)
        stages = ("before", self.before, "trips_before"), ("after", self.after, "trips")
        for k, (name, seen, column) in enumerate(stages):
            trips, held_out = self.trips[column], facts(unseen[k])
            lines = {f"Held-out {key}": held_out[key] for key in ("RMSE", "GEH below 5")}
            found[name] = lines if self.is_finished else {}
            found[name] |= {
                "Trips": f"{trips.sum():,.0f}",
                f"Mean {self._measure} of a trip": plain(
                    np.average(self.trips[self._measure], weights=trips)
                ),
                "Travel time": plain(self._answers[k].totals["total_time"]),
            }
            found[name] |= facts(seen)
        return frame(found)

    @cached_property
    def trips(self) -> "DataFrame":
        """By period, class and OD pair: `trips_before` and the fitted `trips`.

        `distance` and `cost` are those of the pair's mean route in the prior's equilibrium.
        """
        answer, s, every = self._answer, self._answer.supernetwork, prices(self._answer)
        values = {"distance": every["distance"], "cost": every["travel"]}
        driven = travelled(answer, values, likeliest=False).only(*values)
        before, is_riding = car_trips(s), driven.labels["mode"].code > 0
        trips = Sums(
            leg_labels(s), {"trips_before": before, "trips": before * self._fit.of(s, s.legs)}
        )
        found = trips.plus(driven.rows(~is_riding)).aggregate(*PAIR)
        return frame(found.rows(found["trips_before"] > 0).columns(), of=answer)

    @cached_property
    def zones(self) -> "DataFrame":
        """The trips that start and that end in each zone, before and after."""
        import pandas as pd

        sums = {
            name + suffix: self.trips.groupby(end, sort=False)[f"trips{suffix}"].sum()
            for name, end in (("starting", "origin"), ("ending", "destination"))
            for suffix in ("_before", "")
        }
        return pd.DataFrame(sums).fillna(0).rename_axis("zone")

    @cached_property
    def lengths(self) -> "DataFrame":
        """The trips before and after, by bands of distance, or of cost if links lack lengths."""
        values = self.trips[self._measure].to_numpy()
        width = float(f"{values.max() / LENGTH_BANDS:.1g}") or 1.0
        band = (values // width).astype(int)
        edges = width * np.arange(band.max() + 2)
        sums = {
            name: totals(band, self.trips[name].to_numpy()) for name in ("trips_before", "trips")
        }
        return frame({f"{self._measure}_from": edges[:-1], f"{self._measure}_to": edges[1:]} | sums)

    @property
    def _measure(self) -> str:
        return "distance" if self.trips["distance"].any() else "cost"

    @property
    def set_aside(self) -> list[str]:
        """The counts that look miscoded, since the others and the prior cannot explain them."""
        return [str(self._counts.matched[k]) for k in self._fit.set_aside]

    @cached_property
    def _contradictions(self) -> list[tuple[list[str], float]]:
        found = contradictions(self._counts, self._answer.supernetwork)
        return [([str(self._counts.matched[k]) for k in group], by) for group, by in found]

    @property
    def contradictions(self) -> list[list[str]]:
        """The groups of counts that no traffic can match together."""
        return [names for names, _ in self._contradictions]

    @property
    def notes(self) -> list[str]:
        """Counts that were set aside or left out, or contradict others; why a fit is unfinished."""
        notes = [] if self.is_finished else [f"The fit is unfinished: {self._fit.stop}."]
        if self.set_aside:
            notes.append(
                f"These counts look miscoded, and were set aside: {listing(self.set_aside, 12)}."
            )
        for names, amount in self._contradictions[:MOST_NAMED]:
            fault = (
                "contradict each other" if len(names) > 1 else "cannot be matched by any traffic"
            )
            notes.append(f"The counts of {listing(names, 12)} {fault}, by {amount:,.0f} vehicles.")
        if (more := len(self._contradictions) - MOST_NAMED) > 0:
            notes.append(f"`contradictions` has {more:,} more such groups.")
        return notes + self.after.notes

    def plot(self) -> Any:
        """A matplotlib figure of the counts before and after, and of trip ends and trip lengths.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.fit_demand({6: 35, 9: 45}).plot().savefig("fit.png")
        """
        from tollset.report import charts

        return charts.fitted(self.before.links, self.after.links, self.zones, self.lengths)

    def save(self, path: StrPath) -> None:
        """Write the fitted trips.

        Args:
            path: a name that ends in .csv, or in .omx for a matrix for each class and period.

        >>> study = tollset.Study(tollset.example("ninenode"))
        >>> study.fit_demand({6: 35, 9: 45}).save("fitted.csv")
        """
        self._require_finished()
        table = self.trips.drop(columns=["trips_before", "distance", "cost"])
        if require_table_or_matrices(Path(path)) == ".csv":
            return write_file(Path(path), csv_writer(table.to_dict("list")))
        zones = [self._answer.network.zones.ids[z] for z in skimmed_zones(self._answer)]
        place, matrices = {zone: z for z, zone in enumerate(zones)}, {}
        labels = [name for name in ("class", "period") if name in table]
        for names, own in table.groupby(labels, sort=False) if labels else [((), table)]:
            matrices["_".join(["trips", *names])] = matrix = np.zeros((len(zones),) * 2)
            matrix[own["origin"].map(place), own["destination"].map(place)] = own["trips"]
        write_file(Path(path), omx_writer(zones, matrices))


def require_table_or_matrices(file: Path) -> str:
    if (suffix := file.suffix.lower()) not in (".omx", ".csv"):
        raise InputError(f"{file}: the name must end in .omx or .csv")
    return suffix


def car_trips(s: Supernetwork) -> Floats:
    """The study's own trips on each leg, without any `public_trips`."""
    return s.legs.trips if s.public_share is None else s.legs.trips * (1 - s.public_share)


def with_fitted_trips(s: Supernetwork, fit: Fit) -> Supernetwork:
    """Classes keep their shares and periods their scales, unless the fit tells them apart."""
    if fit.cells.by_class or fit.cells.by_period:
        network, travellers = with_leg_trips(s, car_trips(s) * fit.of(s, s.legs))
        return build(network, travellers, s.listed)

    def fitted(key: Key, own: Demand) -> Demand:
        return own if key.mode else own.with_volumes(own.volume * fit.of(s, Pairs.of([own], [1.0])))

    return build(*with_each_block(s.network, s.travellers, fitted), s.listed)


def with_own_trips(case: Case, s: Supernetwork) -> Case:
    """With its demand spelt out by period and class, as it stands in `s`."""
    if not case.demand:
        return case
    network, travellers = with_blocks(s.network, s.travellers, case.demand)
    each, whole = sources(travellers).items(), blocks(network, travellers)
    return replace(
        case, demand={key: whole[key] for key, own in each if own and own[0] in case.demand}
    )
