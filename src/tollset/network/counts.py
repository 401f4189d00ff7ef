"""Traffic counts, and the loads of a supernetwork that each of them counts."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints
from tollset.network.delays import preload_of
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Turn

# A fit of so many stays within 2 GB.
MOST_COUNTS = 10_000


@dataclass(frozen=True)
class Count:
    """The vehicles on some links together, or on a turn. `error` is a standard deviation."""

    sites: tuple[Hashable, ...]
    value: float
    period: str | None = None
    user_class: str | None = None
    error: float = math.nan

    @property
    def label(self) -> Hashable:
        """The id of its only link, or else words."""
        is_one_link = len(self.sites) == 1 and not isinstance(self.sites[0], Turn)
        return self.sites[0] if is_one_link else " + ".join(map(str, self.sites))

    def hours(self, s: Supernetwork) -> float:
        """The length of time that it covers."""
        periods = s.travellers.labels.periods
        whole = sum(periods.values()) or s.network.details.hours
        return periods[self.period] if self.period else whole

    def __str__(self) -> str:
        where = str(self.label) if isinstance(self.sites[0], Turn) else f"link {self.label}"
        where = f"{self.user_class} on {where}" if self.user_class else where
        return f"{where} in {self.period}" if self.period else where


@dataclass(frozen=True, eq=False)
class Counts:
    """`unmatched` has the place, the value and the fault of each count that cannot be used."""

    matched: list[Count]
    unmatched: list[tuple[str, float, str]]
    notes: list[str]

    @property
    def values(self) -> Floats:
        return np.array([count.value for count in self.matched])

    def hours(self, s: Supernetwork) -> Floats:
        return np.array([count.hours(s) for count in self.matched], float)

    def in_order(self, network: Network) -> Ints:
        """By period and then by place, whatever order they were given in."""

        def place(count: Count) -> tuple[Any, ...]:
            links = sorted(network.position(getattr(a, "to_link", a)) for a in count.sites)
            return count.period or "", links, count.user_class or "", count.value

        return np.array(sorted(range(len(self.matched)), key=lambda k: place(self.matched[k])))

    def on_loads(self, s: Supernetwork) -> sparse.csr_array:
        """Counts × loads: the vehicles in a unit of load. An unlisted turn has no load."""
        return self._rows(s, lambda count: [a for a in count.sites if a in s.index.site_position])

    def on_unlisted_turns(self, s: Supernetwork, end: str) -> sparse.csr_array:
        """Likewise on the `from_link` or the `to_link` of those turns."""
        listed = s.index.site_position
        return self._rows(
            s, lambda count: [getattr(a, end) for a in count.sites if a not in listed]
        )

    def preload(self, s: Supernetwork) -> Floats:
        """The background traffic, which a count of all vehicles includes."""
        on_links = s.index.by_period(preload_of(s.roads.delay) + np.zeros(len(s.index.links)))
        found = np.zeros(len(self.matched))
        for k, count in enumerate(self.matched if on_links.any() else ()):
            links = [s.network.position(a) for a in count.sites if not isinstance(a, Turn)]
            found[k] = 0 if count.user_class else on_links[_periods(s, count)][:, links].sum()
        return found

    def _rows(self, s: Supernetwork, sites: Callable[[Count], list[Hashable]]) -> sparse.csr_array:
        index, entries = s.index, list[tuple[int, int, float]]()
        drivers = np.flatnonzero(index.of_layers("drives")).tolist()
        # Where each vehicle is one unit of the total, no split among the classes is needed.
        plain = all(c.road_share == c.drives and (c.pce == 1 or not c.drives) for c in index.layers)
        for row, count in enumerate(self.matched):
            named = index.layers_named(count.user_class) if count.user_class else drivers
            layers = [k for k in named if k in drivers] or named
            for site, period in product(sites(count), _periods(s, count)):
                when = index.periods[period]
                if plain and not count.user_class:
                    entries.append((row, index.load(site, None, when), 1.0))
                else:
                    entries += [
                        (row, index.load(site, k, when), 1 / index.layers[k].pce) for k in layers
                    ]
        rows, loads, weights = np.array(entries, float).reshape(-1, 3).T
        at = rows.astype(int), loads.astype(int)
        return sparse.csr_array((weights, at), (len(self.matched), len(index)))


def _periods(s: Supernetwork, count: Count) -> list[int]:
    return [p for p, name in enumerate(s.index.periods) if count.period in (None, name)]
