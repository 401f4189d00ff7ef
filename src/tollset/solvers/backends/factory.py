"""From a user's choice of solver to the adapter that does the work."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo

from tollset.errors import SolverError
from tollset.models.base import active
from tollset.models.copying import in_effect
from tollset.solvers.backends.adapter import Adapter, Outcome, WrongClass, presolved
from tollset.solvers.backends.highs import Highs
from tollset.solvers.backends.ipopt import Ipopt
from tollset.solvers.backends.piqp import HighsAndPiqp
from tollset.solvers.problem.components import require_interval, require_known_kinds
from tollset.solvers.runtime import Monitor, using_pyomo
from tollset.typed import typed

SURVEYED = ("highs", "ipopt", "gurobi", "xpress", "scip", "cplex_direct", "mosek", "glpk", "cbc")


@typed
@dataclass(frozen=True)
class Solver:
    """A solver with options of its own, for `solver` or `toll_solver`.

    Attributes:
        solver: a name such as "highs", "ipopt" or "gurobi", or a Pyomo solver instance.
        options: the solver's own options, by their own names.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> study.solve(toll_solver=tollset.Solver("highs", {"presolve": "off"})).status
    'solved'
    """

    solver: Any
    options: Mapping[str, Any] = field(default_factory=dict)

    def solve(self, model: Any) -> str:
        """Solve any Pyomo model, load its solution, and return "optimal" or what went wrong.

        Args:
            model: a concrete Pyomo model with one active objective.
        """
        with using_pyomo(), ExitStack() as stack:
            chosen = adapter(self)
            if isinstance(chosen, Highs | Ipopt):
                require_known_kinds(model)
            for variable in active(model, pyo.Var):
                require_interval(variable)
            stack.enter_context(in_effect(model))
            if isinstance(chosen, Ipopt):
                stack.enter_context(presolved(model))
            return chosen.solve(model, Monitor()).status


def adapter(choice: Any, for_master: bool = False) -> Adapter:
    if choice is None:
        return Automatic(for_master)
    chosen = choice if isinstance(choice, Solver) else Solver(choice)
    solver = chosen.solver.lower() if isinstance(chosen.solver, str) else chosen.solver
    if solver == "highs":
        return Highs(chosen.options)
    if solver in ("ipopt", "cyipopt"):
        return Ipopt(chosen.options)
    # Loading every Pyomo plugin takes longer than a small solve.
    from tollset.solvers.backends.pyomo_solver import PyomoSolver

    return PyomoSolver(solver, chosen.options, for_master)


class Automatic:
    """HiGHS and PIQP, until a problem turns out to need Ipopt."""

    def __init__(self, for_master: bool = False) -> None:
        self._solver: Adapter = HighsAndPiqp(exact_zeros=for_master)
        self.name = self._solver.name

    def solve(self, model: Any, monitor: Monitor) -> Outcome:
        try:
            outcome = self._solver.solve(model, monitor)
        except WrongClass:
            self._solver, self.name = adapter("ipopt"), "ipopt"
            return self._solver.solve(model, monitor)
        # A simplex method may lose its way from the last basis, and an active-set method may cycle.
        for other in (Highs, Ipopt) if self.name == "highs" else ():
            if outcome.status == "failed" and not outcome.has_solution:
                with suppress(SolverError):
                    outcome = other({}).solve(model, monitor)
        return outcome

    def estimate(self, model: Any) -> Outcome | None:
        """Load a point near the optimum, if that is far quicker than a solve."""
        with suppress(WrongClass):
            if isinstance(self._solver, HighsAndPiqp):
                return self._solver.estimate(model)
        return None


def survey() -> dict[str, list[str] | str]:
    """For each solver, the problem classes that it gets right here, or why it is missing."""
    found: dict[str, list[str] | str] = {}
    for name in SURVEYED:
        try:
            adapter(name)
        except SolverError as error:
            found[name] = str(error).split(". `")[0].partition(": ")[2]
        else:
            found[name] = [kind for kind in ("LP", "MILP", "QP", "NLP") if _solves(name, kind)]
    return found


def _solves(name: str, kind: str) -> bool:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9), within=pyo.Integers if kind == "MILP" else pyo.Reals)
    m.floor = pyo.Constraint(expr=2 * m.x >= (3 if kind == "MILP" else 4))
    m.cost = pyo.Objective(expr={"QP": m.x**2, "NLP": pyo.exp(m.x)}.get(kind, m.x))
    try:
        return adapter(name).solve(m, Monitor()).has_solution and abs(m.x.value - 2) < 1e-5
    except SolverError:
        return False
