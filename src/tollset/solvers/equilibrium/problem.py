"""Each stage as a Pyomo model: to solve step by step, or to hand to another program."""

from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import Model, active
from tollset.models.flows import node_form
from tollset.models.potentials import beckmann
from tollset.network.arrays import Floats
from tollset.notes import Stop
from tollset.solvers.backends.factory import adapter
from tollset.solvers.equilibrium.adjustment import Outcome
from tollset.solvers.equilibrium.assignment import Assigner, anchored
from tollset.solvers.equilibrium.model import EquilibriumModel
from tollset.solvers.equilibrium.optimum import held_by_tolls
from tollset.solvers.equilibrium.side_constrained import FirstStage, solve_equilibrium
from tollset.solvers.equilibrium.stopping import Ending, Iterate, StoppingRule
from tollset.solvers.master.quadratic import PyomoMaster
from tollset.solvers.problem.components import Variables
from tollset.solvers.problem.costs import Anchor, Lagrangian, Tolled
from tollset.solvers.problem.reading import FlowProblem, require_steerable
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start


class OpenFirstStage:
    """The model holds the whole state: routes, flows, multipliers and penalties.

    Each step reads it afresh, takes that step of `MultiplierMethod`, and writes the outcome back.
    """

    def __init__(
        self, source: Variables, problem: FlowProblem, assigner: Assigner, start: Start | None
    ) -> None:
        self.stated, self._standing = EquilibriumModel(source, problem), problem.standing
        self._anchor = problem.costs.anchor
        problem, anchor = self._read(assigner)
        require_steerable(problem)
        stage = FirstStage(problem, assigner, start or anchor)
        self._penalty_parameter = stage.method.penalty_parameter = 1.0
        self._write(stage, stage.method.iterate())

    def _read(self, assigner: Assigner) -> tuple[FlowProblem, Start | None]:
        problem = self.stated.read()
        # Calibration takes an equilibrium, so it is kept until the base's costs or demand change.
        if not self._anchor.base and self._anchor.mark != problem.costs.mark:
            self._anchor = Anchor(problem.costs.mark)
        costs, today = anchored(replace(problem.costs, anchor=self._anchor), assigner)
        self._anchor = costs.anchor
        self.stated.state_potential(costs)
        return replace(
            problem, costs=costs, standing=self._standing
        ), today.start if today else None

    def _start(self, multipliers: Floats) -> Start:
        known = dict(zip(self.stated.names, multipliers.tolist(), strict=True))
        return Start(self.stated.model.supernetwork, self.stated.routes(), known)

    def _stage(self, assigner: Assigner, updated: bool = False) -> FirstStage:
        problem, stated = self._read(assigner)[0], self.stated
        multipliers = stated.next_multipliers() if updated else stated.multipliers()
        stage = FirstStage(problem, assigner, self._start(multipliers))
        stage.method.penalty_parameter = self._penalty_parameter
        return stage

    def _write(self, stage: FirstStage, at: Iterate, growth: float = 1.0) -> None:
        """A modeller's own penalties stay, but grow like the others."""
        stated, method, auxiliary = self.stated, stage.method, stage.auxiliary
        stated.set_flows(auxiliary.parted(at.routes), auxiliary.stated.costs)
        own = [
            np.nan if k in stated.unpenalised else stated.model.penalty[k].value
            for k in stated.names
        ]
        gradient = at.multipliers @ at.jacobian
        extra_cost = None if at.problem.pricing is None else at.problem.paid(gradient) - gradient
        if isinstance(at.problem.costs, Tolled):
            standing = at.problem.costs.toll_cost
            extra_cost = standing if extra_cost is None else standing + extra_cost
        penalties = growth * np.array(own, float)
        if np.isnan(penalties).any() and at.traffic.any():
            penalties = np.where(np.isnan(penalties), method.penalty(at), penalties)
        stated.set_multipliers(at.multipliers, np.nan_to_num(penalties, nan=1), extra_cost)
        for variable, value in zip(
            stated.variables_of(auxiliary.stated), auxiliary.values(at.flow).tolist(), strict=True
        ):
            variable.set_value(value, skip_validation=True)

    def add_routes(self, assigner: Assigner) -> int:
        stage = self._stage(assigner)
        at = stage.method.iterate()
        gap = at.excess / at.travel_total
        assigner.monitor.record(
            "equilibrium", gap=gap, violation=at.violation, routes=len(at.routes)
        )
        if self.stated.unpenalised:
            self._write(stage, at)
        stage.method.add_routes(at)
        return self.stated.add_routes(stage.auxiliary.parted(stage.method.decomposition.routes))

    def update_multipliers(self, assigner: Assigner) -> None:
        stage = self._stage(assigner, updated=True)
        method, before = stage.method, self._penalty_parameter
        at = method.iterate()
        if at.traffic.any() and self._rule(stage).accepted(at) is None:
            method.grow_penalties(at)
        self._penalty_parameter = method.penalty_parameter
        self._write(stage, at, method.penalty_parameter / before)

    def _rule(self, stage: FirstStage) -> StoppingRule:
        method = stage.method
        return StoppingRule(
            method.accuracy, method.promised, method.monitor, method.stage, method.for_tolls, True
        )

    def converged(self, assigner: Assigner) -> bool:
        stage = self._stage(assigner)
        return self._rule(stage).accepted(stage.method.iterate()) is not None

    def present(self, assigner: Assigner) -> SideConstrainedEquilibrium:
        """The model's flows and multipliers as they stand."""
        stage = self._stage(assigner)
        if (at := self._rule(stage).accepted(stage.method.iterate())) is None:
            found = stage.solution(Outcome.of(stage.method, Ending.STOPPED))
            return replace(found, state=replace(found.state, stop=Stop.OPEN))
        outcome = Outcome.of(replace(stage.method, multipliers=at.multipliers), Ending.CONVERGED)
        return stage.solution(held_by_tolls(outcome, stage.problem))

    def solve(self, assigner: Assigner) -> SideConstrainedEquilibrium:
        """From where the model stands."""
        problem, stated = self._read(assigner)[0], self.stated
        penalties = {name: stated.model.penalty[name].value for name in stated.names}
        unpenalised = set(stated.unpenalised)
        found = solve_equilibrium(problem, assigner, self._start(stated.multipliers()))
        stated.model.penalty.store_values(penalties)
        stated.unpenalised = unpenalised
        known = dict(zip(stated.names, found.multipliers.tolist(), strict=True))
        stage = FirstStage(found.problem, assigner, replace(found.state.start, multipliers=known))
        stage.method.penalty_parameter = self._penalty_parameter
        self._write(stage, stage.method.iterate())
        return found


def equilibrium_model(model: Model) -> Model:
    """The first stage in one piece: node conservation, the goals and a nonlinear objective."""
    if model.supernetwork.parts:
        raise ModelError("the first stage of a study with periods has no node form")
    whole = model.clone(memo={id(shared): shared for shared in (model.network, model.supernetwork)})
    whole.policy.deactivate()
    for objective in whole.component_data_objects(pyo.Objective, descend_into=False):
        objective.deactivate()
    whole.conservation = node_form(whole)
    if not active(whole.goals, pyo.Objective):
        whole.beckmann = beckmann(whole)
    return whole


def master_model(solution: SideConstrainedEquilibrium, assigner: Assigner) -> Model:
    """The quadratic master at f*, over the routes that it knows."""
    stage = FirstStage(solution.problem, assigner, solution.state.start)
    method, goals = stage.method, stage.problem.goals.adjusted(solution.adjustment)
    iterate = method.iterate()
    lagrangian = Lagrangian(
        method.problem.costs, goals, solution.multipliers, method.penalty(iterate)
    )
    quadratic = lagrangian.quadratic(iterate.flow, iterate.cost, solution.multipliers)
    master = PyomoMaster(iterate.routes, assigner.monitor, adapter(None))
    return master.program(
        quadratic, solution.multipliers, solution.accuracy.gap * iterate.cost_size
    ).model
