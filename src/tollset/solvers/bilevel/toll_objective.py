"""The toll stage's objectives, for a search. Flows in them stand for the goal flow f*."""

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet

from tollset.errors import ModelError
from tollset.models.base import active
from tollset.models.expressions import variables_in
from tollset.models.objectives import BoothCount
from tollset.network.arrays import Floats
from tollset.solvers.backends.factory import adapter
from tollset.solvers.bilevel.problem import LeaderProblem
from tollset.solvers.bilevel.response import Auxiliary, Objective, Response
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.objectives import TollObjective
from tollset.solvers.problem.reading import Row
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.booths import limit_booths
from tollset.solvers.tolls.model import TollModel
from tollset.solvers.tolls.objectives import state_objective


class AtGoalFlow(Objective):
    """An objective of the toll stage. Its block's rows are functions of the decision.

    The block's own variables, such as the largest toll, take their best values for each decision.
    """

    def __init__(self, stage: TollModel, given: TollObjective, problem: LeaderProblem) -> None:
        self._stage, self._stated = stage, (stated := state_objective(stage, given))
        stated.activate()
        if isinstance(block := stated.block, BoothCount):
            far = np.maximum(-problem.lower, problem.upper)[problem.is_toll]
            limit_booths(stage, block, np.minimum(far, problem.reach[problem.is_toll]))
        rows = [Row(row, *limits(row)) for row in active(block, pyo.Constraint)]
        stated.deactivate()
        twins = (stage.own_variables.get(name) for name in problem.names)
        tolls = (stage.by_point.get(j) for j in range(len(stage.unit)))
        held = [*twins, *(point and point.toll for point in tolls)]
        self._column = column = ComponentMap(
            (v, j) for j, v in enumerate(held) if v is not None and not v.fixed
        )
        bodies = [stated.objective.expr, *(row.body for row in rows)]
        used = ComponentSet(v for body in bodies for v in variables_in(body))
        self._own = [v for v in used if v not in column and not v.fixed and v is not stage.zero]
        place = ComponentMap(
            [*column.items(), *((v, j) for j, v in enumerate(self._own, len(held)))]
        )
        owned = ((stated.objective, body) for body in bodies)
        self._functions = Functions(owned, len(held) + len(self._own), place.get)
        self._sides = np.array([(row.lower, row.upper) for row in rows], float).reshape(-1, 2).T
        self.sense = int(stated.objective.sense)
        typical = np.clip(problem.unit, problem.lower, problem.upper)
        values = [self.foreseen(own) for own in (typical, problem.initial)]
        self.stake = abs(values[0] - values[1]) or abs(values[0]) or 1.0

    def value(self, at: Response) -> float:
        return self.foreseen(at.decision)

    def foreseen(self, decision: Floats) -> float:
        return float(self._functions.values(self._completed(decision))[0])

    def gradient(self, at: Response) -> Floats:
        slopes = self._functions.jacobian(self._completed(at.decision))
        return np.asarray(self.sense * slopes[[0]].toarray()[0, : len(at.decision)])

    def auxiliary(self, decision: Floats) -> Auxiliary | None:
        if not self._own and len(self._functions) == 1:
            return None
        x, size = self._completed(decision), len(decision)
        slopes, values = self._functions.jacobian(x), self._functions.values(x)[1:]
        least, most = np.array([bounds(v) for v in self._own], float).reshape(-1, 2).T
        return Auxiliary(
            self.sense * slopes[[0]].toarray()[0, size:],
            slopes[1:, :size],
            slopes[1:, size:],
            self._sides[0] - values,
            self._sides[1] - values,
            least - x[size:],
            most - x[size:],
            np.array([not v.is_continuous() for v in self._own], bool),
        )

    def _completed(self, decision: Floats) -> Floats:
        """The decision, followed by the best values of the block's own variables."""
        if not self._own:
            return decision
        for variable, j in self._column.items():
            variable.set_value(float(decision[j]), skip_validation=True)
        if hasattr(self._stated.block, "complete"):
            self._stated.block.complete()
        else:
            self._solve_for_own()
        return np.append(decision, [v.value or 0 for v in self._own])

    def _solve_for_own(self) -> None:
        m, stated = self._stage.model, self._stated
        m.toll_set.deactivate()
        m.policy.deactivate()
        stated.activate()
        for variable in self._column:
            variable.fix(skip_validation=True)
        outcome = adapter(None).solve(m, Monitor())
        for variable in self._column:
            variable.unfix()
        stated.deactivate()
        if not outcome.has_solution:
            raise ModelError(
                f"the objective {stated.objective} has no value at some permitted tolls: move its "
                "limits on tolls to model.policy, or pass search=False"
            )
