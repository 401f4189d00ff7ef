"""Array types, and helpers for ragged arrays stored as values plus start offsets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Keys = NDArray[np.uint64]


def offsets(counts: Any) -> Ints:
    """Where each group starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def owners(starts: Ints) -> Ints:
    """The group of each value."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def members(starts: Ints, groups: Ints) -> Ints:
    """The positions of the values of the given groups, in that order."""
    counts = starts[groups + 1] - starts[groups]
    packed = offsets(counts)
    return np.arange(packed[-1]) + np.repeat(starts[groups] - packed[:-1], counts)


def place_among(keys: Ints, wanted: Ints) -> Ints:
    """The place of each wanted key among the keys, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    place = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[place] == wanted, place, -1)


def totals(group: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(group, values, count).astype(float, copy=False)


def different(values: Ints) -> Ints:
    """Each value once, in rising order. On many values, NumPy's `unique` takes 50 times as long."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def inner(left: Floats, right: Floats) -> float:
    """A dot product that leaves BLAS asleep: its spinning threads would starve the kernels."""
    return float(np.einsum("i,i", left, right))


def narrow(matrix: sparse.csr_array) -> sparse.csr_array:
    """The same matrix with 32-bit indices."""
    index, start = (i.astype(np.int32, copy=False) for i in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, index, start), shape=matrix.shape)


def selection(column: Ints, size: int, weight: Floats | None = None) -> sparse.csr_array:
    """A matrix with one entry in each row."""
    weight = np.ones(len(column)) if weight is None else weight
    start = np.arange(len(column) + 1)
    found = sparse.csr_array((weight, column, start), (len(column), size), copy=True)
    found.eliminate_zeros()
    return found
