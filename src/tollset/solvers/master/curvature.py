"""The curvature of the costs along the shifts, A C Aᵀ, in the form that is quickest to apply.

Conjugate gradients spend most of their time here. Loads of constant cost drop out. A load that only
one shift moves, such as a pair's demand or mode, adds to the diagonal. What is left of a shift is
often the same for several classes, and is stored once.
"""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, totals
from tollset.network.paths.differences import distinct
from tollset.network.paths.kernels import in_parallel, kernel

# Fixed, so that sums are rounded alike on any number of cores.
SLICES = 2
Rows = tuple[Ints, Ints, Floats]


class Curvature:
    def __init__(self, matrix: sparse.csr_array, curvature: Floats) -> None:
        moved_by = np.bincount(matrix.indices, minlength=len(curvature))
        shared = np.flatnonzero((moved_by > 1) & (curvature > 0))
        self._own = weighted_squares(matrix, curvature * (moved_by == 1))
        rows, self._curvature = matrix[:, shared], curvature[shared]

        key = np.zeros(rows.shape[0], np.uint64)
        labels = np.random.default_rng(0).integers(0, 2**64, len(shared), dtype=np.uint64)
        _label(*unsigned(rows), labels, key)
        first, self._row = distinct(np.minimum(key, -key))
        self._sign = np.where(key == key[first][self._row], 1.0, -1.0)
        self._rows = unsigned(rows[first] if len(first) < len(key) else rows)
        self._cuts = _cuts(self._rows)

    def __matmul__(self, shift: Floats) -> Floats:
        count, work = self._cuts[-1], 2 * len(self._rows[1])
        moved = totals(self._row, self._sign * shift, count)
        parts, response = np.zeros((SLICES, len(self._curvature))), np.empty(count)
        in_parallel(_scatter, SLICES, work, self._cuts, self._rows, moved, parts)
        cost = self._curvature * parts.sum(axis=0)
        in_parallel(_gather, SLICES, work, self._cuts, self._rows, cost, response)
        return self._own * shift + self._sign * response[self._row]


def weighted_squares(matrix: sparse.csr_array, weight: Floats) -> Floats:
    """For each row, Σ weight × entry²."""
    found = np.empty(matrix.shape[0])
    in_parallel(_add_squares, len(found), matrix.nnz, unsigned(matrix), weight, found)
    return found


def times(matrix: sparse.csr_array, cost: Floats) -> Floats:
    """matrix @ cost."""
    rows, found = unsigned(matrix), np.empty(matrix.shape[0])
    in_parallel(_gather, SLICES, matrix.nnz, _cuts(rows), rows, cost, found)
    return found


def summed(shift: Floats, matrix: sparse.csr_array) -> Floats:
    """shift @ matrix."""
    rows, parts = unsigned(matrix), np.zeros((SLICES, matrix.shape[1]))
    in_parallel(_scatter, SLICES, matrix.nnz, _cuts(rows), rows, shift, parts)
    return np.asarray(parts.sum(axis=0))


def _cuts(rows: Rows) -> Ints:
    """Slices with equally many entries."""
    start = rows[0]
    middles = np.arange(1, SLICES) * int(start[-1]) // SLICES
    return np.array([0, *np.searchsorted(start, middles.astype(start.dtype)), len(start) - 1])


def unsigned(matrix: sparse.csr_array) -> Rows:
    """A matrix for a kernel. Unsigned indices spare the compiled code a test for negative ones."""
    start, index = (i.astype(np.int32, copy=False) for i in (matrix.indptr, matrix.indices))
    return start.view(np.uint32), index.view(np.uint32), matrix.data


@kernel
def _label(start: Ints, index: Ints, entry: Floats, labels: Ints, key: Ints) -> None:
    """A sum that identifies each row, and changes its sign with the row."""
    bits = entry.view(np.uint64)
    for row in range(len(key)):
        for i in range(start[row], start[row + 1]):
            size = bits[i] << np.uint64(1)
            term = labels[index[i]] * (size ^ (size >> np.uint64(52)) | np.uint64(1))
            key[row] += term if entry[i] > 0 else -term


@kernel
def _add_squares(first: int, last: int, rows: Rows, weight: Floats, found: Floats) -> None:
    start, index, entry = rows
    for row in range(first, last):
        total = 0.0
        for i in range(start[row], start[row + 1]):
            total += entry[i] ** 2 * weight[index[i]]
        found[row] = total


@kernel
def _scatter(first: int, last: int, cuts: Ints, rows: Rows, moved: Floats, parts: Floats) -> None:
    start, index, entry = rows
    for part in range(first, last):
        change = parts[part]
        for row in range(np.uint32(cuts[part]), np.uint32(cuts[part + 1])):
            amount = moved[row]
            for i in range(start[row], start[row + 1] if amount else start[row]):
                change[index[i]] += amount * entry[i]


@kernel
def _gather(first: int, last: int, cuts: Ints, rows: Rows, cost: Floats, response: Floats) -> None:
    start, index, entry = rows
    for row in range(np.uint32(cuts[first]), np.uint32(cuts[last])):
        total = 0.0
        for i in range(start[row], start[row + 1]):
            total += entry[i] * cost[index[i]]
        response[row] = total
