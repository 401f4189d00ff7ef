"""The independent parts of an assignment: groups of OD pairs whose routes share no link."""

import numpy as np

from tollset.network.arrays import Flags, Ints
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes

# One route in so many is followed, to meet those whose ends are apart from the rest.
SAMPLED = 32


def independent_parts(routes: Routes, arc_link: Ints, link_count: int) -> tuple[Ints, Ints]:
    """The part of each pair, and that of each link; -1 for a link that no route runs over."""
    of_pair, of_link = _roots(routes, arc_link, link_count, np.ones(len(routes), bool))
    roots = np.flatnonzero(np.bincount(of_pair))
    part = np.full(link_count + len(of_pair), -1)
    part[roots] = np.arange(len(roots))
    return part[of_pair], part[of_link]


def is_clearly_one_part(routes: Routes, arc_link: Ints, link_count: int) -> bool:
    """In a city the ends of the routes nearly show it, and few need be followed all the way."""
    followed = np.zeros(len(routes), bool)
    followed[::SAMPLED] = True
    for _ in range(2):
        root = _roots(routes, arc_link, link_count, followed)[0]
        if (root == root[:1]).all():
            return True
        followed |= root[routes.pair] != np.bincount(root).argmax()
    return False


def _roots(routes: Routes, arc_link: Ints, link_count: int, followed: Flags) -> tuple[Ints, Ints]:
    """For each pair and link, its part's first link. A pair without links has a number beyond."""
    of_pair, of_link = link_count + np.arange(routes.graph.pair_count), np.arange(link_count)
    _unite(routes.pair, routes.start, routes.arcs, arc_link, followed, of_pair, of_link)
    return of_pair, of_link


@kernel
def _unite(
    pair: Ints, start: Ints, arcs: Ints, link: Ints, followed: Flags, of_pair: Ints, parent: Ints
) -> None:
    """Union-find that joins the ends of a pair's routes, and all links of those `followed`."""
    for route, w in enumerate(pair):
        i, last, root = start[route], start[route + 1] - 1, of_pair[w]
        if last >= i and arcs[last] >= len(link):
            last -= 1
        stride = 1 if followed[route] else max(last - i, 1)
        while i <= last:
            arc, i = arcs[i], i + stride
            other = parent[link[arc]] if arc < len(link) else root
            if root >= len(parent):
                root = other
            if other != root:
                while parent[root] != root:
                    root = parent[root]
                while parent[other] != other:
                    other = parent[other]
                # The lower link becomes the root, so that parents precede their children.
                lower = min(root, other)
                parent[root] = parent[other] = parent[link[arc]] = lower
                root = lower
        of_pair[w] = root
    for entry in range(len(parent)):
        parent[entry] = parent[parent[entry]]
    for w, root in enumerate(of_pair):
        of_pair[w] = parent[root] if root < len(parent) else root
