"""Any solver that Pyomo can drive, through its new interfaces or its legacy ones."""

import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from tollset.errors import SolverError
from tollset.models.base import Model, active
from tollset.models.expressions import minimising
from tollset.solvers.backends.adapter import Outcome, Status
from tollset.solvers.backends.highs import only_objective
from tollset.solvers.runtime import Monitor

# Name: Pyomo's interface, the package to install, and tolerances tight enough for the final check.
KNOWN: dict[str, tuple[str, str, dict[str, Any]]] = {
    "gurobi": (
        "gurobi_persistent",
        "gurobipy",
        {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9, "MIPGap": 1e-9, "BarConvTol": 1e-12},
    ),
    "xpress": (
        "xpress_persistent",
        "xpress",
        {"feastol": 1e-9, "miptol": 1e-9, "miprelstop": 1e-9, "bargapstop": 1e-12},
    ),
    "scip": (
        "scip_direct",
        "pyscipopt",
        {
            "numerics/feastol": 1e-9,
            "numerics/epsilon": 1e-11,
            "numerics/sumepsilon": 1e-9,
            "display/verblevel": 0,
        },
    ),
}
# Pyomo's persistent Gurobi releases a licence that it never took unless it gets a model, so another
# interface finds out whether there is one.
PROBES = {"gurobi_persistent": "gurobi_direct"}
# Programs that Pyomo runs on files. GLPK's presolver cannot tell infeasible from unbounded.
PROGRAMS: dict[str, dict[str, Any]] = {
    "glpk": {"nopresol": ""},
    "cbc": {"primalTolerance": 1e-9, "integerTolerance": 1e-9, "ratioGap": 1e-9},
}
# SCIP approaches a quadratic objective by cuts, and never closes the last digits. A master's step
# does not need them.
FOR_MASTER = {"scip": {"numerics/feastol": 1e-6, "limits/gap": 1e-6, "limits/nodes": 1}}
STATUS: dict[str, Status] = {
    "convergenceCriteriaSatisfied": "optimal",
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "provenInfeasible": "infeasible",
    "locallyInfeasible": "infeasible",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "no optimum",
    "maxTimeLimit": "stopped",
    "iterationLimit": "stopped",
    "maxIterations": "stopped",
    "interrupted": "stopped",
    "userInterrupt": "stopped",
    "objectiveLimit": "stopped",
    "maxEvaluations": "stopped",
    "minFunctionValue": "stopped",
    "resourceInterrupt": "stopped",
    "feasible": "stopped",
    "intermediateNonInteger": "stopped",
}


@contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo logs what the messages here say more plainly."""
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class PyomoSolver:
    def __init__(self, solver: Any, options: Mapping[str, Any], for_master: bool) -> None:
        self._options, advice = dict(options), "install it and put it on the PATH"
        self.name = solver if isinstance(solver, str) else type(solver).__name__
        self._deferred: str | None = None
        with _quiet():
            if isinstance(solver, str) and solver in KNOWN:
                interface, package, defaults = KNOWN[solver]
                solver = SolverFactory(PROBES.get(interface, interface))
                advice = f"run `pip install {package}`"
                self._deferred = interface if interface in PROBES else None
                looser = FOR_MASTER.get(self.name, {}) if for_master else {}
                self._options = defaults | looser | self._options
            elif isinstance(solver, str):
                self._options = PROGRAMS.get(solver, {}) | self._options
                solver = pyo.SolverFactory(solver)
            if not hasattr(solver, "solve") or not hasattr(solver, "available"):
                raise SolverError(f"{solver!r} is neither a solver's name nor a Pyomo solver")
            self._modern = isinstance(solver, SolverBase) and not isinstance(
                solver, LegacySolverWrapper
            )
            try:
                available = bool(solver.available() if self._modern else solver.available(False))
            except Exception:
                available = False
        if not available:
            raise SolverError(
                f"solver {self.name} is not available: {advice}. `tollset solvers` lists what works"
            )
        self._solver = solver

    def solve(self, model: Model, monitor: Monitor) -> Outcome:
        limit = max(monitor.remaining, 1e-3) if math.isfinite(monitor.remaining) else None
        try:
            with _quiet():
                return (self._solve_modern if self._modern else self._solve_legacy)(model, limit)
        except Exception as error:
            # Each vendor raises errors of its own.
            text = " ".join(str(error).split())[:300] or type(error).__name__
            if "licen" in text.lower():
                raise SolverError(
                    f"the licence of {self.name} does not cover this problem ({text}). "
                    "Use highs, or the native master for the equilibrium"
                ) from error
            raise SolverError(f"{self.name} cannot solve this problem: {text}") from error

    def _solve_modern(self, model: Model, limit: float | None) -> Outcome:
        if self._deferred:
            self._solver, self._deferred = SolverFactory(self._deferred), None
        results = self._solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            time_limit=limit,
            solver_options=self._options,
        )
        status = STATUS.get(results.termination_condition.name, "failed")
        found = status in ("optimal", "stopped") and results.solution_status.name in (
            "optimal",
            "feasible",
        )
        if found:
            results.solution_loader.load_vars()
        return Outcome(status, found, _bound(model, results.objective_bound))

    def _solve_legacy(self, model: Model, limit: float | None) -> Outcome:
        """Pyomo reads these solvers' files and logs, and two of its readings cannot be trusted.

        It gives the bound of a maximum the wrong sign (CBC), so the solver always minimises. And it
        calls an infeasible program unbounded (GLPK), so that word is tested without an objective.
        """
        objective = only_objective(model)
        sense = int(objective.sense)
        with minimising(objective, sense * objective.expr):
            status, found, bound = self._minimum(model, limit)
        if status == "unbounded":
            with minimising(objective, 0 * objective.expr):
                if self._minimum(model, limit)[0] in ("unbounded", "infeasible"):
                    status = "infeasible"
        return Outcome(status, found, _bound(model, None if bound is None else sense * bound))

    def _minimum(self, model: Model, limit: float | None) -> tuple[Status, bool, float | None]:
        if isinstance(self._solver, PersistentSolver):
            self._solver.set_instance(model)
        timing = {} if limit is None else {"timelimit": math.ceil(limit)}
        results = self._solver.solve(model, load_solutions=False, options=self._options, **timing)
        ending = results.solver.termination_condition.name
        status = STATUS.get(ending, "failed")
        found = status == "optimal" or (
            status == "stopped" and len(results.solution) > 0 and ending != "intermediateNonInteger"
        )
        if found and len(results.solution):
            model.solutions.load_from(results)
        elif found:
            self._solver.load_vars()
        bound = getattr(results.problem, "lower_bound", None)
        return status, found, bound if isinstance(bound, int | float) else None


def _bound(model: Model, reported: Any) -> float | None:
    """The solver's bound. With integer variables, none means that nothing is proven."""
    if isinstance(reported, int | float) and math.isfinite(reported):
        return float(reported)
    whole = any(not v.is_continuous() and not v.fixed for v in active(model, pyo.Var))
    return -int(only_objective(model).sense) * math.inf if whole else None
