"""HiGHS through highspy, kept alive between solves of a growing model.

Pyomo's own interface takes longer to pass ten thousand cuts than HiGHS takes to use them.
"""

import os
from collections.abc import Mapping
from operator import is_
from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from pyomo.repn.standard_repn import generate_standard_repn
from scipy import sparse

from tollset.errors import ModelError, SolverError
from tollset.models.base import Model, active
from tollset.models.expressions import linear_terms
from tollset.network.arrays import Floats
from tollset.solvers.backends.adapter import (
    Outcome,
    Status,
    WrongClass,
    declared_unit,
    is_scaled,
    power_of_two,
    row_units,
    with_derived_units,
)
from tollset.solvers.problem.components import blaming, bounds, limits
from tollset.solvers.problem.convexity import is_semidefinite
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor

DEFAULTS = {
    "output_flag": False,
    "primal_feasibility_tolerance": SOLVER,
    "mip_feasibility_tolerance": SOLVER,
    "mip_rel_gap": SOLVER,
    "qp_regularization_value": 1e-12,
    "small_matrix_value": 1e-12,
}
LIMITS = "Time", "Iteration", "Solution", "Memory"
STATUS: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "no optimum",
    **dict.fromkeys(["kInterrupt", "kObjectiveBound", "kObjectiveTarget"], "stopped"),
    **dict.fromkeys([f"k{limit}Limit" for limit in LIMITS], "stopped"),
}
# A scaled objective's largest weight. Small flows beside large ones then stay above the tolerance.
LARGEST_COST = 2.0**14
# An unfinished quadratic program's point is of use if it is this near to feasible.
NEARLY_FEASIBLE = 1e-6
# Columns of variables that no longer exist slow every pivot, once there are this many.
CLUTTER = 1000

if hasattr(os, "register_at_fork"):
    # A forked process would wait for ever for HiGHS's threads, which it does not inherit.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


class Highs:
    name = "highs"

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._reset(None)

    def _reset(self, model: Model | None) -> None:
        self._model, self._highs = model, highspy.Highs()
        self._scaled = model is not None and is_scaled(model)
        self._variables: list[Any] = []
        self._column: dict[int, int] = {}
        self._unit, self._objective_unit = np.zeros(0), 1.0
        self._rows: list[Any] = []
        self._objective: Any = None
        self._hessian: sparse.csc_array | None = None
        self._integer = False
        for option, setting in (DEFAULTS | self._options).items():
            status, present = self._highs.getOptionValue(option)
            if type(present) in (int, float) and type(setting) in (int, float) and setting % 1 == 0:
                setting = type(present)(setting)
            if (
                highspy.HighsStatus.kOk != status
                or self._highs.setOptionValue(option, setting) != status
            ):
                raise SolverError(f"highs has no option {option} that takes {setting!r}")

    def solve(self, model: Model, monitor: Monitor) -> Outcome:
        self._pass(model)
        status, point = self._run(monitor)
        if point is not None:
            self._load(point)
        bound = self._highs.getInfo().mip_dual_bound * self._objective_unit
        return Outcome(status, point is not None, bound if self._integer else None)

    def _pass(self, model: Model) -> None:
        if model is not self._model or self._is_cluttered():
            self._reset(model)
        self._pass_rows()
        self._pass_objective()
        self._pass_columns()

    def _is_cluttered(self) -> bool:
        """Whether so many columns have left the model that a fresh start is quicker."""
        if self._objective is None or only_objective(self._model).expr is self._objective[0]:
            return False
        return sum(variable.model() is not self._model for variable in self._variables) > CLUTTER

    def _load(self, point: Floats) -> None:
        for variable, found in zip(self._variables, (point * self._unit).tolist(), strict=True):
            variable.set_value(found, skip_validation=True)

    def _run(self, monitor: Monitor) -> tuple[Status, Floats | None]:
        highs, quadratic = self._highs, self._hessian is not None
        if not self._variables:
            lp = highs.getLp()
            holds = all(
                low <= 0 <= high for low, high in zip(lp.row_lower_, lp.row_upper_, strict=True)
            )
            return ("optimal", np.zeros(0)) if holds else ("infeasible", None)
        limit = min(monitor.remaining, self._options.get("time_limit", np.inf))
        # A linear program's clock runs on from one solve to the next.
        highs.setOptionValue(
            "time_limit", float(limit) + (0 if self._integer else highs.getRunTime())
        )
        if own_limit := "qp_iteration_limit" not in self._options:
            highs.setOptionValue("qp_iteration_limit", 1000 + 3 * len(self._variables))
        if "threads" in self._options:
            # HiGHS keeps the threads of a process's first run, and refuses any other number.
            highspy.Highs.resetGlobalScheduler(True)

        def poll(event: Any) -> None:
            if monitor.interrupted:
                event.interrupt()

        highs.cbMipInterrupt.subscribe(poll)
        highs.run()
        highs.cbMipInterrupt.clear()
        ending, point = highs.getModelStatus().name, np.array(highs.getSolution().col_value)
        circled = quadratic and own_limit and ending == "kIterationLimit"
        status = "failed" if circled else STATUS.get(ending, "failed")
        feasible = status == "optimal" or (
            status == "stopped" and highs.getInfo().primal_solution_status == 2
        )
        if quadratic and status == "failed":
            # The active-set method sometimes cycles, or ends a little short of the optimum.
            feasible = (
                len(point) == len(self._variables) and self._violation(point) <= NEARLY_FEASIBLE
            )
        return status, point if feasible else None

    def _matrix(self) -> tuple[Any, sparse.csc_array]:
        """The scaled linear program as HiGHS holds it, and its rows."""
        lp = self._highs.getLp()
        parts = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        by_row = lp.a_matrix_.format_ == highspy.MatrixFormat.kRowwise
        kind = sparse.csr_array if by_row else sparse.csc_array
        return lp, sparse.csc_array(kind(parts, (lp.num_row_, lp.num_col_), float))

    def _violation(self, point: Floats) -> float:
        lp, matrix = self._matrix()
        values = np.append(point, matrix @ point)
        lower = np.append(lp.col_lower_, lp.row_lower_)
        upper = np.append(lp.col_upper_, lp.row_upper_)
        return float(abs(values - np.clip(values, lower, upper)).max())

    def _columns(self, variables: Any) -> list[int]:
        for variable in variables:
            if id(variable) not in self._column:
                self._column[id(variable)] = len(self._variables)
                self._variables.append(variable)
        return [self._column[id(variable)] for variable in variables]

    def _create_columns(self, rows: sparse.csr_array) -> None:
        """Make the new columns, with units from these rows."""
        if not (new := self._variables[len(self._unit) :]):
            return
        self._highs.addVars(len(new), np.zeros(len(new)), np.zeros(len(new)))
        declared = [
            declared_unit(self._model, v) if self._scaled and v.is_continuous() else 1.0
            for v in new
        ]
        self._unit = with_derived_units(rows, np.append(self._unit, declared))

    def _pass_rows(self) -> None:
        wanted = active(self._model, pyo.Constraint)
        present, stays = set(map(id, self._rows)), set(map(id, wanted))
        if gone := [i for i, row in enumerate(self._rows) if id(row) not in stays]:
            self._highs.deleteRows(len(gone), np.array(gone, np.int32))
        added = [row for row in wanted if id(row) not in present]
        self._rows = [row for row in self._rows if id(row) in stays] + added
        if not added:
            return
        sides, start = [], [0]
        index: list[int] = []
        data: list[float] = []
        for row in added:
            low, body, high = limits(row)
            if (terms := linear_terms(body)) is None:
                raise _wrong_class(f"{row} is not linear")
            sides.append((low - terms[0], high - terms[0]))
            index += self._columns(terms[1])
            data += terms[2]
            start.append(len(index))
        rows = sparse.csr_array((data, index, start), (len(added), len(self._variables)), float)
        self._create_columns(rows)
        size = np.ones(len(added))
        if self._scaled:
            integer = np.array([not variable.is_continuous() for variable in self._variables], bool)
            size = row_units(rows, self._unit, integer)
        weights = rows.data * self._unit[rows.indices] / np.repeat(size, np.diff(start))
        lower, upper = (side / size for side in np.array(sides, float).T)
        done = self._highs.addRows(
            len(added), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, weights
        )
        if done == highspy.HighsStatus.kError:
            raise SolverError("highs refused a constraint: its numbers are too large")

    def _pass_objective(self) -> None:
        objective = only_objective(self._model)
        stated = objective.expr, objective.sense
        if self._objective and all(map(is_, self._objective, stated)):
            return
        with blaming(objective):
            form = generate_standard_repn(objective.expr, quadratic=True)
        if form.nonlinear_expr is not None:
            raise _wrong_class("the objective is neither linear nor quadratic")
        linear = self._columns(form.linear_vars)
        left, right = (
            self._columns([pair[side] for pair in form.quadratic_vars]) for side in (0, 1)
        )
        size, highs = len(self._variables), self._highs
        self._create_columns(sparse.csr_array((0, size)))
        cost = np.bincount(np.array(linear, int), form.linear_coefs, size) * self._unit
        weights = np.array(form.quadratic_coefs, float) * self._unit[left] * self._unit[right]
        largest = max(abs(cost).max(initial=0), abs(weights).max(initial=0))
        unit = 1.0
        if self._scaled and largest:
            unit = float(power_of_two(np.array(largest))) / (1 if left else LARGEST_COST)
        half = sparse.csc_array((weights / unit, (left, right)), (size, size), float)
        hessian = sparse.csc_array(half + half.T)
        if left and not is_semidefinite(sparse.csr_array(int(objective.sense) * hessian)):
            raise _wrong_class("the objective is quadratic, but not convex")
        highs.changeColsCost(size, np.arange(size), cost / unit)
        highs.changeObjectiveOffset(float(form.constant) / unit)
        highs.changeObjectiveSense(highspy.ObjSense(int(objective.sense)))
        if left or self._hessian is not None:
            lower = sparse.tril(hessian, format="csc")
            triangular = highspy.HessianFormat.kTriangular
            highs.passHessian(size, lower.nnz, triangular, lower.indptr, lower.indices, lower.data)
        self._objective, self._objective_unit = stated, unit
        self._hessian = hessian if left else None

    def _pass_columns(self) -> None:
        size, highs = len(self._variables), self._highs
        sides = np.array([bounds(variable) for variable in self._variables], float).reshape(-1, 2)
        highs.changeColsBounds(size, np.arange(size), *(side / self._unit for side in sides.T))
        integer = np.array([not v.is_continuous() for v in self._variables], np.uint8)
        if integer.any() or self._integer:
            highs.changeColsIntegrality(size, np.arange(size), integer)
        self._integer = bool(integer.any())
        if self._integer and self._hessian is not None:
            raise _wrong_class("the problem has both integer variables and a quadratic objective")
        if self._integer:
            given = np.array(
                [j for j, v in enumerate(self._variables) if v.value is not None], np.int32
            )
            values = np.array([self._variables[j].value for j in given], float)
            highs.setSolution(len(given), given, values / self._unit[given])


def only_objective(model: Model) -> Any:
    if len(objectives := active(model, pyo.Objective)) != 1:
        raise ModelError(
            f"a solver needs one active objective, and the model has {len(objectives)}"
        )
    return objectives[0]


def _wrong_class(reason: str) -> WrongClass:
    return WrongClass(f"highs cannot solve this problem: {reason}. Use ipopt, scip or gurobi")
