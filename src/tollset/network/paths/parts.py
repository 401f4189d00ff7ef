"""The independent parts of an assignment: groups of OD pairs whose routes share no link."""

import numpy as np

from tollset.network.arrays import Flags, Ints
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes

# One route in so many is followed, to meet those whose ends are apart from the rest.
SAMPLED = 32


def independent_parts(routes: Routes, arc_link: Ints, link_count: int) -> tuple[Ints, Ints]:
    """The part of each pair, and that of each link; -1 for a link that no route runs over."""
    parent = _roots(routes, arc_link, link_count, np.ones(len(routes), bool))
    roots = np.flatnonzero(np.bincount(parent[link_count:]))
    part = np.full(len(parent), -1)
    part[roots] = np.arange(len(roots))
    return part[parent[link_count:]], part[parent[:link_count]]


def is_one_part(routes: Routes, arc_link: Ints, link_count: int) -> bool:
    """In a city the ends of the routes nearly show it, and few need be followed all the way."""
    followed = np.zeros(len(routes), bool)
    while True:
        root = _roots(routes, arc_link, link_count, followed)[link_count:]
        if (is_one := bool((root == root[:1]).all())) or followed.all():
            return is_one
        apart = root[routes.pair] != np.bincount(root).argmax()
        followed = apart | (np.arange(len(routes)) % SAMPLED == 0) | followed.any()


def _roots(routes: Routes, arc_link: Ints, link_count: int, followed: Flags) -> Ints:
    """For each link and then each pair, the first entry of its part."""
    parent = np.arange(link_count + routes.graph.pair_count)
    _unite(routes.pair + link_count, routes.start, routes.arcs, arc_link, followed, parent)
    return parent


@kernel
def _unite(
    owner: Ints, start: Ints, arcs: Ints, arc_link: Ints, followed: Flags, parent: Ints
) -> None:
    """Union-find that joins each route's owner to its ends, or to all its links if `followed`.

    It leaves each entry at its root.
    """
    for route in range(len(owner)):
        root = owner[route]
        while parent[root] != root:
            root = parent[root]
        first, last = start[route], start[route + 1] - 1
        if last > first and arcs[last] >= len(arc_link):
            last -= 1
        for i in range(first, last + 1, 1 if followed[route] else max(last - first, 1)):
            if arcs[i] < len(arc_link) and parent[arc_link[arcs[i]]] != root:
                link = other = arc_link[arcs[i]]
                while parent[other] != other:
                    other = parent[other]
                # The lower entry becomes the root, so that parents precede their children.
                lower = min(root, other)
                parent[root] = parent[other] = parent[link] = lower
                root = lower
    for entry in range(len(parent)):
        parent[entry] = parent[parent[entry]]
