"""The native master's quadratic program."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, narrow
from tollset.network.paths.kernels import kernel
from tollset.solvers.master.curvature import summed, times, weighted_squares
from tollset.solvers.problem.lagrangian import Quadratic
from tollset.solvers.problem.side_constraints import row_norms


@dataclass(frozen=True)
class ShiftProblem:
    """Minimise `quadratic` at the flow change `y @ matrix`, over `lower <= y <= upper`.

    The matrix may hold small integers, which `times` and `summed` multiply without a copy.
    """

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    quadratic: Quadratic
    is_choice: Flags

    @cached_property
    def diagonal(self) -> Floats:
        """The curvature of the costs along each shift."""
        return weighted_squares(self.matrix, self.quadratic.curvature)

    @cached_property
    def on_choices(self) -> Floats:
        """The part of that from choices other than the route, such as whether to travel."""
        curvature = self.quadratic.curvature * self.is_choice
        return weighted_squares(self.matrix, curvature) if curvature.any() else 0 * self.diagonal

    @cached_property
    def steady(self) -> Flags:
        """The shifts that a choice's own cost holds in place, whatever the others do."""
        return self.on_choices > self.diagonal / 2

    @cached_property
    def effect(self) -> sparse.csr_array:
        """What each shift does to each goal."""
        if not self.quadratic.rows.nnz:
            return sparse.csr_array((len(self.lower), len(self.quadratic.penalty)))
        # SciPy would copy the whole matrix to match the other's types.
        counted = np.flatnonzero(np.bincount(self.quadratic.rows.indices))
        return self.matrix[:, counted] @ narrow(self.quadratic.rows[:, counted].T.tocsr())

    @cached_property
    def typical_multiplier(self) -> Floats:
        """What a unit of violation may come to cost, for a goal whose multiplier is still small."""
        return np.asarray(abs(self.quadratic.cost).mean() / row_norms(self.quadratic.rows))

    def error(self, shift: Floats, multipliers: Floats) -> float:
        """What further shifts could still save, and what the goals' distance from theirs costs."""
        model = self.quadratic
        change = summed(shift, self.matrix) if shift.any() else np.zeros(len(model.cost))
        cost = model.cost + model.curvature * change + multipliers @ model.rows
        value = model.rows @ change - multipliers / model.penalty
        lower_or_near = np.where(multipliers < 0, model.below, value.clip(model.below, model.above))
        lag = abs(value - np.where(multipliers > 0, model.above, lower_or_near))
        excess = excess_of(times(self.matrix, cost), shift, self.lower, self.upper)
        return excess + inner(lag, abs(multipliers) + self.typical_multiplier)

    def around(self, shift: Floats, free: Ints) -> "ShiftProblem":
        """The problem in further changes to the `free` shifts, from the point `shift`."""
        old, change = self.quadratic, summed(shift, self.matrix)
        moved = old.rows @ change
        cost = old.cost + old.curvature * change
        quadratic = replace(old, cost=cost, below=old.below - moved, above=old.above - moved)
        lower, upper = (self.lower - shift)[free], (self.upper - shift)[free]
        return ShiftProblem(
            self.matrix[free].astype(float), lower, upper, quadratic, self.is_choice
        )


@kernel
def excess_of(reduced_cost: Floats, shift: Floats, lower: Floats, upper: Floats) -> float:
    """What the shifts would save by going all the way to their cheaper bound."""
    total = 0.0
    for j, cost in enumerate(reduced_cost):
        total += max(cost * (shift[j] - lower[j]), cost * (shift[j] - upper[j]))
    return total


def squared(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)


def shifted(start: Floats, step: Floats, lower: Floats, upper: Floats) -> Floats:
    """`start + step`, exactly on a bound where the step goes all the way."""
    return np.where(
        step <= lower - start, lower, np.where(step >= upper - start, upper, start + step)
    )
