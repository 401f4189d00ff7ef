"""Whether constraints are convex, judged by their Hessians at a spread of points."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.network.arrays import Flags, Floats, Ints
from tollset.solvers.problem.functions import Functions


def spread(centre: Floats, reach: float) -> list[Floats]:
    """The centre, and points from a thousandth of the reach to all of it."""
    random = np.random.default_rng(0)
    even = [np.full(len(centre), reach * share) for share in (0.001, 0.03, 0.3, 1)]
    return [centre, *even, *(reach * 10 ** random.uniform(-3, 0, (6, len(centre))))]


def not_convex(functions: Functions, lower: Floats, upper: Floats, points: list[Floats]) -> Flags:
    """The rows of `lower <= functions <= upper` that curve the wrong way at one of the points."""
    faulty = np.zeros(len(functions), bool)
    pattern = functions.jacobian(None)
    for sign, limit in (1, upper), (-1, lower):
        for rows in _disjoint(pattern, np.flatnonzero(functions.nonlinear & np.isfinite(limit))):
            weights = np.zeros(len(functions))
            weights[rows] = sign
            for point in points:
                bent = _indefinite(functions.hessian(point, weights))
                faulty[rows] |= pattern[rows] @ bent > 0
    return faulty


def _disjoint(pattern: sparse.csr_array, rows: Ints) -> Iterator[list[int]]:
    """Groups of rows that share no variable, so that one Hessian shows each of them."""
    waiting = rows.tolist()
    while waiting:
        taken = np.zeros(pattern.shape[1], bool)
        group: list[int] = []
        later: list[int] = []
        for row in waiting:
            columns = pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]
            if taken[columns].any():
                later.append(row)
            else:
                taken[columns] = True
                group.append(row)
        yield group
        waiting = later


def _indefinite(hessian: sparse.csr_array) -> Floats:
    """1 for each variable in a block that has a negative eigenvalue."""
    hessian.data[~np.isfinite(hessian.data)] = 0
    _, label = connected_components(abs(hessian), directed=False)
    bent, sizes = hessian.diagonal() < 0, np.bincount(label)
    for block in np.flatnonzero(sizes > 1):
        inside = np.flatnonzero(label == block)
        spectrum = np.linalg.eigvalsh(hessian[inside][:, inside].toarray())
        bent[inside] = spectrum[0] < -1e-10 * abs(spectrum).max()
    return bent.astype(float)
