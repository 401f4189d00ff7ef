"""The units in which a solver sees a model. Its tolerances are absolute, and users' units vary.

A model asks for this with Pyomo's suffix `scaling_factor`, which holds one over the unit of some of
its variables. The others get theirs from the rows that they share with those. All factors are
powers of two, so scaling rounds nothing.
"""

import numpy as np
from scipy import sparse

from tollset.models.base import Model
from tollset.network.arrays import Flags, Floats
from tollset.solvers.problem.side_constraints import row_norms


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
