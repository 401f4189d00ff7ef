"""The augmented Lagrangian of 5.2.1, with an elastic slack s_k for each goal:

    minimise    potential(f) + Σ_k (β_k s_k + ρ_k s_k² / 2)
    subject to  lower_k <= g_k(f) - s_k <= upper_k,   f in F

The least over s is Rockafellar's augmented Lagrangian, which in this form is smooth and suits any
nonlinear solver. At the solution the next multipliers are β_k + ρ_k s_k (Bertsekas 1982,
Constrained Optimization and Lagrange Multiplier Methods, section 3.1).
"""

from collections.abc import Iterable

import pyomo.core as pyo
from pyomo.core.base.constraint import ConstraintData

from tollset.models.base import Model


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
