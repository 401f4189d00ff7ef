"""Each stage as one Pyomo model, to hand to another program."""

from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.models.base import Model
from tollset.models.flows import node_form
from tollset.models.potentials import beckmann
from tollset.solvers.backends.factory import adapter
from tollset.solvers.equilibrium.side_constrained import SideConstrainedEquilibrium
from tollset.solvers.master.quadratic import PyomoMaster
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.costs import total_cost
from tollset.solvers.problem.lagrangian import Lagrangian
from tollset.solvers.problem.reading import active
from tollset.solvers.problem.side_constraints import row_norms


def equilibrium_model(model: Model) -> Model:
    """The first stage in one piece: node conservation, the goals and a nonlinear objective."""
    whole = model.clone(memo={id(shared): shared for shared in (model.network, model.supernetwork)})
    whole.policy.deactivate()
    for objective in whole.component_data_objects(pyo.Objective, descend_into=False):
        objective.deactivate()
    whole.conservation = node_form(whole)
    if not active(whole.goals, pyo.Objective):
        whole.beckmann = beckmann(whole)
    return whole


def master_model(at: SideConstrainedEquilibrium) -> Any:
    """The quadratic master at f*, over the routes that it knows."""
    problem, goals = at.problem, at.goals
    costs = problem.cost_operator
    total = total_cost(costs, at.flow)
    penalty = total / np.dot(at.flow, at.flow) / row_norms(goals.functions.jacobian(at.flow)) ** 2
    quadratic = Lagrangian(costs, goals, at.multipliers, penalty).quadratic(at.flow, at.multipliers)
    master = PyomoMaster(at.routes, adapter(None), Monitor())
    return master.program(quadratic, at.multipliers, at.accuracy.gap * total).model
