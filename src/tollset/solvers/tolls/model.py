"""The Pyomo model of [TOP] for one f*. The modeller's own model is read and never changed."""

from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.repn.standard_repn import generate_standard_repn
from scipy import sparse

from tollset.errors import ModelError
from tollset.models.base import Model
from tollset.models.toll_set import multiplier_decomposition, toll_set
from tollset.network.arrays import Flags, Floats
from tollset.solvers.equilibrium.side_constrained import SideConstrainedEquilibrium
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.variables import Variables
from tollset.solvers.tolls.policy import Policy, Rule

NO_SUBSIDY = "no subsidies unless a lower bound allows them"


class TollModel:
    """Only the points in `links` can carry a toll. Unless `free`, (4.1) ties tolls to the goals.

    In an `elastic` model each rule of the policy may be broken, by the variables in `breaches`.
    """

    def __init__(
        self, at: SideConstrainedEquilibrium, policy: Policy, free: bool, elastic: bool = False
    ) -> None:
        self.at, self.policy, self._elastic = at, policy, elastic
        goals, points, self._variables = (
            at.goals,
            at.supernetwork.toll_points,
            Variables(policy.model),
        )
        jacobian = points.gradients(goals.functions.jacobian(at.flow))
        at_lower, at_upper = goals.tight(goals.functions.values(at.flow), at.accuracy.violation)
        untied = (at.problem.pinned | free)[points.link] & (points.link >= 0)
        untied |= goals.targets @ abs(jacobian) > 0
        self.tight = np.flatnonzero((at_lower | at_upper) & ~goals.targets)
        at_lower, at_upper = at_lower[self.tight], at_upper[self.tight]
        self._unit = 1 / row_norms(jacobian[self.tight])
        gradient = sparse.csr_array(sparse.diags_array(self._unit) @ jacobian[self.tight])
        self.links = np.flatnonzero(untied | (abs(gradient).sum(axis=0) > 0))
        self.payers = (points.payers @ at.flow)[self.links]

        m = self.model = pyo.ConcreteModel("tolls")
        m.network, ids = at.supernetwork.network, [*at.supernetwork.network.link_ids, None]
        m.links = pyo.Set(initialize=[self._variables.toll_name(j) for j in self.links.tolist()])
        m.link_of = dict(zip(m.links, (ids[a] for a in points.link[self.links]), strict=True))
        m.flow = dict(zip(m.links, self.payers.tolist(), strict=True))
        m.toll = pyo.Var(m.links)
        self.toll = list(m.toll.values())
        m.tie = multiplier_decomposition(
            self.toll, gradient[:, self.links], at_lower, at_upper, ~untied[self.links]
        )
        m.toll_set = toll_set()
        m.extra, m.breach, m.zero = pyo.VarList(), pyo.VarList(), pyo.Var(bounds=(0, 0))
        m.rules = pyo.ConstraintList()

        self.extras: dict[str, Any] = {}
        self.breaches: list[tuple[str, Any, float]] = []
        self.nonlinear: list[tuple[float, Any, float]] = []
        self._floored: set[int] = set()
        self._at_point = dict(zip(self.links.tolist(), self.toll, strict=True))
        for rule in policy.rules:
            self._add_rule(rule)
        # Caps on cost are generated lazily; each of their rows allows this much too much.
        self.cap_excess = [m.extra.add() for _ in policy.caps]
        for cap, excess in zip(policy.caps, self.cap_excess, strict=True):
            excess.setlb(0)
            self._require(cap.owner, -np.inf, excess, 0)
        subsidised = at_lower @ (gradient > 0) + at_upper @ (gradient < 0) > 0
        self.never_negative = {
            id(self.toll[j]) for j in np.flatnonzero(~(untied | subsidised)[self.links])
        }
        self._forbid_subsidies((untied & ~subsidised)[self.links])

    def translate(self, expression: Any) -> Any:
        """A modeller's expression in this model's variables, with flows at f*."""
        if getattr(expression, "is_variable_type", bool)():
            return self._stand_in(expression)
        substitute = {id(v): self._stand_in(v) for v in identify_variables(expression)}
        return replace_expressions(expression, substitute, remove_named_expressions=True)

    def _stand_in(self, variable: Any) -> Any:
        if (point := self._variables.point(variable)) is not None:
            return self._at_point.get(point, 0.0)
        if (load := self._variables.load(variable)) is not None:
            return sum(weight * float(self.at.flow[j]) for j, weight in load.items())
        if variable.fixed:
            return float(pyo.value(variable))
        if variable.model() is not self.policy.model:
            raise ModelError(f"{variable} belongs to another model")
        if variable.name not in self.extras:
            own = self.extras[variable.name] = self.model.extra.add()
            own.domain, own.bounds = variable.domain, variable.bounds
        return self.extras[variable.name]

    def _add_rule(self, rule: Rule) -> None:
        self._require(rule.owner, rule.lower, self.translate(rule.body), rule.upper)

    def _require(self, owner: Any, lower: float, body: Any, upper: float) -> None:
        m, variable, size = self.model, None, 1.0
        if isinstance(body, float) or not hasattr(body, "is_potentially_variable"):
            if lower - 1e-9 * max(1, abs(body)) <= body <= upper + 1e-9 * max(1, abs(body)):
                return
            body = body + m.zero
        elif body.is_variable_type():
            variable, low, high = body, lower, upper
        elif not (form := generate_standard_repn(body, quadratic=False)).is_linear():
            self.nonlinear.append((lower, body, upper))
        elif not form.linear_vars:
            return self._require(owner, lower, float(form.constant), upper)
        else:
            size = max(map(abs, form.linear_coefs))
            if len(form.linear_vars) == 1:
                variable, (weight,) = form.linear_vars[0], form.linear_coefs
                low, high = sorted((side - form.constant) / weight for side in (lower, upper))
        if variable is not None and low > -np.inf:
            self._floored.add(id(variable))
        if self._elastic:
            for sign in (sign for sign, side in ((-1, lower), (1, upper)) if np.isfinite(side)):
                (breach := m.breach.add()).setlb(0)
                self.breaches.append((str(owner), breach, sign * size))
                body = body - sign * size * breach
        elif variable is not None and _narrow(variable, low, high):
            return
        m.rules.add((lower / size, body / size, upper / size))

    def _forbid_subsidies(self, plain: Flags) -> None:
        for j in np.flatnonzero(plain):
            if id(toll := self.toll[j]) not in self._floored:
                self._require(f"{toll} >= 0 ({NO_SUBSIDY})", 0, toll, np.inf)

    def tolls(self) -> Floats:
        """The solver's tolls at all toll points, without its rounding error."""
        toll = np.zeros(len(self.at.supernetwork.toll_points))
        toll[self.links] = [_within_bounds(variable) for variable in self.toll]
        return np.where(abs(toll) > 1e-11, toll, 0)

    def multipliers(self) -> Floats:
        """The β of (4.1) for these tolls. Goals that tie no toll keep their first multiplier."""
        found = self.at.multipliers.copy()
        for k, unit, beta in zip(
            self.tight, self._unit, self.model.tie.multiplier.values(), strict=True
        ):
            if beta.value is not None:
                found[k] = _within_bounds(beta) * unit
        return found

    def load_reference(self) -> bool:
        """Give the variables the first stage's tolls, and say whether the policy permits them."""
        for variable, toll in zip(self.toll, self.at.toll[self.links].tolist(), strict=True):
            variable.set_value(toll, skip_validation=True)
        scaled = (self.at.multipliers[self.tight] / self._unit).tolist()
        for beta, multiplier in zip(self.model.tie.multiplier.values(), scaled, strict=True):
            beta.set_value(multiplier, skip_validation=True)
        self.model.zero.value = 0
        if self.extras or self.policy.caps:
            return False
        bounded = all(_within_bounds(toll) == toll.value for toll in self.toll)
        return bounded and all(row.slack() >= -1e-9 for row in self.model.rules.values())

    def aim(self, block: Model) -> Any:
        """Add a block, and make its objective the only active one."""
        for objective in self.model.component_data_objects(pyo.Objective, active=True):
            objective.deactivate()
        self.model.add_component(f"aim{len(list(self.model.component_objects(pyo.Block)))}", block)
        # Not every solver takes an objective without a variable.
        block.objective.expr = block.objective.expr + self.model.zero
        return block.objective


def _narrow(variable: Any, low: float, high: float) -> bool:
    """Tighten a variable's bounds, unless they would cross, which not every solver takes."""
    low = max(low, -np.inf if variable.lb is None else variable.lb)
    high = min(high, np.inf if variable.ub is None else variable.ub)
    if low <= high:
        variable.bounds = float(low), float(high)
    return low <= high


def _within_bounds(variable: Any) -> float:
    low, high = variable.bounds
    found = variable.value or 0.0
    return min(found if low is None else max(found, low), np.inf if high is None else high)
