"""The objectives of the toll problem: read from a user's choice, and stated on its model."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from tollset.errors import InputError, ModelError, TollsetError, suggestion
from tollset.models import objectives
from tollset.models.base import Model, active, is_within
from tollset.models.expressions import variables_in
from tollset.models.sites import toll_points
from tollset.solvers.problem.components import blaming, require_interval, require_known_kinds
from tollset.solvers.tolls.model import TollModel

# These two are the tolls that the first stage found, or the nearest that the policy permits.
REFERENCE_TOLLS = ("multipliers", "marginal_cost")


def default_objective(model: Model) -> Model:
    """Least revenue, where the user named no objective."""
    return objectives.min_revenue(model)


def stated_objectives(model: Model) -> list[Any]:
    """The model's active objectives, other than those over flows in `goals`."""
    return [o for o in active(model, pyo.Objective) if not is_within(o, model.goals)]


def as_levels(objective: Any) -> list[Any]:
    return list(objective) if isinstance(objective, list | tuple) else [objective]


def is_expression(level: Any) -> bool:
    return getattr(level, "is_numeric_type", bool)() and not level.is_indexed()


def read_objectives(model: Model, chosen: Any) -> list[Any]:
    """The objectives in order of priority: those chosen, else the model's own, else least revenue.

    Each is a name in REFERENCE_TOLLS, a function that builds a block, or a Pyomo expression.
    """
    stated = stated_objectives(model)
    if chosen is None:
        return stated or [default_objective]
    levels = as_levels(chosen)
    if not levels:
        raise InputError("the list of objectives is empty")
    if unused := [o for o in stated if not any(o is level for level in levels)]:
        raise ModelError(f"{unused[0]} is active but not among the objectives: deactivate it")
    has_optimum = bool(active(model.goals, pyo.Objective))
    return [_level(level, has_optimum) for level in levels]


def _level(level: Any, has_optimum: bool) -> Any:
    if not isinstance(level, str):
        of_pyomo = hasattr(level, "is_expression_type")
        if not (is_expression(level) if of_pyomo else callable(level)):
            raise InputError(f"{level} is no objective: give a name or one Pyomo expression")
        return level
    if level == "marginal_cost" and not has_optimum:
        raise ModelError("marginal-cost tolls achieve the system optimum: add it as a goal")
    if level in REFERENCE_TOLLS:
        return level
    if level not in objectives.NAMED:
        names = [*objectives.NAMED, *REFERENCE_TOLLS]
        raise InputError(f"there is no objective '{level}': {suggestion(level, names)}")
    return objectives.NAMED[level]


@dataclass(frozen=True, eq=False)
class Aim:
    """A `level` as an objective of a toll model. Its `block`, if it has one, holds its own rows."""

    level: Any
    objective: Any
    block: Any = None

    def activate(self) -> None:
        (self.objective if self.block is None else self.block).activate()

    def deactivate(self) -> None:
        (self.objective if self.block is None else self.block).deactivate()

    @property
    def is_reference(self) -> bool:
        return isinstance(self.level, str)


def state(stage: TollModel, level: Any) -> Aim:
    """Add a level to the model, deactivated."""
    m = stage.model
    if isinstance(level, ObjectiveData):
        with blaming(level):
            own = level if level.model() is m else stage.copier.objective(level)
        aim = Aim(level, own)
    else:
        name, block = _block(stage, level)
        stage.add(name, block)
        aim = Aim(level, _objective_of(block, name), block)
    if not variables_in(aim.objective.expr):
        # Not every solver takes an objective without a variable.
        aim.objective.expr = aim.objective.expr + stage.zero
    aim.deactivate()
    return aim


def _block(stage: TollModel, level: Any) -> tuple[str, Model]:
    if isinstance(level, str):
        return f"nearest_to_{level}", objectives.nearest_to(stage.reference_tolls(), stage.model)
    if is_expression(level):
        with blaming("the objective"):
            return "stated", objectives.minimise(stage.copier.expression(level))
    return block_of(level, stage.model)


def block_of(level: Any, model: Model) -> tuple[str, Model]:
    """The name of an objective that is a function, and the block that it builds for this model."""
    name = (
        "min_revenue" if level is default_objective else getattr(level, "__name__", "").strip("<>")
    )
    name = name or "stated"
    try:
        block = _called(level, model)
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


def _called(function: Any, model: Model) -> Any:
    """Where tolls are not simply by link, a function may still ask for one entry a toll.

    It then finds toll points as `links`, and their payers as `flow`. One that asks for anything
    else gets the model itself.
    """
    if model.supernetwork.index.classes or len(model.supernetwork.toll_points) > len(model.links):
        points = toll_points(model)
        by_point = SimpleNamespace(
            network=model.network,
            links=[p.name for p in points],
            link_of={p.name: p.link for p in points},
            flow={p.name: p.payers(model) for p in points},
            toll={p.name: p.toll for p in points},
        )
        try:
            return function(by_point)
        except (AttributeError, KeyError):
            pass
    return function(model)


def _objective_of(block: Model, name: str) -> Any:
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
