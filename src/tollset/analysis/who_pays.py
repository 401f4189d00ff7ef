"""Who passes each toll point, and who gains or loses against the base (6.5.1)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from tollset.analysis.tables import frame, point_columns, with_cost
from tollset.analysis.trips import PAIR, TRIP, gains, prices, travelled
from tollset.errors import InputError, listing
from tollset.io.link_values import zones_by_district
from tollset.network.arrays import selection
from tollset.network.network import Network
from tollset.network.sums import Label, Sums
from tollset.network.supernetwork.bins import Quantiles
from tollset.network.supernetwork.travellers import TARIFFS, Part, names_of
from tollset.solvers.cases import each_case
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem import figures
from tollset.solvers.problem.tolerances import Accuracy

if TYPE_CHECKING:
    from pandas import DataFrame

QUANTILES = 10
NOTES = {
    True: "Route flows are those of the logit equilibrium, which are unique.",
    False: "Wardrop's route flows are not unique; these are the ones of greatest entropy.",
}


@dataclass(frozen=True, eq=False)
class WhoPays:
    """What `Result.who_pays` returns.

    Attributes:
        payments: the `flow` and `revenue` at each toll point, by class and OD pair.
        pairs: each pair's trips and mean `cost` without tolls, before and after; its `tolls_paid`;
            and its `gain`. A study with tolls `today` also has `tolls_before`.
        note: how the route flows were chosen.
        quantiles: for a class whose value of time varies, the `trips`, `tolls_paid` and `gain` of
            each tenth of its travellers, up to that `quantile`.
    """

    payments: "DataFrame"
    pairs: "DataFrame"
    note: str
    _gap: float = Accuracy.gap
    quantiles: "DataFrame" = field(default_factory=lambda: frame({}))
    _network: Network | None = None

    def by(self, districts: Any) -> "DataFrame":
        """The `trips`, `tolls_paid` and `gain` of the trips that start in each district.

        Args:
            districts: a mapping from each zone to its district, or from each district to its
                polygon. Or a GeoDataFrame or a file of polygons, each with a `name`.

        >>> result = tollset.Study(tollset.example("ninenode")).evaluate({6: 4})
        >>> result.who_pays().by({1: "west", 2: "west"}).trips.round().to_dict()
        {'west': 100.0}
        """
        assert self._network is not None
        pairs, of_zone = self.pairs, zones_by_district(districts, self._network)
        if lacking := [zone for zone in pairs["origin"].unique().tolist() if zone not in of_zone]:
            raise InputError(f"trips start in zone {listing(lacking)}, which is in no district")
        added = "trips_before", "trips", "tolls_before", "tolls_paid", "gain"
        columns = [name for name in added if name in pairs]
        district = pairs["origin"].map(of_zone).rename("district")
        table = pairs[columns].groupby(district, sort=False).sum()
        table.attrs = self.pairs.attrs
        return table

    def __repr__(self) -> str:
        pairs = self.pairs
        # Gains are differences of costs, and a pair's is far less exact than the gap.
        error = max(Accuracy.violation, self._gap * Accuracy.violation / Accuracy.gap)
        noise = error * (pairs["trips_before"] * pairs["cost_before"]).fillna(0)
        gain, lose = ((sign * pairs["gain"] > noise).sum() for sign in (1, -1))
        return f"OD pairs: {gain:,} better off, and {lose:,} worse off. {self.note}"


def split_note(answer: Answer) -> str:
    return NOTES[answer.supernetwork.has_unique_routes] + answer.split.caveat()


def who_pays(answer: Answer, base: Callable[[Answer], Answer]) -> WhoPays:
    """Given the means to find the `base` of each case."""
    tables, note = [Sums()] * 3, ""
    for probability, case in each_case(answer):
        legs, note = _legs(case, base(case)), split_note(case)
        found = _payments(case), legs.aggregate(*PAIR, **case.view), _by_quantile(case, legs)
        tables = [
            own.plus(more.times(probability)) for own, more in zip(tables, found, strict=True)
        ]
    if answer.queues is None and np.any(answer.costs.queueing):
        note += " This result was stored without its queues, so the base keeps their delays."
    if len(answer.costs.actions) and answer.costs.edited.size and not answer.costs.anchor.base:
        note += " This result was stored without its base, so that has the leader's actions too."
    payments, pairs, quantiles = tables
    by_point = payments.columns()
    by_point = point_columns(answer.supernetwork, np.array(by_point.pop("point"), int)) | by_point
    by_site = frame({k: own for k, own in by_point.items() if k not in answer.view}, of=answer)
    by_pair = with_cost(frame(pairs.columns(), of=answer), "without tolls")
    by_value = frame(quantiles.columns(), of=answer)
    return WhoPays(by_site, by_pair, note, answer.accuracy.gap, by_value, answer.network)


def _legs(answer: Answer, base: Answer) -> Sums:
    """By leg and bin: the trips, the mean cost and the tolls paid, before and after; the gain."""

    def spent(own: Answer, likeliest: bool) -> Sums:
        every = prices(own)
        found = travelled(own, {"cost": every["travel"], "toll": every["paid"]}, likeliest)
        found = found.having(tolls=found["toll"] * found["trips"])
        return found.aggregate(*PAIR, "bin")

    # Without tolls, all of a pair's routes cost the same.
    before = spent(base, bool(base.toll.any())).only("cost", "tolls", suffix="_before")
    after = spent(answer, True)
    found = gains(base, answer, "bin").only("trips_before", "trips", "gain")
    found = found.stacked(before, after.only("cost").having(tolls_paid=after["tolls"]))
    has_today = base.supernetwork.travellers.today
    paid = ["tolls_paid", "tolls_before"] if has_today else ["tolls_paid"]
    return found.only("trips_before", "trips", "cost_before", "cost", *paid, "gain")


def _payments(answer: Answer) -> Sums:
    """Flow and revenue by toll point, class and OD pair. Exempt classes pass without paying."""
    s, split = answer.supernetwork, answer.split
    points, index, on_arcs = s.toll_points, s.index, s.graph.on_arcs
    passes = sparse.csr_array(on_arcs((sparse.diags_array(1.0 * answer.booths) @ points.passing).T))
    groups = travelled(answer, {})
    group, one = groups.groups("period", "mode", "bin", "origin", "destination")
    to_group = selection(group, len(one)).T
    passing = to_group @ split.bushes.passages(np.diff(passes.indptr) > 0)
    paid = passing @ on_arcs((sparse.diags_array(answer.toll) @ points.payers).T)
    if s.travellers.trip_cap:
        is_capped = index.vector(index.by_layer[index.of_layers("tariff") == TARIFFS[1]], 1)
        passed = passing @ on_arcs((points.passing @ sparse.diags_array(is_capped)).T)
        caps = to_group @ (split.bushes.trips * split.bushes.means(on_arcs(s.cap_revenue)))
        paid += figures.capped_payments(answer.state, np.arange(len(one)), passed, caps)
    flows = (passing @ passes).tocoo()
    row, point = flows.coords
    revenue = np.asarray(sparse.csr_array(paid)[row, point]).ravel() if len(row) else np.zeros(0)
    labels = groups.rows(one[row]).labels | {"point": Label(point, range(len(points)))}
    found = {"flow": flows.data / s.pairs.unit[split.pair[one[row]]], "revenue": revenue}
    return Sums(labels, found).aggregate("point", *TRIP[1:], **answer.view)


def _by_quantile(answer: Answer, legs: Sums) -> Sums:
    """The trips, tolls and gains of each tenth of a class by its value of time.

    A bin's travellers save the same time, so its gain before tolls goes by their values.
    """
    s, by_bin = answer.supernetwork, legs.aggregate("bin", **answer.view)
    classes = s.travellers.classes
    is_part = np.array([isinstance(c, Part) for c in classes] or [False])
    by_bin = by_bin.rows(np.repeat(np.flatnonzero(is_part[by_bin.labels["bin"].code]), QUANTILES))
    layer, tenth = by_bin.labels["bin"].code, np.arange(len(by_bin)) % QUANTILES
    bins = Quantiles.of(s, is_part, layer)
    low, high = (np.clip(end / QUANTILES, bins.low, bins.high) for end in (tenth, tenth + 1))
    share = (high - low) / (bins.high - bins.low)
    value = replace(bins, low=np.where(share > 0, low, 0), high=np.where(share > 0, high, 1)).mean(
        1
    )
    rise = by_bin["tolls_paid"] - by_bin.figures.get("tolls_before", 0)
    found = {
        "value_of_time": value,
        "trips": share * by_bin["trips"],
        "tolls_paid": share * by_bin["tolls_paid"],
        "gain": share * (value / bins.mean(1) * (by_bin["gain"] + rise) - rise),
    }
    labels = {
        "class": Label.of(layer, [names_of(c)[-1] for c in classes] or [""]),
        "quantile": Label(tenth, [(k + 1) / QUANTILES for k in range(QUANTILES)]),
    }
    return Sums(labels, found, {"value_of_time": found["trips"]}).aggregate(*labels)
