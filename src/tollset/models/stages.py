"""The blocks of the two stages: the augmented Lagrangian of 5.2.1, and the toll set T of (5.1).

In the first, each goal has an elastic slack s_k:

    minimise    potential(f) + Σ_k (β_k s_k + ρ_k s_k² / 2)
    subject to  lower_k <= g_k(f) - s_k <= upper_k,   f in F

The least over s is Rockafellar's augmented Lagrangian, which in this form is smooth and suits any
nonlinear solver. At the solution the next multipliers are β_k + ρ_k s_k (Bertsekas 1982,
Constrained Optimization and Lagrange Multiplier Methods, section 3.1).

T holds the tolls that make f* an equilibrium:

    Δᵀ(t + p) - Γπ >= 0       (5.1a)  no route costs less than its pair's π
    (t + p)·f* - d·π = 0      (5.1b)  no traveller pays more than that
    p - ∇g(f*) β = 0          (5.1c)  tolls are multipliers times the gradients of the goals
    β·g(f*) = 0               (5.1d)  a slack goal has no multiplier
    β >= 0                    (5.1e)  or β <= 0, at a lower limit

(5.1a) has a row for each route, so its rows are added as they are found to be violated.

The literal form has π as a variable. The form by differences eliminates it: π_w is the cost of the
pair's basic route, so (5.1b) says that the pair's other used routes cost the same, and (5.1a) that
no route costs less. Each row is then the difference of two routes. It holds only the links on which
they differ, and most rows serve many pairs.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.models.base import Model
from tollset.models.expressions import weighted_sums
from tollset.network.arrays import Flags, Floats


def augmented_lagrangian(m: Model) -> None:
    """Add the components, as yet for no goal and no potential."""
    m.multiplier = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, doc="β, by goal")
    m.penalty = pyo.Param(pyo.Any, mutable=True, within=pyo.PositiveReals, doc="ρ, by goal")
    m.elastic_slack = pyo.Var(pyo.Any, dense=False, doc="s, by goal")
    m.potential = pyo.Expression(expr=0, doc="Its gradient is the link costs")
    m.augmented_lagrangian = pyo.Objective(expr=m.potential)


def relax(m: Model, goal: ConstraintData, name: str) -> None:
    """Give a constraint its elastic slack."""
    lower, body, upper = goal.to_bounded_expression()
    relaxed = body - m.elastic_slack[name]
    goal.set_value((relaxed, upper) if goal.equality else (lower, relaxed, upper))
    m.elastic_slack[name].value = 0


def penalise(m: Model, goals: Iterable[str]) -> None:
    """State the objective for these goals."""
    beta, rho, s = m.multiplier, m.penalty, m.elastic_slack
    terms = (beta[k] * s[k] + rho[k] / 2 * s[k] ** 2 for k in goals)
    m.augmented_lagrangian.expr = m.potential + pyo.quicksum(terms)


def toll_set(goals: Sequence[str]) -> Model:
    """The block of (5.1), with a multiplier β for each of the goals and as yet no row."""
    block = pyo.Block(concrete=True)
    block.multiplier = pyo.Var(goals, doc="β")
    block.no_shortcut_5_1a = pyo.ConstraintList(doc="(5.1a) No route is cheaper than a used one")
    block.no_excess_5_1b = pyo.ConstraintList(doc="(5.1b) Used routes cost the same")
    block.no_negative_cycle = pyo.ConstraintList(doc="No cycle pays, as 5.1 assumes of P")
    return block


def variable_least_cost(block: Model, pairs: Sequence[Hashable]) -> None:
    """π_w, for the literal form."""
    block.least_cost = pyo.Var(pairs, doc="π")


def constraint_decomposition(
    block: Model, tolls: Mapping[Hashable, VarData], gradient: sparse.csr_array
) -> None:
    """p = ∇g(f*) β for these tolls, given a row of `gradient` for each and a column for each β."""
    shares = weighted_sums(gradient, list(block.multiplier.values()))
    block.decomposition_5_1c = pyo.Constraint(pyo.Any, doc="(5.1c) p = ∇g(f*) β")
    for (name, toll), share in zip(tolls.items(), shares, strict=True):
        block.decomposition_5_1c[name] = toll, share if share.nargs() else 0


def constraint_complementarity(block: Model, slack: Flags) -> None:
    """β_k = 0 where goal k is slack at f*."""
    block.complementarity_5_1d = pyo.Constraint(pyo.Any, doc="(5.1d) β g(f*) = 0")
    for (goal, beta), is_slack in zip(block.multiplier.items(), slack, strict=True):
        if is_slack:
            block.complementarity_5_1d[goal] = beta, 0


def constraint_sign(block: Model, upper: Flags, lower: Flags) -> None:
    """β_k >= 0 where only an `upper` limit counts, and β_k <= 0 where only a `lower` one does."""
    block.sign_5_1e = pyo.Constraint(pyo.Any, doc="(5.1e) β >= 0 at an upper limit")
    for (goal, beta), above, below in zip(block.multiplier.items(), upper, lower, strict=True):
        if above != below:
            block.sign_5_1e[goal] = (0, beta, None) if above else (None, beta, 0)


def constraint_stationarity(
    block: Model, names: Sequence[str], gradient: sparse.csr_array, lower: Floats, upper: Floats
) -> None:
    """(5.1c) for the goals' own variables y, which carry no toll: ∇_y g β lies within limits.

    The limits are zero, except on the side on which a bound of y takes up the difference.
    """
    block.stationarity_5_1c = pyo.Constraint(pyo.Any, doc="(5.1c) ∇g β = 0 in a goal's variable")
    sums = weighted_sums(gradient, list(block.multiplier.values()))
    for name, body, low, high in zip(names, sums, lower.tolist(), upper.tolist(), strict=True):
        if body.nargs() and (low, high) != (-float("inf"), float("inf")):
            block.stationarity_5_1c[name] = low, body, high


def add_rows(
    family: pyo.ConstraintList,
    variables: Sequence[VarData],
    rows: sparse.csr_array,
    lower: Floats,
    upper: Floats,
) -> list[ConstraintData]:
    """Add lower <= rows @ variables <= upper: for a route difference z, a bound -z·t(f*) on z·p."""
    limits = zip(weighted_sums(rows, variables), lower.tolist(), upper.tolist(), strict=True)
    return [family.add((low, body, high)) for body, low, high in limits]
