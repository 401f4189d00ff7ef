"""Forward differentiation of a graph of operations, whose sparsity is worked out once."""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, offsets, totals


class ChainRule:
    """Holds each node's gradient as a run of entries in one array.

    The first `size` nodes are the variables. `edges` lead from nodes to their arguments, in groups
    that depend only on earlier ones. The last group leads from the outputs, which are numbered
    after the nodes.
    """

    def __init__(self, size: int, nodes: int, outputs: int, edges: list[tuple[Ints, Ints]]) -> None:
        self._size, self._nodes = size, nodes
        first, count = np.zeros((2, nodes + outputs), int)
        first[:size], count[:size] = np.arange(size), 1
        column = np.arange(size)
        # For each product of a slope and an entry: its edge, that entry, and the entry it adds to.
        self._products: list[tuple[Ints, Ints, Ints]] = []
        for node, argument in edges:
            edge, source = _runs(first[argument], count[argument])
            keys = node[edge].astype(np.int64) << 32 | column[source]
            entries, target = np.unique(keys, return_inverse=True)
            owner, start, length = np.unique(entries >> 32, return_index=True, return_counts=True)
            first[owner], count[owner] = len(column) + start, length
            column = np.append(column, entries & 0xFFFFFFFF)
            self._products.append((edge, source, target))
        self._column, self._first, self._count = column.astype(np.int32), first, count

    def of_nodes(self, slopes: list[Floats]) -> sparse.csr_array:
        """From the derivatives along the edges of all groups but the last."""
        return self._rows(slopes, slice(self._nodes))

    def of_outputs(self, slopes: list[Floats]) -> sparse.csr_array:
        return self._rows(slopes, slice(self._nodes, None))

    def _rows(self, slopes: list[Floats], rows: slice) -> sparse.csr_array:
        data, end = np.ones(len(self._column)), self._size
        with np.errstate(all="ignore"):
            for slope, (edge, source, target) in zip(slopes, self._products, strict=False):
                # An argument that stands still adds nothing, even under an infinite slope.
                own = totals(target, np.where(data[source] == 0, 0, slope[edge] * data[source]))
                data[end : (end := end + len(own))] = own
        count = self._count[rows]
        entries = _runs(self._first[rows], count)[1]
        parts = data[entries], self._column[entries], offsets(count).astype(np.int32)
        found = sparse.csr_array(parts, shape=(len(count), self._size))
        found.eliminate_zeros()
        return found


def _runs(first: Ints, count: Ints) -> tuple[Ints, Ints]:
    """The members of all runs in turn: the number of each one's run, and its own."""
    run = np.repeat(np.arange(len(count)), count)
    return run, np.arange(len(run)) + (first - offsets(count)[:-1])[run]
