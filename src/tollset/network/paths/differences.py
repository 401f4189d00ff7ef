"""Differences between routes. Many OD pairs share the same one, so each is stored once.

They also show an assignment's independent parts: groups of OD pairs whose routes share no link.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Ints, Keys, narrow, offsets
from tollset.network.paths.kernels import in_parallel, kernel
from tollset.network.paths.routes import Routes, gathered

# One route in so many is followed, to meet those whose ends are apart from the rest.
SAMPLED = 32


def distinct(keys: Keys) -> tuple[Ints, Ints]:
    """Where each distinct key first stands, and which of those each key equals."""
    first, group = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    table = np.full(2 << len(keys).bit_length(), -1)
    return first[: _group(keys, table, first, group)], group


def among(keys: Keys, others: Keys) -> Flags:
    """Which of the keys are also in `others`."""
    table, found = np.full(4 << len(others).bit_length(), -1), np.zeros(len(keys), bool)
    first, group = np.empty((2, len(others)), np.int64)
    _look_up(keys, others[first[: _group(others, table, first, group)]], table, found)
    return found


def differences(left: Routes, right: Routes, spans: Ints) -> sparse.csr_array:
    """A row per span: the loads of its left part, less those of its right part.

    A span is four positions: first and last in `left.arcs`, first and last in `right.arcs`.
    """
    rows = _small_differences(left, right, spans)
    return sparse.csr_array((rows.data.astype(float), rows.indices, rows.indptr), rows.shape)


def _small_differences(left: Routes, right: Routes, spans: Ints) -> sparse.csr_array:
    """In bytes, where each arc adds 1 to its loads. That saves over half of the memory."""
    count, width = len(spans), left.graph.arc_count
    start: Ints = np.zeros(count + 1, np.int64)
    index, sign = np.zeros(0, np.int32), np.zeros(0, np.int8)
    parts, work = (left.arcs, right.arcs, spans, width), 100 * count
    in_parallel(_subtract, count, work, *parts, start, index, sign)
    start = offsets(start[1:])
    index, sign = np.empty(start[-1], np.int32), np.empty(start[-1], np.int8)
    if len(index):
        in_parallel(_subtract, count, work, *parts, start, index, sign)
    rows = sparse.csr_array((sign, index, start.astype(np.int32)), shape=(count, width))
    return rows if left.graph.loading is None else narrow(rows @ left.graph.small_loading)


class KnownDifferences:
    """The rows of one master, from which the next takes all that it can."""

    def __init__(self) -> None:
        self._keys, self._rows = np.zeros(0, np.uint64), sparse.csr_array((0, 0))

    def between(self, routes: Routes, left: Ints, right: Ints) -> sparse.csr_array:
        """The loads of each `left` route less those of its `right` one. No two rows are alike."""
        keys, old = routes.key[left] - routes.key[right], self._rows
        source = distinct(np.append(self._keys, keys))[1][len(self._keys) :]
        new = np.flatnonzero(source >= len(self._keys))
        rows = _small_differences(
            routes, routes, whole_spans(routes, left[new], routes, right[new])
        )
        if len(new) < len(keys):
            lengths = np.append(np.diff(old.indptr), np.diff(rows.indptr))[source]
            start, source[new] = offsets(lengths), ~np.arange(len(new))
            data, index = (
                gathered(source, (old.indptr, before), (rows.indptr, added), start)
                for before, added in ((old.data, rows.data), (old.indices, rows.indices))
            )
            shape = len(keys), rows.shape[1]
            rows = sparse.csr_array((data, index, start.astype(np.int32)), shape)
        self._keys, self._rows = keys, rows
        return rows


def partners(routes: Routes) -> Ints:
    """Each route's basic route: that of its mode, and for those, that of the pair.

    A change of route within a mode then leaves the steep costs of the choice out of its shift.
    """
    basic, graph = routes.basic()[routes.pair], routes.graph
    if graph.exit_arc is None:
        return basic
    last = routes.choice_arc
    # Where every listed route is in play, the basic route of a mode would have too little to give.
    if graph.nest is not None and len(routes) < len(graph.nest) - graph.nest.max() - 1:
        nested = (last >= 0) & (last < len(graph.nest))
        last = np.where(nested, graph.nest[last * nested], last)
    apart = np.flatnonzero((last != last[basic]) & (last >= graph.road_count))
    if not len(apart):
        return basic
    # Most are alone in their mode, and need no sorting.
    same = last[apart] - graph.road_count
    apart = apart[np.bincount(same)[same] > 1]
    apart = apart[np.argsort(-routes.flow[apart], kind="stable")]
    first, same = distinct(graph.arc_key[last[apart]])
    lesser = (first[same] != np.arange(len(apart))) & (routes.flow[apart[first[same]]] > 0)
    basic[apart[lesser]] = apart[first[same[lesser]]]
    return basic


def whole_spans(left: Routes, left_index: Ints, right: Routes, right_index: Ints) -> Ints:
    ends = left.start[left_index], left.start[left_index + 1]
    return np.column_stack((*ends, right.start[right_index], right.start[right_index + 1]))


@dataclass(frozen=True)
class Detours:
    """The stretches on which routes part ways. `owner` is the comparison that gave each."""

    spans: Ints
    key: Keys
    owner: Ints


def detours(left: Routes, left_index: Ints, right: Routes, right_index: Ints) -> Detours:
    """Split each left route's difference from its right route wherever the two meet again."""
    whole, graph = whole_spans(left, left_index, right, right_index), left.graph
    ends = left.choice_arc[left_index], right.choice_arc[right_index]
    if graph.is_route_arc[np.append(*ends)].any():
        # Routes with a cost of their own are not the sum of their stretches.
        key = left.key[left_index] - right.key[right_index]
        return Detours(whole[key != 0], key[key != 0], np.flatnonzero(key))
    room = 2 * len(whole)
    while True:
        spans, key = np.empty((room, 4), np.int64), np.empty(room, np.uint64)
        owner = np.empty(room, np.int64)
        labels = graph.head, graph.arc_key, np.full(graph.node_count, -1)
        found = _split(left.arcs, right.arcs, whole, *labels, spans, key, owner)
        if found <= room:
            return Detours(spans[:found], key[:found], owner[:found])
        room = found


@kernel
def _group(keys: Keys, table: Ints, first: Ints, group: Ints) -> int:
    mask, count = len(table) - 1, 0
    for i in range(len(keys)):
        slot = np.int64(keys[i] >> np.uint64(20)) & mask
        while table[slot] >= 0 and keys[first[table[slot]]] != keys[i]:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot], first[count] = count, i
            count += 1
        group[i] = table[slot]
    return count


@kernel
def _look_up(keys: Keys, members: Keys, table: Ints, found: Flags) -> None:
    mask = len(table) - 1
    for i in range(len(keys)):
        slot = np.int64(keys[i] >> np.uint64(20)) & mask
        while table[slot] >= 0 and members[table[slot]] != keys[i]:
            slot = (slot + 1) & mask
        found[i] = table[slot] >= 0


@kernel
def _subtract(
    first: int,
    last: int,
    left: Ints,
    right: Ints,
    spans: Ints,
    width: int,
    start: Ints,
    index: Ints,
    sign: Ints,
) -> None:
    """Write the rows; or, while `index` is empty, only count their entries into `start`."""
    balance = np.zeros(width, np.int8)
    for row in range(first, last):
        i, our_end, j, their_end = spans[row, 0], spans[row, 1], spans[row, 2], spans[row, 3]
        # Long routes mostly start and end alike.
        while i < our_end and j < their_end and left[i] == right[j]:
            i, j = i + 1, j + 1
        while i < our_end and j < their_end and left[our_end - 1] == right[their_end - 1]:
            our_end, their_end = our_end - 1, their_end - 1
        ours, theirs = left[i:our_end], right[j:their_end]
        for arc in ours:
            balance[arc] += 1
        for arc in theirs:
            balance[arc] -= 1
        count = 0
        for part in (ours, theirs):
            for arc in part:
                if balance[arc]:
                    if len(index):
                        index[start[row] + count], sign[start[row] + count] = arc, balance[arc]
                    balance[arc] = 0
                    count += 1
        if not len(index):
            start[row + 1] = count


@kernel
def _split(
    left: Ints,
    right: Ints,
    whole: Ints,
    head: Ints,
    arc_key: Keys,
    position: Ints,
    spans: Ints,
    key: Keys,
    owner: Ints,
) -> int:
    found = 0
    for row in range(len(whole)):
        ours = whole[row, 0]
        our_end = whole[row, 1]
        theirs = whole[row, 2]
        their_end = whole[row, 3]
        for j in range(theirs, their_end - 1):
            position[head[right[j]]] = j + 1
        total = np.uint64(0)
        for i in range(min(ours, our_end - 1), our_end):
            # A route that stays at home has no arc, and goes round once all the same.
            if i >= ours:
                total += arc_key[left[i]]
            meeting = their_end if i + 1 == our_end else position[head[left[i]]]
            if meeting > theirs or i + 1 == our_end:
                for j in range(theirs, meeting):
                    total -= arc_key[right[j]]
                if total:
                    if found < len(key):
                        spans[found, 0], spans[found, 1] = ours, i + 1
                        spans[found, 2], spans[found, 3] = theirs, meeting
                        key[found], owner[found] = total, row
                    found += 1
                ours, theirs, total = i + 1, meeting, np.uint64(0)
        for j in range(whole[row, 2], their_end - 1):
            position[head[right[j]]] = -1
    return found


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
