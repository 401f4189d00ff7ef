"""HiGHS through highspy, kept alive between solves of a growing model.

Pyomo's own interface takes longer to pass ten thousand cuts than HiGHS takes to use them.
"""

from collections.abc import Mapping
from operator import is_
from typing import Any

import highspy
import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.repn.standard_repn import generate_standard_repn
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.base import Model
from tollset.solvers.backends.adapter import Outcome, Status, WrongClass
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.reading import active, bounds, limits

DEFAULTS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-9,
    "qp_regularization_value": 1e-12,
}
STATUS: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "no optimum",
    "kTimeLimit": "stopped",
    "kInterrupt": "stopped",
}


class Highs:
    name = "highs"

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        self._reset(None)

    def _reset(self, model: Model) -> None:
        self._model, self._highs = model, highspy.Highs()
        self._variables: list[Any] = []
        self._column: dict[int, int] = {}
        self._rows: list[Any] = []
        self._objective: Any = None
        self._quadratic = self._integer = False
        for option, setting in (DEFAULTS | self._options).items():
            if self._highs.setOptionValue(option, setting) != highspy.HighsStatus.kOk:
                raise SolverError(f"highs has no option {option} that takes {setting!r}")

    def solve(self, model: Model, monitor: Monitor) -> Outcome:
        if model is not self._model:
            self._reset(model)
        highs = self._highs
        self._pass_rows()
        self._pass_objective()
        self._pass_columns()
        limit = min(monitor.remaining, self._options.get("time_limit", np.inf))
        # A linear program's clock runs on from one solve to the next.
        highs.setOptionValue("time_limit", limit + (0 if self._integer else highs.getRunTime()))

        if "qp_iteration_limit" not in self._options:
            highs.setOptionValue("qp_iteration_limit", 1000 + 3 * len(self._variables))

        def poll(event: Any) -> None:
            if monitor.interrupted:
                event.interrupt()

        highs.cbMipInterrupt.subscribe(poll)
        highs.run()
        if highs.getModelStatus().name not in STATUS and not self._quadratic:
            # An old basis can be too ill-conditioned to go on from.
            highs.clearSolver()
            highs.run()
        if highs.getModelPresolveStatus().name == "kInfeasible":
            # Presolve can misjudge rows that are as narrow as its tolerance.
            highs.setOptionValue("presolve", "off")
            highs.run()
            highs.setOptionValue("presolve", self._options.get("presolve", "choose"))
        highs.cbMipInterrupt.clear()
        status, info = STATUS.get(highs.getModelStatus().name, "failed"), highs.getInfo()
        feasible = status == "optimal" or (self._integer and info.primal_solution_status == 2)
        if self._quadratic and status == "failed":
            # The active-set method sometimes circles, or ends a little short of the optimum.
            feasible = self._is_feasible(np.array(highs.getSolution().col_value))
        if feasible:
            for variable, found in zip(self._variables, highs.getSolution().col_value, strict=True):
                variable.set_value(found, skip_validation=True)
        return Outcome(status, feasible, info.mip_dual_bound if self._integer else None)

    def _is_feasible(self, point: Any) -> bool:
        lp = self._highs.getLp()
        if len(point) != lp.num_col_:
            return False
        parts = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        by_row = lp.a_matrix_.format_ == highspy.MatrixFormat.kRowwise
        matrix = (sparse.csr_array if by_row else sparse.csc_array)(
            parts, (lp.num_row_, len(point))
        )
        values = np.append(point, matrix @ point)
        lower = np.append(lp.col_lower_, lp.row_lower_)
        upper = np.append(lp.col_upper_, lp.row_upper_)
        return bool(abs(values - np.clip(values, lower, upper)).max() <= 1e-6)

    def _columns(self, variables: Any) -> list[int]:
        for variable in variables:
            if id(variable) not in self._column:
                self._column[id(variable)] = len(self._variables)
                self._variables.append(variable)
        return [self._column[id(variable)] for variable in variables]

    def _create_columns(self) -> None:
        if count := len(self._variables) - self._highs.getNumCol():
            self._highs.addVars(count, np.zeros(count), np.zeros(count))

    def _pass_rows(self) -> None:
        wanted = active(self._model, pyo.Constraint)
        present, stays = set(map(id, self._rows)), set(map(id, wanted))
        if gone := [i for i, row in enumerate(self._rows) if id(row) not in stays]:
            self._highs.deleteRows(len(gone), np.array(gone, np.int32))
        added = [row for row in wanted if id(row) not in present]
        self._rows = [row for row in self._rows if id(row) in stays] + added
        lower, upper, start = [], [], []
        index: list[int] = []
        data: list[float] = []
        for row in added:
            low, body, high = limits(row)
            constant, variables, weights = _linear(body)
            lower.append(low - constant)
            upper.append(high - constant)
            start.append(len(index))
            index += self._columns(variables)
            data += weights
        self._create_columns()
        done = self._highs.addRows(len(added), lower, upper, len(index), start, index, data)
        if done == highspy.HighsStatus.kError:
            raise SolverError("highs refused a constraint: its numbers are too large")

    def _pass_objective(self) -> None:
        (objective,) = active(self._model, pyo.Objective)
        stated = objective.expr, objective.sense
        if self._objective and all(map(is_, self._objective, stated)):
            return
        self._objective = stated
        form = generate_standard_repn(objective.expr, quadratic=True)
        if form.nonlinear_expr is not None:
            raise _wrong_class("the objective is neither linear nor quadratic")
        linear = self._columns(form.linear_vars)
        left, right = (
            [self._columns([p[side]])[0] for p in form.quadratic_vars] for side in (0, 1)
        )
        self._create_columns()
        size, highs = len(self._variables), self._highs
        highs.changeColsCost(size, np.arange(size), np.bincount(linear, form.linear_coefs, size))
        highs.changeObjectiveOffset(float(form.constant))
        highs.changeObjectiveSense(highspy.ObjSense(int(objective.sense)))
        if left or self._quadratic:
            half = sparse.csc_array((form.quadratic_coefs, (left, right)), (size, size), float)
            lower = sparse.tril(half + half.T, format="csc")
            triangular = highspy.HessianFormat.kTriangular
            highs.passHessian(size, lower.nnz, triangular, lower.indptr, lower.indices, lower.data)
        self._quadratic = bool(left)

    def _pass_columns(self) -> None:
        size, highs = len(self._variables), self._highs
        lower, upper = np.array([bounds(variable) for variable in self._variables], float).T
        highs.changeColsBounds(size, np.arange(size), lower.copy(), upper.copy())
        integer = np.array([not v.is_continuous() for v in self._variables], np.uint8)
        if integer.any() or self._integer:
            highs.changeColsIntegrality(size, np.arange(size), integer)
        self._integer = bool(integer.any())
        if self._integer and self._quadratic:
            raise _wrong_class("the problem has both integer variables and a quadratic objective")
        if self._integer:
            given = [j for j, v in enumerate(self._variables) if v.value is not None]
            values = np.array([self._variables[j].value for j in given], float)
            highs.setSolution(len(given), np.array(given, np.int32), values)


def _linear(body: Any) -> tuple[float, Any, Any]:
    if type(body) is LinearExpression and all(
        type(t) is VarData or (type(t) is MonomialTermExpression and type(t.args[0]) is float)
        for t in body.args
    ):
        # A plain weighted sum of distinct variables, as cuts are, needs no slow standard form.
        terms = [t.args if type(t) is MonomialTermExpression else (1.0, t) for t in body.args]
        if len({id(term[1]) for term in terms}) == len(terms):
            return 0, [term[1] for term in terms], [term[0] for term in terms]
    form = generate_standard_repn(body, quadratic=False)
    if not form.is_linear():
        raise _wrong_class("a constraint is not linear")
    return form.constant, form.linear_vars, form.linear_coefs


def _wrong_class(reason: str) -> WrongClass:
    return WrongClass(f"highs cannot solve this problem: {reason}. Use ipopt, scip or gurobi")
