"""Ipopt through cyipopt, with exact sparse derivatives of a Pyomo model.

Pyomo's own cyipopt interface needs a compiled library that its wheel lacks.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.base import Model
from tollset.network.arrays import Floats
from tollset.solvers.backends.adapter import Outcome, Status
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.reading import active, bounds, limits

DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
}
# The toll set often has no interior. If that defeats Ipopt, it tries again with a little room.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"bound_relax_factor": 1e-11, "mu_strategy": "monotone"},
    {"bound_relax_factor": 1e-9},
)
# 1 is "acceptable", and 3 a step too small to take: both are the limit of the arithmetic.
STATUS: dict[int, Status] = {
    0: "optimal",
    1: "optimal",
    3: "optimal",
    2: "infeasible",
    4: "unbounded",
    5: "stopped",
}
INSTALL = (
    "in a clone of tollset, run `pip install '.[ipopt-binary]'` for a third-party binary build, or "
    "`pip install cyipopt` to build against your system's Ipopt"
)


class Ipopt:
    name = "ipopt"

    def __init__(self, options: Mapping[str, Any]) -> None:
        try:
            import cyipopt
        except ImportError as error:
            raise SolverError(f"ipopt is not installed: {INSTALL}") from error
        self._problem, self._options = cyipopt.Problem, dict(options)

    def solve(self, model: Model, monitor: Monitor | None = None) -> Outcome:
        program = _Program(model, monitor or Monitor())
        if discrete := [v for v in program.variables if not v.is_continuous()]:
            raise SolverError(
                f"ipopt cannot solve this problem: {discrete[0]} is an integer variable. "
                "Use highs, scip, gurobi or xpress"
            )
        if not program.constants_hold:
            return Outcome("infeasible")
        if not program.variables:
            return Outcome("optimal", has_solution=True)
        for attempt in ATTEMPTS:
            outcome = self._run(program, DEFAULTS | attempt | self._options)
            if outcome.status != "failed":
                break
        return outcome

    def _run(self, program: "_Program", options: Mapping[str, Any]) -> Outcome:
        lower, upper = np.array([bounds(v) for v in program.variables], float).T
        rows = program.lower, program.upper
        problem = self._problem(len(lower), len(program.lower), program, lower, upper, *rows)
        for option, setting in options.items():
            try:
                problem.add_option(option, setting)
            except TypeError as error:
                raise SolverError(f"ipopt has no option {option} that takes {setting!r}") from error
        start = np.array([v.value or 0 for v in program.variables], float)
        found, info = problem.solve(np.clip(start, lower, upper))
        status = STATUS.get(info["status"], "failed")
        if status == "optimal":
            for variable, number in zip(program.variables, found.tolist(), strict=True):
                variable.set_value(number, skip_validation=True)
        return Outcome(status, has_solution=status == "optimal")


class _Program:
    """The callbacks that cyipopt asks for. Row 0 of the functions is the objective."""

    def __init__(self, model: Model, monitor: Monitor) -> None:
        self.monitor = monitor
        (objective,) = active(model, pyo.Objective)
        rows = [(row, *limits(row)) for row in active(model, pyo.Constraint)]
        expressions = [(objective, int(objective.sense) * objective.expr)]
        expressions += [(row[0], row[2]) for row in rows]
        candidates = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
        position = {id(v): j for j, v in enumerate(candidates)}
        self.functions = Functions(expressions, len(candidates), lambda v: position.get(id(v)))

        # Ipopt takes neither variables that nothing mentions nor rows that hold no variable.
        pattern = self.functions.jacobian(None)
        self.used, self.point = np.unique(pattern.indices), np.zeros(len(candidates))
        self.variables = [candidates[j] for j in self.used]
        lower, upper = (np.array([row[side] for row in rows], float) for side in (1, 3))
        varies, idle = np.diff(pattern.indptr)[1:] > 0, self.functions.values(self.point)[1:]
        self.constants_hold = (varies | ((lower - 1e-9 <= idle) & (idle <= upper + 1e-9))).all()
        self.rows, self.lower, self.upper = np.flatnonzero(varies) + 1, lower[varies], upper[varies]
        self.first = pattern[self.rows][:, self.used].tocoo().coords
        second = self.functions.hessian(None, np.ones(len(expressions)))
        self.second = sparse.tril(second[self.used][:, self.used], format="coo").coords

    def _at(self, x: Floats) -> Floats:
        self.point[self.used] = x
        return self.point

    def objective(self, x: Floats) -> float:
        return float(self.functions.values(self._at(x))[0])

    def gradient(self, x: Floats) -> Floats:
        return self.functions.gradient(self._at(x), np.eye(1, len(self.functions))[0])[self.used]

    def constraints(self, x: Floats) -> Floats:
        return self.functions.values(self._at(x))[self.rows]

    def jacobianstructure(self) -> Any:
        return self.first

    def jacobian(self, x: Floats) -> Floats:
        matrix = self.functions.jacobian(self._at(x))
        return _entries(matrix, self.rows[self.first[0]], self.used[self.first[1]])

    def hessianstructure(self) -> Any:
        return self.second

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        weights = np.zeros(len(self.functions))
        weights[0], weights[self.rows] = objective_factor, multipliers
        matrix = self.functions.hessian(self._at(x), weights)
        return _entries(matrix, self.used[self.second[0]], self.used[self.second[1]])

    def intermediate(self, *_: Any) -> bool:
        return self.monitor.remaining > 0


def _entries(matrix: sparse.csr_array, rows: Any, columns: Any) -> Floats:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)
