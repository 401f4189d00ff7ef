"""What the drivers need from a solver, and how a model is prepared for one.

A solver's tolerances are absolute, and users' units vary. So a model may ask to be scaled, with
Pyomo's suffix `scaling_factor`, which holds one over the unit of some of its variables. The others
get theirs from the rows that they share with those. Factors are powers of two, and round nothing.

Rows on one variable are constraints that a modeller can deactivate. Handed over as bounds they cost
a solver nothing, count against no licence, and do not rob an interior-point method of its interior.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.base import Expression, Model, active
from tollset.models.expressions import Linear, linear_terms
from tollset.network.arrays import Flags, Floats
from tollset.solvers.problem.components import blaming, bounds, limits
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor

# "no optimum" is a solver's "infeasible or unbounded". "stopped" is any limit, ours or its own.
Status = Literal["optimal", "infeasible", "unbounded", "no optimum", "stopped", "failed"]


@dataclass(frozen=True)
class Outcome:
    """With `has_solution`, the model's variables hold a feasible point.

    `bound` is what the solver proved of the optimum. With integer variables "optimal" means no more
    than that: the solver stops at whatever gap it was given.
    """

    status: Status
    has_solution: bool = False
    bound: float | None = None

    @property
    def stopped(self) -> bool:
        return self.status == "stopped"


class WrongClass(SolverError):
    """The solver does not take problems of this class."""


class Adapter(Protocol):
    name: str

    def solve(self, model: Model, monitor: Monitor) -> Outcome:
        """Solve the model as it now stands, reusing whatever the last solve of it left.

        Between solves by one adapter, rows may come and go, and bounds and the objective may
        change. Any other edit needs a new adapter.
        """


def is_scaled(model: Model) -> bool:
    return bool(model.component("scaling_factor"))


def declared_unit(model: Model, variable: object) -> float:
    """0 for a variable that has none."""
    factors = model.scaling_factor
    factor = factors.get(variable) or factors.get(variable.parent_component())  # type: ignore[attr-defined]
    return 1 / factor if factor else 0.0


def with_derived_units(rows: sparse.csr_array, unit: Floats) -> Floats:
    """Give each variable of unit 0 the largest in which it outweighs the others in no row."""
    unit, entries = unit.copy(), abs(rows).tocoo()
    row, column, weight = (part[entries.data > 0] for part in (*entries.coords, entries.data))
    while (unit[column] == 0).any():
        size = np.zeros(rows.shape[0])
        np.maximum.at(size, row, weight * unit[column])
        if not (new := (unit[column] == 0) & (size[row] > 0)).any():
            break
        unit[column[new]] = np.inf
        np.minimum.at(unit, column[new], size[row[new]] / weight[new])
    return power_of_two(np.where(unit > 0, unit, 1))


def row_units(rows: sparse.csr_array, unit: Floats, integer: Flags) -> Floats:
    """The size of each row's largest term. A big M on an integer variable does not count."""
    continuous = row_norms(rows @ sparse.diags_array(unit * ~integer), empty=0)
    return power_of_two(np.where(continuous > 0, continuous, row_norms(rows)))


def power_of_two(number: Floats) -> Floats:
    return np.exp2(np.round(np.log2(number)))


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
