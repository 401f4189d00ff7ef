"""The bins into which a class with lognormal values of time is divided, OD pair by OD pair.

A bin is a class of its own, at the mean value of time of some equal quantile. A pair starts as one
bin, and a bin is divided only where its travellers would not all choose alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tollset.network.arrays import (
    Flags,
    Floats,
    Ints,
    different,
    members,
    owners,
    place_among,
    totals,
)
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.steps import build
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import MOST_LAYERS, Part, UserClass

# So many standard deviations out, the tails hold next to nobody.
FARTHEST = 4.5
# A bin is divided into so many.
WAYS = 8
# Bins are divided for this share of the misplaced trips, and layers are added for the second. Where
# those run out, the bins that can still be divided must hold the third.
COVERED, WORTH_LAYERS, WORTH_SOLVING = 0.98, 0.65, 0.3
# Each layer is a copy of the graph. They may have so many arcs, though that many layers always fit.
MOST_ARCS, ALWAYS_ROOM = 2_000_000, 400
# All bins are divided so many times at first, while their pairs times the links stay so small.
FIRST_DIVISIONS, SMALL = 2, 100_000

# A class's name, into how many it is divided, and which of those.
Key = tuple[str, int, int]


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Groups of travellers between the quantiles `low` and `high` of a normal ln v."""

    centre: Floats
    sigma: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, s: Supernetwork, counted: Flags, layer: Ints) -> "Quantiles":
        """Those of layers. A class that is not `counted` has one value."""
        own = [
            (c.sigma, c.number, c.count) if isinstance(c, Part) else (0, 0, 1)
            for c in s.travellers.classes or [None]
        ]
        sigma, number, count = np.array(own, float)[layer % len(own)].T
        sigma, low, high = sigma * counted[layer % len(own)], number / count, (number + 1) / count
        mean = (
            s.value_of_time[layer] / count / (ndtr(ndtri(high) - sigma) - ndtr(ndtri(low) - sigma))
        )
        return cls(np.log(mean) - sigma**2 / 2, sigma, low, high)

    def __getitem__(self, chosen: Ints) -> "Quantiles":
        return Quantiles(*(column[chosen] for column in vars(self).values()))

    def at(self, share: Floats) -> Floats:
        return np.asarray(
            np.exp(self.centre + self.sigma * np.clip(ndtri(share), -FARTHEST, FARTHEST))
        )

    def below(self, value: Floats) -> Floats:
        """The share of each group whose value of time is lower."""
        with np.errstate(divide="ignore", invalid="ignore"):
            share = ndtr((np.log(np.maximum(value, 0)) - self.centre) / self.sigma)
        return np.asarray(np.clip(np.nan_to_num((share - self.low) / (self.high - self.low)), 0, 1))

    def density(self, value: Floats) -> Floats:
        """The share of each group at this value, for a unit of ln v."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.clip((np.log(value) - self.centre) / self.sigma, -FARTHEST, FARTHEST)
            whole = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * self.sigma)
        return np.asarray(np.where(self.sigma > 0, whole, 0) / (self.high - self.low))

    def mean(self, power: float) -> Floats:
        """Of v to this power."""
        low, high = (ndtr(ndtri(end) - power * self.sigma) for end in (self.low, self.high))
        whole = np.exp(power * self.centre + (power * self.sigma) ** 2 / 2)
        return np.asarray(whole * (high - low) / (self.high - self.low))


class Need(NamedTuple):
    """Pairs with `trips` that choose wrongly, and the `value` of time where those end, or NaN."""

    pair: Ints
    trips: Floats
    value: Floats

    @classmethod
    def none(cls) -> "Need":
        return cls.of_all(np.zeros(0, int))

    @classmethod
    def of_all(cls, pair: Ints) -> "Need":
        return cls(pair, np.ones(len(pair)), np.full(len(pair), np.nan))


def first_bins(s: Supernetwork) -> Supernetwork:
    """Each class with a spread as one bin, or as finer ones where the pairs are few.

    Those show a search the whole range of values from its start.
    """
    if not any(c.spread for c in s.travellers.classes):
        return s
    none = np.zeros(0, int)
    classes = (
        Part.of(c, c.spread, 0, 1, pairs=none) if c.spread else c for c in s.travellers.classes
    )
    s = replace(s, travellers=replace(s.travellers, classes=tuple(classes)))
    for _ in range(FIRST_DIVISIONS):
        binned = np.flatnonzero(np.array([is_bin(c) for c in s.travellers.classes])[s.pairs.layer])
        if WAYS * len(binned) * len(s.index.links) <= SMALL:
            s = divided(s, Need.of_all(binned)) or s
    return s


def is_bin(own: UserClass) -> bool:
    return isinstance(own, Part) and own.pairs is not None


def is_finer_bin(own: UserClass) -> bool:
    """Whether it was divided from the bin that stands for a stated class."""
    return isinstance(own, Part) and is_bin(own) and own.count > 1


def divided(s: Supernetwork, need: Need) -> Supernetwork | None:
    """With the neediest bins divided, in all periods. None if too few of them have room.

    Where others have made the layers, the part that holds the value is divided in turn, for as long
    as its share of the need is as great. So a pair catches up at once when its tie has moved.
    """
    classes, layer = s.travellers.classes, s.pairs.layer[need.pair]
    bins = {_key(c): c for c in classes if isinstance(c, Part) and is_bin(c)}
    if not need.trips.any():
        return None
    least = _least_of(need.trips, COVERED)
    by_layer = totals(layer, need.trips * (need.trips >= least), len(classes))
    opened = _opened(s, by_layer)
    if by_layer[[_key(c) in opened for c in classes]].sum() < WORTH_SOLVING * by_layer.sum():
        return None
    own = Quantiles.of(s, np.array(list(map(is_bin, classes))), layer)
    within = np.where(np.isnan(need.value), np.nan, own.below(need.value))
    share = own.low + within * (own.high - own.low)
    ends = (s.pairs.origin << 32 | s.pairs.destination)[need.pair]
    waiting = {key: np.zeros(0, int) for key in opened}
    for k in np.flatnonzero(by_layer).tolist():
        waiting[_key(classes[k])] = np.flatnonzero((layer == k) & (need.trips >= least))
    trips = need.trips.copy()
    for key in sorted(opened):
        if not len(chosen := waiting[key]):
            continue
        name, count, number = key
        now, whole, pairs = bins[key], bins[name, 1, 0], different(ends[chosen])
        # The bin of a whole class lists the pairs that it lacks, and any other those that it has.
        left = np.setxor1d(now.pairs, pairs, assume_unique=True)
        bins[key] = replace(now, pairs=left)
        trips[chosen] /= WAYS
        for child in range(WAYS * number, WAYS * (number + 1)):
            finer = name, WAYS * count, child
            part = bins.get(finer) or Part.of(whole, now.sigma, child, WAYS * count, pairs=pairs)
            bins[finer] = replace(part, pairs=different(np.append(part.pairs, pairs)))
            holds = np.floor(share[chosen] * WAYS * count) == child
            if finer in opened:
                waiting[finer] = np.append(waiting[finer], chosen[holds & (trips[chosen] >= least)])
    kept = [bins[key] for key in sorted(bins) if key[1] > 1 and len(bins[key].pairs)]
    stated = [bins[c.name, 1, 0] if is_bin(c) else c for c in classes if not is_finer_bin(c)]
    return build(s.network, replace(s.travellers, classes=(*stated, *kept)))


def _least_of(trips: Floats, share: float) -> float:
    """The least of the greatest values that make up this share of all."""
    ranked = np.sort(trips)[::-1]
    return float(ranked[np.searchsorted(np.cumsum(ranked), share * ranked.sum())])


def _opened(s: Supernetwork, by_layer: Floats) -> set[Key]:
    """The bins that may be divided: those that are for some pair, and the neediest others."""
    classes = s.travellers.classes
    found = {key for c in classes if is_bin(c) for key in _coarser(_key(c))}
    fit = np.clip(MOST_ARCS * len(classes) // s.graph.road_count, ALWAYS_ROOM, MOST_LAYERS)
    most = (fit - sum(not is_finer_bin(c) for c in classes)) // WAYS
    least = _least_of(by_layer, WORTH_LAYERS)
    for k in np.argsort(-by_layer, kind="stable").tolist():
        if by_layer[k] >= least and len(found) < most:
            found.add(_key(classes[k]))
    return found


def _coarser(key: Key) -> Iterator[Key]:
    """The bins that this one lies in, from the finest."""
    name, count, number = key
    while count > 1:
        count, number = count // WAYS, number // WAYS
        yield name, count, number


def moved_routes(routes: Routes, old: Supernetwork, s: Supernetwork) -> Routes:
    """Each pair of `s` on the routes of the bin of `old` that it is, or was divided from."""
    zones = len(s.network.zones.ids)
    known = {_key(c): k for k, c in enumerate(old.travellers.classes)}
    before = np.full(len(s.pairs), -1)
    chains = [[_key(c), *(_coarser(_key(c)) if is_bin(c) else ())] for c in s.travellers.classes]
    for depth in range(max(map(len, chains))):
        missing = np.flatnonzero(before < 0)
        layer = np.array([known.get(own[min(depth, len(own) - 1)], -1) for own in chains])
        lost = replace(s.pairs[missing], layer=layer[s.pairs.layer[missing]] % MOST_LAYERS)
        before[missing] = place_among(old.pairs.keys(zones), lost.keys(zones))
    route, count = members(routes.pair_start, before), np.diff(routes.pair_start)[before]
    found = routes.taken(route, np.repeat(np.arange(len(before)), count))
    # Layers of one class have the same arcs in the same order.
    was, period = old.class_of(routes)[route], np.maximum(old.period_of(routes)[route], 0)
    layer = was // len(old.travellers.classes) * len(chains) + s.pairs.layer[found.pair]
    shift = _first_arcs(s)[period, layer] - _first_arcs(old)[period, was]
    arcs = np.repeat(shift.astype(np.int32), np.diff(found.start))
    np.add(arcs, found.arcs, out=arcs, casting="unsafe")
    if (ends := np.flatnonzero((choice := found.choice_arc) >= 0)).size:
        assert s.graph.exit_arc is not None and old.graph.exit_arc is not None
        # Bins of one pair have the same exits in the same order.
        pair = found.pair[ends]
        exits = owners(old.graph.exit_start) << 32 | np.maximum(old.graph.exit_arc, 0)
        number = place_among(exits, before[pair] << 32 | choice[ends])
        number += s.graph.exit_start[pair] - old.graph.exit_start[before[pair]]
        arcs[found.start[ends + 1] - 1] = s.graph.exit_arc[number]
    return Routes.of(s.graph, found.pair, found.start, arcs).carrying(found.flow).meeting_demand()


def _key(own: UserClass) -> Key:
    return (own.name, own.count, own.number) if isinstance(own, Part) else (own.name, 1, 0)


def _first_arcs(s: Supernetwork) -> Ints:
    """By period and layer."""
    shape = len(s.index.periods), len(s.index.layers)
    copy = np.ravel_multi_index(s.copy_of(s.graph.tail), shape)
    return np.searchsorted(copy, np.arange(np.prod(shape))).reshape(shape)
