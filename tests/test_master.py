"""The native master's two methods, against each other and against SciPy."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import minimize

import tollset
from tollset.solvers.master.interior_point import solve_with_goals
from tollset.solvers.master.shifts import ShiftProblem, descend
from tollset.solvers.problem.costs import Quadratic
from tollset.solvers.runtime import Monitor


@pytest.mark.parametrize("seed", range(5))
def test_sweeps_at_a_gentle_penalty_end_where_a_hard_limit_would(seed, monkeypatch):
    monkeypatch.setattr("tollset.solvers.master.shifts.SWEEPS_WITH_GOALS", 10**6)
    random = np.random.default_rng(seed)
    matrix = random.integers(-1, 2, (5, 20)).astype(float)
    cost, curvature, room = random.uniform(1, 3, 20), random.uniform(0.5, 2, 20), np.ones(5)
    goal = -cost * (random.random(20) < 0.7)
    limit = np.full(1, -np.inf), np.zeros(1), np.full(1, 1e9)
    model = Quadratic(cost, curvature, sparse.csr_array(goal[None]), *limit)
    problem = ShiftProblem(sparse.csr_array(matrix), -room, room, model, np.zeros(20, bool))
    exact = minimize(
        lambda y: y @ matrix @ cost + curvature @ (y @ matrix) ** 2 / 2,
        0 * room,
        method="SLSQP",
        bounds=[(-1, 1)] * 5,
        constraints={"type": "ineq", "fun": lambda y: -y @ matrix @ goal},
        options={"ftol": 1e-14},
    )
    shift, multipliers, converged = descend(problem, np.zeros(1), 1e-8)
    assert converged and shift == approx(exact.x, abs=1e-6)
    assert multipliers[0] > 0
    assert multipliers == approx(solve_with_goals(problem, np.zeros(1), 1e-9, Monitor())[1])


def test_a_master_on_which_the_active_set_method_fails_goes_to_ipopt():
    """The least of 100 f² + (f - 0.3)² has the norm 3 / √101."""
    rows = [(1, 4, 1, 1, 0.15, 1), (3, 5, 1, 2, 0.15, 4), (1, 3, 2, 1, 0.15, 1), (4, 5, 2, 2, 1, 1)]
    columns = ["from", "to", "free_time", "capacity", "b", "power"]
    links = pd.DataFrame([*rows, (1, 4, 1, 2, 1, 2)], columns=columns)
    study = tollset.Study(tollset.read_network(links, demand={(1, 5): 2}))
    m = study.model
    m.goals.cap = tollset.goals.capacity(m, {2: 0})
    m.goals.counts = tollset.goals.target(m, {5: 0, 2: 0.3})
    m.weight[m.goals.cap] = 10
    norm = study.solve(master="pyomo").summary["adjustment_norm"]
    assert norm == pytest.approx(3 / 101**0.5, abs=1e-5)
