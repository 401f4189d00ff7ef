"""From a user's choice of solver and master to the objects that do the work."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyomo.core as pyo

from tollset.errors import InputError, SolverError, suggestion
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.backends.adapter import Adapter, Outcome, WrongClass
from tollset.solvers.backends.highs import Highs
from tollset.solvers.backends.ipopt import Ipopt
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.master.newton import Master
from tollset.solvers.master.quadratic import PyomoMaster
from tollset.solvers.monitor import Monitor

MASTERS = ("auto", "native", "pyomo")
SURVEYED = ("highs", "ipopt", "gurobi", "xpress", "scip", "cplex_direct", "mosek", "glpk", "cbc")


@dataclass(frozen=True)
class Solver:
    """A solver's name or a Pyomo solver instance, with the solver's own options."""

    solver: Any
    options: Mapping[str, Any] = field(default_factory=dict)

    def solve(self, model: Any) -> str:
        """Solve any Pyomo model, load its solution, and return "optimal" or what went wrong."""
        return adapter(self).solve(model, Monitor()).status


def adapter(choice: Any, for_master: bool = False) -> Adapter:
    chosen = choice if isinstance(choice, Solver) else Solver(choice or "highs")
    solver = chosen.solver.lower() if isinstance(chosen.solver, str) else chosen.solver
    if solver == "highs":
        return Highs(chosen.options)
    if solver in ("ipopt", "cyipopt"):
        return Ipopt(chosen.options)
    # Loading every Pyomo plugin takes longer than a small solve.
    from tollset.solvers.backends.pyomo_solver import PyomoSolver

    return PyomoSolver(solver, chosen.options, for_master)


class Automatic:
    """HiGHS, until a problem turns out to need Ipopt."""

    def __init__(self) -> None:
        self._solver, self.name = adapter("highs"), "highs"

    def solve(self, model: Any, monitor: Monitor) -> Outcome:
        try:
            return self._solver.solve(model, monitor)
        except WrongClass:
            self._solver, self.name = adapter("ipopt"), "ipopt"
            return self._solver.solve(model, monitor)


def master(name: str, solver: Any, monitor: Monitor, supernetwork: Supernetwork) -> Master:
    if name not in MASTERS:
        raise InputError(f"there is no master '{name}': {suggestion(name, MASTERS)}")
    logit = supernetwork.entropy is not None
    if name == "pyomo" and logit:
        raise InputError("logit choice of routes or modes needs the native master")
    if name == "native" or (name == "auto" and (solver is None or logit)):
        return NativeMaster
    return partial(PyomoMaster, solver=adapter(solver, for_master=True), monitor=monitor)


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
