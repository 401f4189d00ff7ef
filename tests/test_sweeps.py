import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from truth import two_roads

import tollset
from tollset import goals, objectives, policies


@pytest.fixture
def study():
    """The toll for a limit u on the first road is 4 + d - 2u."""
    study = two_roads()
    study.model.goals.cap = goals.capacity(study.model, {1: 6})
    return study


@pytest.fixture
def here():
    with ThreadPoolExecutor(1) as executor:
        yield {"executor": executor, "workers": 1}


@pytest.mark.slow
def test_a_grid_in_spawned_processes(study):
    found = tollset.sweep(study, {"goals.cap": [4, 5, 6], "demand": [1, 1.2]})
    assert found.table["goals.cap"].tolist() == [4, 5, 6, 4, 5, 6]
    assert found.table.max_toll.tolist() == approx([6, 4, 2, 8, 6, 4], abs=1e-5)
    assert [len(line.get_xdata()) for line in found.plot().axes[0].lines] == [3, 3]
    assert study.solve().summary["max_toll"] == approx(2, abs=1e-5)


def test_parameters_factors_policies_and_objectives(study, here):
    m = study.model
    m.most = pyo.Param(initialize=9, mutable=True)
    m.policy.ceiling = policies.bounds(m, upper=m.most)
    table = tollset.sweep(study, {"most": [3, 9], "goals.cap:scale": [1, 0.5]}, **here).table
    assert table.status.tolist() == ["solved", "solved", "tolls_insufficient", "solved"]
    vary = {"objective": ["min_revenue", "max_revenue"], "policy.ceiling": [5]}
    assert tollset.sweep(study, vary, free_tolls=True, **here).table.revenue.tolist() == approx(
        [12, 42]
    )
    with pytest.raises(tollset.InputError, match="did you mean 'goals.cap'"):
        tollset.sweep(study, {"goal.cap": [1]})


def test_neighbours_warm_start_each_other(here):
    town = tollset.read_study(tollset.io.detect.EXAMPLES / "town/scenario.toml")
    rounds = tollset.sweep(town, {"goals.centre": [8000, 7995]}, **here).table.rounds
    assert rounds[1] < rounds[0]


@pytest.mark.slow
def test_a_failed_point_or_a_crashed_worker_spares_the_rest(study):
    def crashing(model):
        if model.flow[1] < 4.5:
            os._exit(1)
        return objectives.min_revenue(model)

    vary = {"goals.cap": [4, 5], "demand": [1, -1]}
    table = tollset.sweep(study, vary, objective=crashing, workers=1).table
    assert table.status.tolist() == ["failed", "solved", "failed", "failed"]
    assert "BrokenProcessPool" in table.error[0] and "or equal to 0" in table.error[3]


def test_a_stopped_sweep_resumes(study, here, tmp_path):
    def stop(record):
        if record["round"] == 2:
            raise KeyboardInterrupt

    vary, solved = {"goals.cap": [3, 4, 5, 6]}, []
    with pytest.raises(KeyboardInterrupt):
        tollset.sweep(study, vary, out=tmp_path, progress=stop, **here)
    table = tollset.sweep(study, vary, out=tmp_path, progress=solved.append, **here).table
    assert [record["goals.cap"] for record in solved] == [5, 6]
    assert table.max_toll.tolist() == approx([8, 6, 4, 2], abs=1e-5)
    study.model.cost[2] = 6 + study.model.flow[2]
    with pytest.raises(tollset.InputError, match="another study"):
        tollset.sweep(study, vary, out=tmp_path, **here)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(study, tmp_path, cli):
    from distributed import Client, LocalCluster

    fuse = tmp_path / "fuse"
    fuse.touch()

    def dying_once(model):
        if 4.5 < model.flow[1] < 5.5 and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), 9)
        return objectives.min_revenue(model)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        vary = {"goals.cap": [4, 5, 6, 3]}
        table = tollset.sweep(
            study, vary, executor=client.get_executor(), objective=dying_once
        ).table
        done = cli(
            "sweep", "town", "--vary", "demand=0.9,1", "--scheduler", cluster.scheduler_address
        )
    assert not fuse.exists()
    assert table.max_toll.tolist() == approx([6, 4, 2, 8], abs=1e-5)
    assert done.exit_code == 0


@pytest.mark.slow
def test_the_command(cli):
    line = "sweep", "town", "--vary", "goals.centre=7600:8000:3", "--workers", 1
    assert cli(*line).exit_code == 0
    first = pd.read_csv("sweep/sweep.csv")
    assert first.max_toll.is_monotonic_decreasing and Path("sweep/sweep.png").exists()
    assert cli(*line).exit_code == 0
    assert pd.read_csv("sweep/sweep.csv").equals(first)
    assert cli("sweep", "town", "--vary", "goals.centre=wide").exit_code == 2


def test_several_threads(study):
    with ThreadPoolExecutor(3) as executor:
        found = tollset.sweep(
            study, {"goals.cap": [1, 2, 3, 4, 5, 6]}, executor=executor, workers=3
        )
    assert found.table.revenue.tolist() == approx([u * (14 - 2 * u) for u in range(1, 7)])


def test_a_journal_of_another_objective_is_not_resumed(study, here, tmp_path):
    study.model.policy.limits = policies.bounds(study.model, 0, 5)
    options = here | {"free_tolls": True, "out": tmp_path}
    tollset.sweep(
        study, {"goals.cap": [6]}, objective=lambda m: objectives.min_revenue(m), **options
    )
    with pytest.raises(tollset.InputError, match="another"):
        tollset.sweep(
            study, {"goals.cap": [6]}, objective=lambda m: objectives.max_revenue(m), **options
        )


def test_a_goal_with_flows_on_both_sides_has_no_limit_to_vary(study, here):
    m = study.model
    m.goals.ratio = pyo.Constraint(expr=m.flow[1] <= m.flow[2] + 1)
    with pytest.raises(tollset.TollsetError, match="goals.ratio"):
        tollset.sweep(study, {"goals.ratio": [1, 2]}, **here)


def test_a_sweep_of_an_earlier_release_opens_and_is_not_resumed(study, here, tmp_path):
    out = shutil.copytree(Path(__file__).parent / "stored" / "sweep-4eb77f1", tmp_path / "out")
    stored, written = tollset.load(out), pd.read_csv(out / "sweep.csv")
    assert stored.varied == ["goals.cap"]
    pd.testing.assert_frame_equal(stored.table.drop(columns="error"), written.drop(columns="error"))
    with pytest.raises(tollset.InputError, match="another release.*tollset.load opens it"):
        tollset.sweep(study, {"goals.cap": [20]}, out=out, **here)


def test_a_sweep_opens_as_it_was_returned(here, tmp_path):
    study = tollset.Study(two_roads().network, units=tollset.Units("min", "km", "EUR", 60))
    vary = {"toll[1]": [0, 2, 10], "demand": [1, 1.5]}
    found, stored = tollset.sweep(study, vary, out=tmp_path, **here), tollset.load(tmp_path)
    pd.testing.assert_frame_equal(stored.table, found.table)
    assert stored.table.attrs["units"]["revenue"] == "EUR"
