"""Where one run of the method of multipliers has ended."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.paths.routes import Routes
from tollset.notes import Note
from tollset.solvers.equilibrium.adjustment import Adjustment
from tollset.solvers.equilibrium.iterate import Subproblem
from tollset.solvers.equilibrium.multipliers import MultiplierMethod
from tollset.solvers.equilibrium.stopping import Ending


@dataclass(frozen=True, eq=False)
class Outcome:
    """A snapshot, which later runs do not change. `cycle` is the negative one that carried most."""

    method: MultiplierMethod
    problem: Subproblem
    ending: Ending
    routes: Routes
    flow: Floats
    multipliers: Floats
    cycle: tuple[int, ...] | None
    adjustment: Adjustment
    notes: tuple[Note, ...]

    @classmethod
    def of(
        cls,
        method: MultiplierMethod,
        ending: Ending,
        adjustment: Adjustment | None = None,
        notes: Iterable[Note] = (),
    ) -> Self:
        dsd = method.decomposition
        if ending is Ending.STALLED and dsd.cycles.needed:
            ending = Ending.NEEDS_CYCLES
        # No traveller drives a cycle, so an unfinished flow is taken without them.
        flow = dsd.routes.loads() if dsd.cycles.carry_flow else dsd.flow
        adjustment = adjustment or Adjustment(np.zeros(len(method.problem.goals)), 0, least=True)
        state = dsd.routes, flow, method.multipliers, dsd.cycles.worst
        return cls(method, method.problem, ending, *state, adjustment, tuple(notes))

    @cached_property
    def toll_cost(self) -> Floats:
        """What travellers must pay beyond their own costs, for this flow to be an equilibrium."""
        problem, flow = self.problem, self.flow
        gradient = self.multipliers @ problem.goals.functions.jacobian(flow)
        return problem.costs.cost(flow) - problem.travel.cost(flow) + problem.paid(gradient)

    def restarted(
        self, problem: Subproblem, stage: str | None = None, known_attainable: bool = True
    ) -> Self:
        """Solve another problem, from these routes and no multipliers."""
        none, stage = np.zeros(len(problem.goals)), stage or self.method.stage
        method = replace(self.method, problem=problem, multipliers=none, stage=stage)
        return self.of(method, method.run(known_attainable), self.adjustment, self.notes)
