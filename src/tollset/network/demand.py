"""Trips between zones."""

from collections.abc import Hashable
from dataclasses import astuple, dataclass, replace

import numpy as np

from tollset.network.arrays import Floats, Ints, totals


@dataclass(frozen=True)
class Account:
    """What became of the trips that were read but are not loaded as they stood."""

    intrazonal: float = 0.0
    merged: float = 0.0
    unknown_zone: float = 0.0
    unreachable: float = 0.0


@dataclass(frozen=True, eq=False)
class Zones:
    """Zone z has the nodes `node[start[z]:start[z + 1]]`; trips may use any of them."""

    ids: list[Hashable]
    start: Ints
    node: Ints


@dataclass(frozen=True, eq=False)
class Demand:
    """Positive volumes between different zones, sorted by origin and then by destination."""

    origin: Ints
    destination: Ints
    volume: Floats
    account: Account = Account()

    @classmethod
    def of(cls, origin: Ints, destination: Ints, volume: Floats, unknown: float = 0) -> "Demand":
        """Add up repeated pairs, and set intrazonal trips aside."""
        intrazonal = float(volume[origin == destination].sum())
        travels = (origin != destination) & (volume > 0)
        pair = origin[travels].astype(np.int64) << 32 | destination[travels]
        volume = volume[travels]
        pairs, first, group = np.unique(pair, return_index=True, return_inverse=True)
        merged = float(np.delete(volume, first).sum())
        total = totals(group, volume)
        return cls(pairs >> 32, pairs & 0xFFFFFFFF, total, Account(intrazonal, merged, unknown))

    def scaled(self, factor: float) -> "Demand":
        if factor == 1:
            return self
        kept = slice(None if factor else 0)
        account = Account(*(factor * trips for trips in astuple(self.account)))
        return Demand(
            self.origin[kept], self.destination[kept], factor * self.volume[kept], account
        )

    @property
    def keys(self) -> Ints:
        """A number for each pair, which rises in their order."""
        return self.origin.astype(np.int64) << 32 | self.destination

    def plus(self, *others: "Demand") -> "Demand":
        every = self, *others
        keys = np.concatenate([own.keys for own in every])
        whole = Demand.of(
            keys >> 32, keys & 0xFFFFFFFF, np.concatenate([own.volume for own in every])
        )
        accounts = zip(*(astuple(own.account) for own in every), strict=True)
        return replace(whole, account=Account(*map(sum, accounts)))

    def with_volumes(self, volume: Floats) -> "Demand":
        kept = volume > 0
        return Demand(self.origin[kept], self.destination[kept], volume[kept], self.account)

    def has_pairs_of(self, other: "Demand") -> bool:
        return np.array_equal([self.origin, self.destination], [other.origin, other.destination])

    def __len__(self) -> int:
        return len(self.volume)


def describe_demand(demand: Demand) -> str:
    account = demand.account
    rest = {
        "intrazonal and not loaded": account.intrazonal,
        "merged into repeated pairs": account.merged,
        "dropped for unknown zones": account.unknown_zone,
        "dropped as unreachable": account.unreachable,
    }
    parts = [f"{demand.volume.sum():,.10g} trips loaded in {len(demand):,} OD pairs"]
    return "; ".join(parts + [f"{trips:,.10g} {fate}" for fate, trips in rest.items() if trips])
