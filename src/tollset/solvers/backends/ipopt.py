"""Ipopt through cyipopt, with exact sparse derivatives of a Pyomo model.

Pyomo's own cyipopt interface needs a compiled library that its wheel lacks.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from tollset.errors import ModelError, SolverError
from tollset.models.base import Model, active
from tollset.network.arrays import Floats
from tollset.solvers.backends.adapter import (
    Outcome,
    Status,
    declared_unit,
    is_scaled,
    row_units,
    with_derived_units,
)
from tollset.solvers.backends.highs import only_objective
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor

DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise the values of any ipopt.opt in the current folder would win.
    "option_file_name": "",
    "tol": 1e-10,
    "constr_viol_tol": SOLVER,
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
    # Asked to stop, or at its limit on iterations, processor time or clock time.
    **dict.fromkeys([5, -1, -4, -5], "stopped"),
}
# Ipopt refuses a whole number for a real option, so only options like these are given one.
WHOLE = re.compile(
    r"iter$|iters$|level$|count$|_max_(soc|history|skipping|steps)$|steps$|percent$|order$|resets$|trigger$|^max_soc$"
)
# With a looser tolerance than this, Ipopt's "optimal" proves nothing.
LOOSE = 1e-6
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
        lower, upper = np.array([bounds(v) for v in program.variables], float).T / program.unit
        rows = program.lower, program.upper
        problem = self._problem(len(lower), len(program.lower), program, lower, upper, *rows)
        for option, setting in options.items():
            _set(problem, option, setting)
        found, info = problem.solve(np.clip(program.start / program.unit, lower, upper))
        status = STATUS.get(info["status"], "failed")
        # A file of options may have loosened any tolerance.
        if status == "optimal" and (options["tol"] > LOOSE or options["option_file_name"]):
            status, feasible = "stopped", True
        else:
            missed = abs(info["g"] - np.clip(info["g"], *rows)).max(initial=0)
            feasible = status == "optimal" or (status == "stopped" and missed <= SOLVER)
        if feasible:
            for variable, number in zip(
                program.variables, (found * program.unit).tolist(), strict=True
            ):
                variable.set_value(number, skip_validation=True)
        return Outcome(status, has_solution=feasible)


def _set(problem: Any, option: str, setting: Any) -> None:
    forms = [setting]
    if isinstance(setting, bool):
        forms = ["yes" if setting else "no"]
    elif isinstance(setting, int | float) and setting % 1 == 0:
        forms = [int(setting), float(setting)][:: 1 if WHOLE.search(option) else -1]
    for form in forms:
        with suppress(TypeError):
            return problem.add_option(option, form)
    raise SolverError(f"ipopt has no option {option} that takes {setting!r}")


class _Program:
    """cyipopt's callbacks, in scaled units. Row 0 of the functions is the objective."""

    def __init__(self, model: Model, monitor: Monitor) -> None:
        self.monitor, objective = monitor, only_objective(model)
        rows = [(row, *limits(row)) for row in active(model, pyo.Constraint)]
        expressions = [(objective, int(objective.sense) * objective.expr)]
        expressions += [(row[0], row[2]) for row in rows]
        # Ipopt takes no variable that cannot move or that nothing mentions, and no row without one.
        declared = model.component_data_objects(pyo.Var)
        candidates = [v for v in declared if not v.fixed and not _pinned(v)]
        position = {id(v): j for j, v in enumerate(candidates)}

        def column(variable: Any) -> int | None:
            if variable.model() is not model.model():
                raise ModelError(f"{variable} belongs to another model")
            return position.get(id(variable))

        self.functions = Functions(expressions, len(candidates), column)
        pattern = self.functions.jacobian(None)
        self.used = np.unique(pattern.indices)
        self.variables = [candidates[j] for j in self.used]
        self.point = np.array([np.clip(v.value or 0, *bounds(v)) for v in candidates], float)
        self.start = self.point[self.used]
        self.unit, self.size = self._units(model, objective)

        lower, upper = (np.array([row[side] for row in rows], float) for side in (1, 3))
        varies, idle = np.diff(pattern.indptr)[1:] > 0, self.functions.values(self.point)[1:]
        missed = abs(idle - np.clip(idle, lower, upper)) > SOLVER * np.maximum(abs(idle), 1)
        self.constants_hold = not (missed & ~varies).any()
        self.rows = np.flatnonzero(varies) + 1
        self.lower, self.upper = (side[varies] / self.size[self.rows] for side in (lower, upper))
        self.first = pattern[self.rows][:, self.used].tocoo().coords
        second = self.functions.hessian(None, np.ones(len(expressions)))
        self.second = sparse.tril(second[self.used][:, self.used], format="coo").coords

    def _units(self, model: Model, objective: Any) -> tuple[Floats, Floats]:
        """Of the variables and of the functions."""
        if not is_scaled(model):
            return np.ones(len(self.used)), np.ones(len(self.functions))
        slopes = self.functions.jacobian(self.point)[:, self.used]
        slopes.data[~np.isfinite(slopes.data)] = 0
        declared = np.array([declared_unit(model, v) for v in self.variables], float)
        unit = with_derived_units(slopes[1:], declared)
        # A row that is flat at the start may be steep at the solution, so look further on too.
        further = self.point.copy()
        further[self.used] = np.clip(
            self.start + unit,
            *np.array([bounds(v) for v in self.variables], float).reshape(-1, 2).T,
        )
        beyond = abs(self.functions.jacobian(further)[:, self.used])
        beyond.data[~np.isfinite(beyond.data)] = 0
        size = row_units(abs(slopes).maximum(beyond), unit, np.zeros(len(unit), bool))
        size[0] = declared_unit(model, objective) or size[0]
        return unit, size

    def _at(self, x: Floats) -> Floats:
        self.point[self.used] = x * self.unit
        return self.point

    def objective(self, x: Floats) -> float:
        return float(self.functions.values(self._at(x))[0] / self.size[0])

    def gradient(self, x: Floats) -> Floats:
        weights = np.eye(1, len(self.functions))[0] / self.size[0]
        return self.functions.gradient(self._at(x), weights)[self.used] * self.unit

    def constraints(self, x: Floats) -> Floats:
        return (self.functions.values(self._at(x)) / self.size)[self.rows]

    def jacobianstructure(self) -> Any:
        return self.first

    def jacobian(self, x: Floats) -> Floats:
        rows, columns = self.rows[self.first[0]], self.first[1]
        entries = _entries(self.functions.jacobian(self._at(x)), rows, self.used[columns])
        return entries * self.unit[columns] / self.size[rows]

    def hessianstructure(self) -> Any:
        return self.second

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        weights, (left, right) = np.zeros(len(self.functions)), self.second
        weights[0], weights[self.rows] = objective_factor, multipliers
        matrix = self.functions.hessian(self._at(x), weights / self.size)
        return (
            _entries(matrix, self.used[left], self.used[right]) * self.unit[left] * self.unit[right]
        )

    def intermediate(self, *_: Any) -> bool:
        return self.monitor.remaining > 0


def _pinned(variable: Any) -> bool:
    """Whether its bounds meet. It then gets that value."""
    low, high = bounds(variable)
    if low == high:
        variable.set_value(low, skip_validation=True)
    return low == high


def _entries(matrix: sparse.csr_array, rows: Any, columns: Any) -> Floats:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)
