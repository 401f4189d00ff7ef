"""Each stage as one Pyomo model, to hand to another program."""

import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import Model, active
from tollset.models.flows import node_form
from tollset.models.potentials import beckmann
from tollset.solvers.backends.factory import adapter
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.side_constrained import FirstStage
from tollset.solvers.master.quadratic import PyomoMaster
from tollset.solvers.problem.lagrangian import Lagrangian
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start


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
    stage = FirstStage(solution.problem, assigner, Start(solution.supernetwork, solution.routes))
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
