"""The objectives of the toll problem, stated on its model."""

from dataclasses import dataclass, replace
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from tollset.errors import ModelError, TollsetError
from tollset.models import objectives
from tollset.models.base import Model, active
from tollset.models.expressions import variables_in
from tollset.solvers.backends.factory import adapter
from tollset.solvers.problem import figures
from tollset.solvers.problem.components import blaming, require_interval, require_known_kinds
from tollset.solvers.problem.objectives import (
    Reference,
    TollObjective,
    default_objective,
    is_expression,
    is_revenue,
)
from tollset.solvers.problem.policy import Policy, Values
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium
from tollset.solvers.runtime import Monitor
from tollset.solvers.tolls.model import MultiplierDecomposition, TollModel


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
