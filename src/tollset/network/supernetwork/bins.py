"""The bins into which a class with a `spread` is divided, OD pair by OD pair.

A bin is a class of its own, at the mean value of time of some equal quantile. A pair starts as one
bin, and a bin is divided only where its travellers would not all choose alike.
"""

from dataclasses import replace

import numpy as np

from tollset.network.arrays import (
    Flags,
    Floats,
    Ints,
    different,
    members,
    offsets,
    owners,
    place_among,
    totals,
)
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.steps import build
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import MOST_LAYERS, Part, UserClass

# A bin is divided into so many.
WAYS = 4


def with_bins(s: Supernetwork) -> Supernetwork:
    """Each class with a spread as one bin. The graph stays as it is."""
    none = np.zeros(0, int)
    classes = (
        Part.of(c, c.spread, 0, 1, pairs=none) if c.spread else c for c in s.travellers.classes
    )
    return replace(s, travellers=replace(s.travellers, classes=tuple(classes)))


def is_bin(own: UserClass) -> bool:
    return isinstance(own, Part) and own.pairs is not None


def is_finer_bin(own: UserClass) -> bool:
    """Whether it was divided from the bin that stands for a stated class."""
    return isinstance(own, Part) and is_bin(own) and own.count > 1


def within_room(s: Supernetwork, need: Floats) -> Floats:
    """The `need` of those pairs whose bins can still be divided. The neediest layers come first."""
    classes, layer = s.travellers.classes, s.pairs.layer
    keys, room = set(map(_key, classes)), MOST_LAYERS - len(classes)
    by_layer = totals(layer, need, len(classes))
    for k in np.argsort(-by_layer, kind="stable")[: np.count_nonzero(by_layer)]:
        name, count, number = _key(classes[k])
        new = sum((name, WAYS * count, WAYS * number + j) not in keys for j in range(WAYS))
        by_layer[k], room = (1, room - new) if new <= room else (0, room)
    return np.asarray(need * by_layer[layer])


def divided(s: Supernetwork, chosen: Flags) -> Supernetwork | None:
    """With the bins of these pairs divided, in all periods. None if that would make too many."""
    classes, keys = s.travellers.classes, s.pairs.origin << 32 | s.pairs.destination
    whole = {c.name: c for c in classes if isinstance(c, Part) and c.count == 1}
    bins = {(c.name, c.count, c.number): c for c in classes if isinstance(c, Part) and is_bin(c)}
    for layer in np.unique(s.pairs.layer[chosen]).tolist():
        own, pairs = classes[layer], different(keys[chosen & (s.pairs.layer == layer)])
        assert isinstance(own, Part)
        now = bins[own.name, own.count, own.number]
        assert now.pairs is not None
        left = now.pairs[place_among(pairs, now.pairs) < 0]
        left = different(np.append(left, pairs)) if own.count == 1 else left
        bins[own.name, own.count, own.number] = replace(now, pairs=left)
        for number in range(WAYS * own.number, WAYS * (own.number + 1)):
            key = own.name, WAYS * own.count, number
            part = bins.get(key) or Part.of(whole[own.name], own.sigma, number, key[1], pairs=pairs)
            bins[key] = replace(part, pairs=different(np.append(part.pairs, pairs)))
    kept = [bins[key] for key in sorted(bins) if key[1] > 1 and len(bins[key].pairs)]
    stated = [bins[c.name, 1, 0] if is_bin(c) else c for c in classes if not is_finer_bin(c)]
    if len(stated) + len(kept) > MOST_LAYERS:
        return None
    return build(s.network, replace(s.travellers, classes=(*stated, *kept)))


def moved_routes(routes: Routes, old: Supernetwork, s: Supernetwork) -> Routes:
    """Each pair of `s` on the routes of the bin of `old` that it is, or was divided from."""
    zones, known = (
        len(s.network.zones.ids),
        {_key(c): k for k, c in enumerate(old.travellers.classes)},
    )
    keys = [_key(c) for c in s.travellers.classes]
    before = np.full(len(s.pairs), -1)
    for own in keys, [(name, count // WAYS, number // WAYS) for name, count, number in keys]:
        layer = np.array([known.get(key, MOST_LAYERS - 1) for key in own])[s.pairs.layer]
        found = place_among(old.pairs.keys(zones), replace(s.pairs, layer=layer).keys(zones))
        before = np.where(before < 0, found, before)
    route, count = members(routes.pair_start, before), np.diff(routes.pair_start)[before]
    pair, start = np.repeat(np.arange(len(before)), count), offsets(np.diff(routes.start)[route])
    arcs = routes.arcs[members(routes.start, route)].astype(np.int64)
    # Layers of one class have the same arcs in the same order.
    block = old.class_of(routes)[route] // len(old.travellers.classes)
    layer = block * len(keys) + s.pairs.layer[pair]
    period = np.maximum(old.period_of(routes)[route], 0)
    shift = _first_arcs(s)[period, layer] - _first_arcs(old)[period, old.class_of(routes)[route]]
    on_road = arcs < old.graph.road_count
    arcs = arcs + shift[owners(start)]
    if (last := np.flatnonzero(~on_road)).size:
        assert s.graph.exit_arc is not None and old.graph.exit_arc is not None
        # Bins of one pair have the same exits in the same order.
        ending = pair[owners(start)[last]]
        exits = owners(old.graph.exit_start) << 32 | np.maximum(old.graph.exit_arc, 0)
        taken = place_among(exits, before[ending] << 32 | (arcs - shift[owners(start)])[last])
        arcs[last] = s.graph.exit_arc[
            s.graph.exit_start[ending] + taken - old.graph.exit_start[before[ending]]
        ]
    return Routes.of(s.graph, pair, start, arcs).carrying(routes.flow[route]).meeting_demand()


def _key(own: UserClass) -> tuple[str, int, int]:
    return (own.name, own.count, own.number) if isinstance(own, Part) else (own.name, 1, 0)


def _first_arcs(s: Supernetwork) -> Ints:
    """By period and layer."""
    shape = len(s.index.periods), len(s.index.layers)
    copy = np.ravel_multi_index(s.copy_of(s.graph.tail), shape)
    return np.searchsorted(copy, np.arange(np.prod(shape))).reshape(shape)
