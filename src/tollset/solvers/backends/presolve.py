"""Rows on one variable, handed to a solver as that variable's bounds.

A model states such rows as named constraints, which a modeller can deactivate. As bounds they cost
a solver nothing, count against no licence, and do not rob an interior-point method of its interior.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from tollset.models.base import Model, active
from tollset.models.expressions import Linear, linear_terms
from tollset.models.sites import Expression
from tollset.solvers.problem.components import blaming, bounds, limits
from tollset.solvers.problem.tolerances import SOLVER


class Presolve:
    """Deactivates the rows that it turns into bounds, and those that hold whatever is chosen."""

    def __init__(self) -> None:
        self._rows: list[ConstraintData] = []
        self._bounds: dict[int, tuple[VarData, Expression, Expression]] = {}

    def absorb(self, rows: list[ConstraintData]) -> None:
        """A variable that earlier rows have pinned counts as a number in later ones."""
        for row in rows:
            lower, body, upper = limits(row)
            with blaming(row):
                terms = linear_terms(body)
            if terms is not None and self._absorbed(lower, terms, upper):
                row.deactivate()
                self._rows.append(row)

    def _absorbed(self, lower: float, terms: Linear, upper: float) -> bool:
        constant, size = terms[0], abs(terms[0])
        free: list[tuple[VarData, float, float, float]] = []
        for variable, weight in zip(*terms[1:], strict=True):
            low, high = bounds(variable)
            if low == high:
                constant, size = constant + weight * low, size + abs(weight * low)
            elif weight:
                if free:
                    return False
                free.append((variable, weight, low, high))
        if not free:
            return bool(lower - SOLVER * size <= constant <= upper + SOLVER * size)
        ((variable, weight, low, high),) = free
        least, most = sorted((side - constant) / weight for side in (lower, upper))
        low, high = max(low, least), min(high, most)
        if not variable.is_continuous():
            low, high = np.ceil(low - SOLVER), np.floor(high + SOLVER)
        # Not every solver takes bounds that cross, so such a row stays.
        if low <= high:
            self.bound(variable, low, high)
        return bool(low <= high)

    def bound(self, variable: VarData, low: float, high: float) -> None:
        self._bounds.setdefault(id(variable), (variable, variable.lower, variable.upper))
        variable.bounds = float(low), float(high)
        if low == high and not variable.fixed:
            variable.set_value(float(low), skip_validation=True)

    def settle(self) -> None:
        """Bring each bounded variable within its bounds. No solver sees one that is in no row."""
        for variable, *_ in self._bounds.values():
            if not variable.fixed:
                low, high = bounds(variable)
                variable.set_value(min(max(variable.value or 0.0, low), high), skip_validation=True)

    def undo(self) -> None:
        for row in self._rows:
            row.activate()
        for variable, lower, upper in self._bounds.values():
            variable.lower, variable.upper = lower, upper


@contextmanager
def presolved(
    model: Model, spared: Callable[[ConstraintData], bool] = lambda _: False
) -> Iterator[Presolve]:
    """Afterwards the model is as it was, but for the values of its variables."""
    presolve = Presolve()
    try:
        presolve.absorb([row for row in active(model, pyo.Constraint) if not spared(row)])
        presolve.settle()
        yield presolve
    finally:
        presolve.undo()
