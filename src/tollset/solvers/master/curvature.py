"""Products with the matrix of shifts, on all cores. Conjugate gradients spend most time here."""

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints
from tollset.network.paths.kernels import in_parallel, kernel

# Fixed, so that sums are rounded alike on any number of cores.
SLICES = 2
Rows = tuple[Ints, Ints, Floats]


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
