import itertools
import shutil
import sys

import highspy
import pyomo.environ as pyo
import pytest
from pytest import approx
from truth import linear, two_roads

import tollset
from tollset import Solver, SolverError, Study, goals, policies
from tollset.solvers.backends import piqp
from tollset.solvers.runtime import Monitor

PACKAGES = {
    "highs": "highspy",
    "ipopt": "cyipopt",
    "gurobi": "gurobipy",
    "xpress": "xpress",
    "scip": "pyscipopt",
}


@pytest.fixture(params=PACKAGES)
def solver(request):
    pytest.importorskip(PACKAGES[request.param])
    return request.param


def test_both_stages_with_each_solver(nine, solver):
    assert nine.solve(solver=solver).summary["revenue"] == approx(887.5722, rel=1e-5)
    study = two_roads()
    study.model.goals.floor = goals.floor(study.model, {2: 4})
    assert study.solve(solver=solver).goals.multiplier.tolist() == approx([-2], abs=1e-5)


def test_diagnoses_with_each_solver(nine, solver):
    with pytest.raises(tollset.ModelError, match="unbounded"):
        nine.solve("max_revenue", toll_solver=solver)
    nine.model.policy.low = policies.bounds(nine.model, 0, 3)
    shortfall = nine.solve().summary["toll_shortfall"]
    assert nine.solve(toll_solver=solver).summary["toll_shortfall"] == approx(shortfall, rel=1e-5)


def test_booths_with_each_solver(nine, solver):
    nine.model.policy.limits = policies.bounds(nine.model, 0, 100)
    if solver == "ipopt":
        with pytest.raises(SolverError, match="ipopt cannot solve.*integer"):
            nine.solve("min_booths", toll_solver=solver)
    else:
        summary = nine.solve("min_booths", toll_solver=solver).summary
        assert (summary["booths"], summary["proven_optimal"]) == (5, True)


def test_highs_reads_constants_and_repeated_variables_under_any_name():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.cuts = pyo.ConstraintList()
    m.cuts.add(2 * m.x + 1 >= 5)
    m.cuts.add(0.5 * m.y + 1.5 * m.y >= 6)
    m.cost = pyo.Objective(expr=m.x + m.y)
    assert Solver("highs").solve(m) == "optimal"
    assert (m.x.value, m.y.value) == approx((2, 3))


def in_centre(m):
    near = [a for a in m.links if {m.tail[a], m.head[a]} & {10, 16, 17}]
    return pyo.Constraint(expr=sum(m.flow[a] * m.cost[a] for a in near) <= 2_400_000)


def test_ipopt_on_a_toll_set_without_an_interior(sioux_falls):
    pytest.importorskip("cyipopt")
    study = Study(sioux_falls)
    study.model.goals.centre = in_centre(study.model)
    assert study.solve(solver="ipopt").summary["revenue"] == approx(440022.187, rel=1e-6)


def cordon(m):
    return goals.total(m, [(8, 16), (9, 10), (11, 10), (15, 10), (18, 16), (19, 17)], 95000)


def above_optimum(ratio):
    def build(m):
        other = Study(m.network)
        other.model.goals.optimum = goals.system_optimum(other.model)
        return goals.capacity(m, -(-ratio * other.equilibrium(gap=1e-12).links.flow // 1))

    return build


@pytest.mark.parametrize(
    ("name", "goal", "revenue"),
    [
        ("SiouxFalls", goals.system_optimum, 2066638.74),
        ("Anaheim", goals.system_optimum, 59768.91),
        ("SiouxFalls", above_optimum(1.05), 412090.293),
        ("SiouxFalls", above_optimum(1.1), 221478.616),
        ("SiouxFalls", above_optimum(1.2), 18737.1996),
        ("SiouxFalls", cordon, 194803.377),
        ("SiouxFalls", in_centre, 440022.187),
    ],
)
@pytest.mark.slow
def test_reference_revenues_with_each_toll_solver(data, solver, name, goal, revenue):
    study = Study(tollset.read_network(data / name))
    study.model.goals.goal = goal(study.model)
    result = study.solve(toll_solver=solver)
    assert (result.status, result.summary["revenue"]) == ("solved", approx(revenue, rel=2e-5))


@pytest.mark.parametrize(
    ("package", "interface"),
    [
        ("highspy", "highs"),
        ("highspy", "appsi_highs"),
        ("gurobipy", "gurobi_direct"),
        ("gurobipy", "gurobi_persistent"),
    ],
)
def test_pyomo_solver_instances_persistent_or_not(nine, package, interface):
    pytest.importorskip(package)
    result = nine.solve(toll_solver=pyo.SolverFactory(interface))
    assert result.summary["revenue"] == approx(887.5722, rel=1e-5)


def test_options_reach_the_solver(nine, capfd):
    nine.solve(toll_solver=Solver("highs", {"output_flag": True}))
    assert "HiGHS" in capfd.readouterr().out
    with pytest.raises(SolverError, match="no option colour"):
        nine.solve(toll_solver=Solver("highs", {"colour": 1}))


def test_a_missing_solver_says_how_to_get_it(nine, monkeypatch):
    with pytest.raises(SolverError, match="solver nonesuch is not available"):
        nine.solve(solver="nonesuch")
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(SolverError, match=r"pip install '\.\[ipopt-binary\]'"):
        nine.solve(solver="ipopt")
    study = two_roads()
    study.model.goals.curved = pyo.Constraint(expr=study.model.flow[1] ** 2 <= 36)
    for master in "native", "pyomo":
        assert study.solve(master=master).links.toll[1] == approx(2, abs=1e-4)


def test_a_wrong_problem_class_is_named(nine):
    with pytest.raises(SolverError, match="highs cannot solve.*neither linear nor quadratic"):
        nine.solve(pyo.exp(nine.model.toll[1]), toll_solver="highs")


def test_a_licence_limit_is_named():
    gurobi = pytest.importorskip("gurobipy")
    try:
        (model := gurobi.Model()).addVars(3000)
        model.optimize()
        pytest.skip("this Gurobi licence has no size limit")
    except gurobi.GurobiError:
        with pytest.raises(SolverError, match="licence of gurobi does not cover"):
            Study(tollset.example("town")).solve(solver="gurobi")


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_written_models_solve_to_the_same_optimum(nine, tmp_path, ending):
    def solved(path, moved=None):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        if moved:
            highs.changeColBounds(0, moved, moved)
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getObjectiveValue()

    nine.write(path := tmp_path / f"model.{ending}")
    assert solved(path) == approx(887.5722, rel=1e-5)
    two_roads().write(path, "equilibrium")
    assert solved(path) == approx(7 + 49 / 2 + 15 + 9 / 2)
    # The master is in changes of flow: no change is best, and any other costs something.
    two_roads().write(path, "master")
    assert solved(path) == approx(0, abs=1e-3) and solved(path, moved=1) > 0.1
    with pytest.raises(tollset.ModelError, match=r"try \.nl"):
        nine.write(path, "equilibrium")


@pytest.mark.parametrize("stage", ["equilibrium", "master", "tolls"])
def test_every_stage_can_be_written_as_nl(nine, tmp_path, stage):
    nine.write(path := tmp_path / "model.nl", stage)
    header = path.read_text().splitlines()
    assert header[0].startswith("g3") and int(header[1].split()[0]) > 10


def test_the_survey_tries_each_solver(cli):
    lines = dict(line.split(None, 1) for line in cli("solvers").output.splitlines())
    assert (lines["highs"], lines["ipopt"]) == ("LP, MILP, QP", "LP, QP, NLP")


@pytest.mark.parametrize(("name", "program"), [("glpk", "glpsol"), ("cbc", "cbc")])
def test_free_solvers_on_the_command_line(nine, name, program, caplog):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    assert nine.solve(toll_solver=name).summary["revenue"] == approx(887.5722, rel=1e-5)
    with pytest.raises(tollset.ModelError, match="unbounded"):
        nine.solve("max_revenue", toll_solver=name)
    nine.model.policy.limits = policies.bounds(nine.model, 0, 20)
    summary = nine.solve("min_booths", toll_solver=name).summary
    assert (summary["booths"], summary["proven_optimal"]) == (5, True)
    nine.model.policy.low = policies.bounds(nine.model, 0, 3)
    shortfall = nine.solve().summary["toll_shortfall"]
    assert nine.solve(toll_solver=name).summary["toll_shortfall"] == approx(shortfall, rel=1e-5)


@pytest.mark.parametrize("options", [{"mip_rel_gap": 0.9}, {"mip_max_nodes": 0}], ids=str)
def test_a_solvers_own_limit_gives_valid_tolls_and_no_false_proof(nine, options):
    nine.model.policy.limits = policies.bounds(nine.model, 0, 20)
    result = nine.solve("min_booths", toll_solver=Solver("highs", options))
    assert result.status == "solved" and result.verify()
    assert result.summary["lower_bound"] < 5 <= result.summary["booths"]
    assert not result.summary["proven_optimal"]


def test_the_pyomo_master_resolves_light_traffic_beside_a_jam():
    links = [(1, 2, 1e-3, 1e-4), (1, 2, 2e-3, 1e-4), (3, 4, 1, 1e7)]
    result = Study(linear(links, {(1, 2): 30, (3, 4): 1})).solve(master="pyomo")
    assert result.status == "solved"
    assert result.links.flow.tolist() == approx([20, 10, 1], rel=1e-5)


@pytest.mark.parametrize(("seconds_left", "is_solved"), [(1000, True), (0.5, False)])
def test_piqp_takes_only_the_steps_that_its_first_says_there_is_time_for(
    monkeypatch, seconds_left, is_solved
):
    class Ticking(Monitor):
        """Each look at the clock finds it a second later."""

        ticks, remaining = itertools.count(), seconds_left
        seconds = property(lambda self: next(self.ticks))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 9))
    m.total = pyo.Constraint(expr=sum(m.x.values()) >= 6)
    m.squares = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    monkeypatch.setattr(piqp, "QUICK_SIZE", 0)
    solver = piqp.HighsAndPiqp(exact_zeros=False)
    solver._pass(m)
    assert (solver._by_interior_point(Ticking(), 0) is not None) == is_solved
