"""The Pyomo model of [TOP] for one f*, with its objectives. The study's own is never changed.

flow, cost, ...   as in the study, but numbers: their values at f*
toll[a]           p_a; fixed at 0 on a link that no goal gives a toll
tollable          the tolls that (5.1c) lets differ from zero
toll_set          the system (5.1); see `models/stages.py`
policy            the study's rules under their own names, and the default `no_subsidy`
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import ModelError, TollsetError
from tollset.models import objectives, stages
from tollset.models.base import (
    Expression,
    Model,
    active,
    all_toll_points,
    in_period,
    kinds,
    namesake,
    network_model,
    parameter_flow_and_cost,
    periods_of,
    toll_at,
    variable_toll,
)
from tollset.models.copying import Copier
from tollset.models.expressions import as_bounds, is_number, linear_terms, variables_in
from tollset.network.arrays import Flags, Floats
from tollset.solvers.backends.factory import adapter
from tollset.solvers.problem import figures, varied
from tollset.solvers.problem.compilation import (
    Reference,
    TollObjective,
    default_objective,
    is_expression,
    is_revenue,
)
from tollset.solvers.problem.components import (
    Variables,
    blaming,
    bounds,
    require_interval,
    require_known_kinds,
)
from tollset.solvers.problem.policy import Policy, Values
from tollset.solvers.problem.reading import Row
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium
from tollset.solvers.problem.tolerances import CONSERVATION, SOLVER_NOISE, TOLL_UNIT
from tollset.solvers.runtime import Monitor


@dataclass(frozen=True, eq=False)
class MultiplierDecomposition:
    """Which rows of (5.1c) to (5.1e) hold.

    Attributes:
        gradient: goals × toll points, the toll that one unit of each multiplier brings about.
        untied: the toll points that (5.1c) leaves free.
        slack: the goals that (5.1d) leaves no multiplier.
        at_lower, at_upper: the limits that count for the sign of a multiplier (5.1e).
        may_subsidise: the untied points whose toll may be negative without a rule that says so.
    """

    gradient: sparse.csr_array
    untied: Flags
    slack: Flags
    at_lower: Flags
    at_upper: Flags
    may_subsidise: Flags

    @classmethod
    def of(cls, solution: SideConstrainedEquilibrium) -> "MultiplierDecomposition":
        goals, points = solution.goals, solution.supernetwork.toll_points
        gradient = points.gradients(goals.functions.jacobian(solution.flow)) / points.money
        gradient.eliminate_zeros()
        lower, upper = goals.tight(
            goals.functions.values(solution.flow), solution.accuracy.violation
        )
        slack = ~(lower | upper) & ~goals.targets
        subsidised = (lower & ~goals.targets) @ (gradient > 0) | (upper & ~goals.targets) @ (
            gradient < 0
        )
        lower, upper = (
            np.where(slack, np.isfinite(s), t)
            for s, t in ((goals.lower, lower), (goals.upper, upper))
        )
        return cls(gradient, varied.untied(solution.problem), slack, lower, upper, subsidised)

    def freed(self, tolls: Flags) -> "MultiplierDecomposition":
        """With these tolls allowed whatever the goals (Example 6.1)."""
        return replace(self, untied=self.untied | tolls)

    @property
    def tollable(self) -> Flags:
        return np.asarray(self.untied | (~self.slack @ abs(self.gradient) > 0))

    @property
    def never_negative(self) -> Flags:
        """The tied tolls that the signs of the multipliers keep from being subsidies."""
        lower, upper = self.at_lower & ~self.slack, self.at_upper & ~self.slack
        return np.asarray(
            ~(self.untied | lower @ (self.gradient > 0) | upper @ (self.gradient < 0))
        )


class TollModel:
    """`points` are the toll points that can carry a toll, and `toll` their variables.

    In an `elastic` model each rule may be broken, by the variables in `elastic_slacks`.
    """

    def __init__(
        self,
        solution: SideConstrainedEquilibrium,
        policy: Policy,
        decomposition: MultiplierDecomposition,
        elastic: bool = False,
    ) -> None:
        self.solution = solution
        self.policy = policy
        self.decomposition = decomposition
        self.is_elastic = elastic
        # Whether a modeller has the model in hand, and may have added anything to it.
        self.is_edited = False
        self.unit = TOLL_UNIT * solution.state.scales.trip_toll
        self.model = m = network_model(solution.supernetwork)
        m.name = "tolls"
        self.copier = Copier(m, self._stand_in)
        # Logit flows never vanish, but those below the error in conservation pay nothing.
        least = (
            CONSERVATION * solution.state.scales.trips.sum() * (m.supernetwork.entropy is not None)
        )
        self._flow = np.where(solution.flow > least, solution.flow, 0)
        stated = self._flow if solution.expected is None else solution.expected
        parameter_flow_and_cost(m, stated, solution.problem.costs.travel_cost(solution.flow))
        self._variable_toll()
        self._constraint_toll_set()
        self._constraint_policy()
        self._constraint_no_subsidy()
        self._declare_units()

    def _variable_toll(self) -> None:
        m, decomposition = self.model, self.decomposition
        variable_toll(m, unmentioned=(0, 0))
        self.touched = decomposition.untied | (abs(decomposition.gradient).sum(axis=0) > 0)
        s, points = self.solution.supernetwork, self.solution.supernetwork.toll_points
        groups = [*s.index.toll_groups, None]
        for j in np.flatnonzero(self.touched & (points.link < 0)).tolist():
            if points.route[j] >= 0:
                m.route_toll[int(s.index.route_number[points.route[j]])].bounds = None, None
            else:
                period, _, site = s.index.label(points.site[j])
                toll_at(in_period(m, period), site, groups[points.group[j]]).bounds = None, None
        place = Variables(m).point
        self.by_point = {cast(int, place(point.toll)): point for point in all_toll_points(m)}
        for j, point in self.by_point.items():
            if not self.touched[j]:
                point.toll.fix(0)
        m.tollable = pyo.Set(dimen=1)
        self.retie(decomposition)

    def retie(self, decomposition: MultiplierDecomposition) -> None:
        self.decomposition, self.points = decomposition, np.flatnonzero(decomposition.tollable)
        self.toll = [self.by_point[j].toll for j in self.points.tolist()]
        self.model.tollable.set_value([self.by_point[j].name for j in self.points.tolist()])

    def _constraint_toll_set(self) -> None:
        decomposition, goals = self.decomposition, self.solution.goals
        self.model.toll_set = block = stages.toll_set(goals.names)
        tied = np.flatnonzero(self.touched & ~decomposition.untied).tolist()
        tolls = {self.by_point[j].name: self.by_point[j].toll for j in tied}
        stages.constraint_complementarity(block, decomposition.slack)
        stages.constraint_sign(block, decomposition.at_upper, decomposition.at_lower)
        stages.constraint_decomposition(block, tolls, decomposition.gradient.T.tocsr()[tied])
        if (own := goals.variables) is not None:
            rows = sparse.csr_array(own.jacobian(self.solution.flow).T)
            # As with routes, a row is widened so that the first stage's multipliers satisfy it.
            residual = rows @ (
                self.solution.multipliers * self.solution.supernetwork.toll_points.money
            )
            # A variable is at a bound if the way there would not show in any goal.
            near = self.solution.accuracy.violation / row_norms(
                sparse.csr_array(rows / goals.scale)
            )
            lower = np.where(own.value >= own.upper - near, -np.inf, np.minimum(residual, 0))
            upper = np.where(own.value <= own.lower + near, np.inf, np.maximum(residual, 0))
            stages.constraint_stationarity(block, own.names, rows, lower, upper)
        self._families = ComponentSet(block.component_objects(pyo.Constraint))
        lazy = block.no_shortcut_5_1a, block.no_excess_5_1b, block.no_negative_cycle
        self._lazy = ComponentSet(lazy)
        self.tie_families = block.decomposition_5_1c, block.complementarity_5_1d, block.sign_5_1e

    def is_route_row(self, constraint: ConstraintData) -> bool:
        """Whether it is one of the rows of T that come and go."""
        return constraint.parent_component() in self._lazy

    def is_of_toll_set(self, constraint: ConstraintData) -> bool:
        """Whether it belongs to one of the families of (5.1), rather than to a modeller."""
        return constraint.parent_component() in self._families

    def _constraint_policy(self) -> None:
        self.model.policy = pyo.Block()
        self.own_variables: dict[str, VarData] = {}
        self.elastic_slacks: list[tuple[Component, VarData, float]] = []
        self.floored = ComponentSet()
        self.twins = [self.add_rule(rule) for rule in self.policy.rules]
        self.caps = [self.copier.block(cap) for cap in self.policy.caps]
        # The rows of a cap are generated later, and each may exceed its limit by the same amount.
        self.cap_excess = ComponentMap(
            (twin, self._slack(cap, 1))
            for cap, twin in zip(self.policy.caps, self.caps, strict=True)
            if self.is_elastic
        )

    def add_rule(self, rule: Row) -> ConstraintData:
        with blaming(rule.owner):
            body = self.copier.expression(rule.body)
            if is_number(body) or not body.is_potentially_variable():
                body = body + self.zero
            terms = linear_terms(body)
            single = terms and as_bounds(rule.lower, terms, rule.upper)
            # The default stays behind a floor of 0 or more, in case a modeller deactivates that.
            if single and -np.inf < single[1] < (np.inf if self.is_elastic else 0):
                self.floored.add(single[0])
            if self.is_elastic:
                size = max(map(abs, terms[2]), default=1) if terms else 1
                body = self.eased(rule._replace(body=body), size)
            if rule.period is not None:
                return self._in_periods.add((rule.lower, body, rule.upper))
            if rule.owner.ctype is pyo.Constraint:
                return self.copier.constraint(rule.owner, body)
            return self._toll_bounds.add((rule.lower, body, rule.upper))

    @cached_property
    def _toll_bounds(self) -> pyo.Constraint:
        return self.add(
            "toll_bounds", pyo.ConstraintList(doc="Bounds on the study's tolls"), self.model.policy
        )

    @cached_property
    def _in_periods(self) -> pyo.Constraint:
        doc = "The rules on the tolls of all periods, for each of them"
        return self.add("in_periods", pyo.ConstraintList(doc=doc), self.model.policy)

    def _constraint_no_subsidy(self) -> None:
        doc = "A toll that no goal gives a sign is at least 0, unless a rule has a lower floor"
        self.no_subsidy = self.add(
            "no_subsidy", pyo.Constraint(pyo.Any, doc=doc), self.model.policy
        )
        for j in np.flatnonzero(
            self.decomposition.untied & ~self.decomposition.may_subsidise
        ).tolist():
            name, toll, *_ = self.by_point[j]
            if toll not in self.floored:
                rule = (
                    Row(f"{self.no_subsidy}[{name}]", 0, toll, np.inf) if self.is_elastic else None
                )
                self.no_subsidy[name] = 0, toll if rule is None else self.eased(rule, 1), None

    def _declare_units(self) -> None:
        m = self.model
        m.scaling_factor = pyo.Suffix(doc="One over the units in which tollset's solvers work")
        if np.ptp(self.unit) == 0:
            tolls = [block.component(kind.toll) for block in periods_of(m) for kind in kinds(m)]
            for toll in [*tolls, m.route_toll] if m.supernetwork.routes is not None else tolls:
                m.scaling_factor[toll] = 1 / float(self.unit[0])
        else:
            m.scaling_factor.update(
                (p.toll, 1 / float(self.unit[j])) for j, p in self.by_point.items()
            )

    def eased(self, rule: Row, size: float) -> Expression:
        """A rule's body, less an elastic slack for each of its limits."""
        body = rule.body
        for sign, side in (-1, rule.lower), (1, rule.upper):
            if np.isfinite(side):
                body = body - sign * size * self._slack(rule.owner, sign * size)
        return body

    def _slack(self, owner: Component, size: float) -> VarData:
        (slack := self._slacks.add()).setlb(0)
        self.elastic_slacks.append((owner, slack, size))
        return slack

    @cached_property
    def _slacks(self) -> pyo.VarList:
        return self.add("elastic_slack", pyo.VarList())

    @cached_property
    def zero(self) -> VarData:
        """For rows and objectives that would otherwise hold no variable."""
        return self.add("zero", pyo.Var(bounds=(0, 0), initialize=0))

    def add(self, name: str, component: Component, block: Model | None = None) -> Component:
        """Add a component under this name, or a longer one if a modeller has taken it."""
        block = self.model if block is None else block
        while hasattr(block, name):
            name += "_"
        block.add_component(name, component)
        return component

    def _stand_in(self, node: Expression) -> Expression | None:
        """A toll is this model's, a flow is its value at f*, and other variables get twins."""
        variables = self.policy.variables
        if not node.is_variable_type():
            return None
        if (point := variables.point(node)) is not None:
            own = self.by_point.get(point)
            if own is None:
                return namesake(node, self.model)
            return own.toll
        if (load := variables.load(node)) is not None:
            return sum(weight * float(self._flow[j]) for j, weight in load.items())
        if not variables.knows(node):
            raise ModelError(f"{node} belongs to another model")
        if variables.is_dormant(node):
            return float(pyo.value(node))
        of_goals = self.solution.goals.variables
        if of_goals is not None and node.name in of_goals.names:
            raise ModelError(f"{node} is used by both the goals and the policy: give each its own")
        bounds(node)
        require_interval(node)
        twin = self.copier.twin(node)
        if not twin.fixed:
            self.own_variables[node.name] = twin
        return twin

    def tolls(self) -> Floats:
        """The solver's tolls at all toll points, without its rounding error."""
        toll = np.zeros(len(self.unit))
        toll[self.points] = [within_bounds(variable) for variable in self.toll]
        return np.where(abs(toll) > SOLVER_NOISE * self.unit, toll, 0)

    def multipliers(self) -> Floats:
        """The β of (4.1) for these tolls. Goals that tie no toll keep their first multiplier."""
        solution = self.solution
        ties = abs(self.decomposition.gradient) @ ~self.decomposition.untied > 0
        beta = np.array([within_bounds(b) for b in self.model.toll_set.multiplier.values()], float)
        in_cost = beta / solution.supernetwork.toll_points.money
        return np.where(ties & ~solution.goals.targets, in_cost, solution.multipliers)

    def reference_tolls(self) -> dict[Hashable, float]:
        """The first stage's tolls, by name."""
        toll = self.solution.state.toll.tolist()
        return {self.by_point[j].name: toll[j] for j in self.points.tolist()}

    def load_reference(self) -> None:
        """Give the variables the first stage's tolls and multipliers."""
        permitted = np.where(self.decomposition.tollable, self.solution.state.toll, 0)
        self.load(permitted, self.solution.multipliers * ~self.decomposition.slack, {})

    def load_tolls(self, toll: Floats) -> None:
        for j in np.flatnonzero(self.touched | self.decomposition.untied).tolist():
            if not (variable := self.by_point[j].toll).fixed:
                variable.set_value(float(toll[j]), skip_validation=True)

    def load(self, toll: Floats, multipliers: Floats, own: Values) -> None:
        self.load_tolls(toll)
        money = multipliers * self.solution.supernetwork.toll_points.money
        for variable, value in (
            *zip(self.model.toll_set.multiplier.values(), money.tolist(), strict=True),
            *(
                (variable, own[name])
                for name, variable in self.own_variables.items()
                if name in own
            ),
        ):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)


def within_bounds(variable: VarData) -> float:
    low, high = bounds(variable)
    return min(max(variable.value or 0.0, low), high)


@dataclass(frozen=True, eq=False)
class StatedObjective:
    """An objective as it was `given`, on a toll model. Any `block` holds its own rows."""

    given: TollObjective
    objective: ObjectiveData
    block: Model = None

    def activate(self) -> None:
        (self.objective if self.block is None else self.block).activate()

    def deactivate(self) -> None:
        (self.objective if self.block is None else self.block).deactivate()

    @property
    def is_reference(self) -> bool:
        return isinstance(self.given, Reference)

    def complete(self, stage: TollModel) -> None:
        """Give the block's own variables, such as the largest toll, their best values."""
        if hasattr(self.block, "complete"):
            return self.block.complete()
        if self.block is None or not active(self.block, pyo.Var):
            return None
        m, held = (
            stage.model,
            [v for v in (*stage.toll, *stage.own_variables.values()) if not v.fixed],
        )
        m.toll_set.deactivate()
        m.policy.deactivate()
        self.activate()
        for variable in held:
            variable.fix(variable.value or 0, skip_validation=True)
        outcome = adapter(None).solve(m, Monitor())
        for variable in held:
            variable.unfix()
        self.deactivate()
        if not outcome.has_solution:
            raise ModelError(
                f"the objective {self.objective} has no value at some permitted tolls: move its "
                "limits on tolls to model.policy, or pass search=False"
            )


def state_objective(stage: TollModel, given: TollObjective) -> StatedObjective:
    """Add an objective to the model, deactivated."""
    m = stage.model
    if isinstance(given, ObjectiveData):
        with blaming(given):
            own = given if given.model() is m else stage.copier.objective(given)
        stated = StatedObjective(given, own)
    else:
        name, block = _block(stage, given)
        stage.add(name, block)
        stated = StatedObjective(given, _objective_of(block, name), block)
    if not variables_in(stated.objective.expr):
        # Not every solver takes an objective without a variable.
        stated.objective.expr = stated.objective.expr + stage.zero
    stated.deactivate()
    return stated


def value_at(
    given: TollObjective,
    solution: SideConstrainedEquilibrium,
    policy: Policy | None,
    state: Equilibrium,
    variables: Values,
) -> float:
    """An objective at the tolls of a `state`, and at its flows in the place of f*."""
    if is_revenue(given):
        return figures.revenue(state)
    assert policy is not None
    tie = MultiplierDecomposition.of(solution).freed(state.toll != 0)
    real = replace(solution, state=state.under(solution.state.toll), expected=None)
    stage = TollModel(real, policy.only([]), tie)
    stated = state_objective(stage, given)
    stage.load(state.toll, solution.multipliers, variables)
    stated.complete(stage)
    return float(pyo.value(stated.objective.expr))


def _block(stage: TollModel, given: TollObjective) -> tuple[str, Model]:
    if isinstance(given, Reference):
        return f"nearest_to_{given.value}", objectives.nearest_to(
            stage.reference_tolls(), stage.model
        )
    if is_expression(given):
        with blaming("the objective"):
            return "stated", objectives.minimise(stage.copier.expression(given))
    return _built_by(given, stage.model)


def _built_by(given: Any, model: Model) -> tuple[str, Model]:
    """The name of an objective that is a function, and the block that it builds for this model."""
    name = (
        "min_revenue" if given is default_objective else getattr(given, "__name__", "").strip("<>")
    )
    name = name or "stated"
    try:
        block = given(model)
    except TollsetError:
        raise
    except Exception as error:
        # The modeller's own code may raise anything.
        raise ModelError(f"the objective {name}: {type(error).__name__}: {error}") from error
    if isinstance(block, ObjectiveData) and block.parent_block() is None:
        objective, block = block, pyo.Block(concrete=True)
        block.objective = objective
    elif is_expression(block):
        block = objectives.minimise(block)
    if not isinstance(block, BlockData) or block.parent_block() is not None:
        raise ModelError(
            f"the objective {name} must return an expression, or a new objective or block"
        )
    return name, block


def _objective_of(block: Model, name: str) -> ObjectiveData:
    require_known_kinds(block)
    found = active(block, pyo.Objective)
    if len(found) != 1:
        raise ModelError(
            f"the block of the objective {name} must hold one objective, not {len(found)}"
        )
    for part in found + active(block, pyo.Constraint):
        for variable in variables_in(part.expr):
            if variable.model() is not block.model():
                raise ModelError(
                    f"{part} uses {variable} of another model: use the function's argument"
                )
    for variable in active(block, pyo.Var):
        require_interval(variable)
    return found[0]
