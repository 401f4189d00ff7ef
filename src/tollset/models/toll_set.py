"""The set T of tolls that make f* an equilibrium: the system (5.1).

Let π_w be the cost of one used route of pair w. Then (5.1b) says that the pair's other used routes
cost the same, and (5.1a) that no route costs less. Each row is the difference of two routes, so it
holds only the links on which they differ, and most rows serve many pairs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from tollset.models.base import Model
from tollset.network.arrays import Flags, Floats


def toll_set() -> Model:
    """An outer approximation of T, at first without a row."""
    block = pyo.Block(concrete=True)
    block.cuts = pyo.ConstraintList()
    return block


def add_cuts(
    block: Model, toll: Sequence[Any], rows: sparse.csr_array, lower: Floats, upper: Floats
) -> list[Any]:
    """Add lower <= rows @ toll <= upper: for a route difference z, the bound -z·t(f*) on z·p."""
    limits = zip(weighted_sums(rows, toll), lower.tolist(), upper.tolist(), strict=True)
    return [block.cuts.add((low, body, high)) for body, low, high in limits]


def multiplier_decomposition(
    toll: Sequence[Any], gradient: sparse.csr_array, at_lower: Flags, at_upper: Flags, tied: Flags
) -> Model:
    """p = ∇g(f*) β (4.1, 5.1c) on the tied links, given the gradients of the tight goals (5.1d).

    β is at least 0 at an upper limit (5.1e), at most 0 at a lower one, and free at both.
    """
    block = pyo.Block(concrete=True)
    block.multiplier = beta = pyo.Var(
        range(gradient.shape[0]),
        bounds=lambda _, k: (None if at_lower[k] else 0, None if at_upper[k] else 0),
    )
    shares = weighted_sums(gradient.T.tocsr(), list(beta.values()))
    block.decomposes = pyo.Constraint(
        np.flatnonzero(tied).tolist(), rule=lambda _, a: toll[a] == shares[a]
    )
    return block


def weighted_sums(matrix: sparse.csr_array, variables: Sequence[Any]) -> list[Any]:
    """`matrix @ variables`, built without Pyomo's slow operator overloading."""
    terms = [
        variables[j] if weight == 1 else MonomialTermExpression((weight, variables[j]))
        for j, weight in zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)
    ]
    start = matrix.indptr.tolist()
    return [LinearExpression(terms[start[i] : start[i + 1]]) for i in range(len(start) - 1)]
