import csv
import json
import os
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pytest import approx
from truth import codes, linear, two_roads

import tollset
from tollset import InputError, Study, goals
from tollset.solvers.tolls.problem import best_tolls


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def test_a_saved_result_loads_whole_and_warm_starts(tmp_path):
    def build():
        study = Study(tollset.example("ninenode"))
        m = study.model
        m.cost[1] = 5 + pyo.exp(m.flow[1] / 10)
        m.goals.curved = pyo.Constraint(expr=m.flow[6] ** 2 <= 400)
        return study

    result = build().solve()
    result.save(tmp_path)
    loaded = tollset.load(tmp_path)
    for table in "links", "goals", "routes", "contributions", "history":
        assert getattr(loaded, table).equals(getattr(result, table))
    assert loaded.summary == result.summary
    assert loaded.verify()
    assert len(build().equilibrium(warm_start=loaded).history) == 1
    with pytest.raises(InputError, match="other links"):
        two_roads().solve(warm_start=loaded)


def test_the_status_follows_from_the_check_not_from_the_solver(nine, monkeypatch):
    def wrong_tolls(*arguments):
        tolls = best_tolls(*arguments)
        return replace(tolls, found=replace(tolls.found, toll=0.999 * tolls.found.toll))

    monkeypatch.setattr("tollset.solvers.solve.best_tolls", wrong_tolls)
    result = nine.solve()
    assert (result.status, result.summary["proven_optimal"]) == ("not_converged", False)
    assert not result.verify()


def test_tolls_that_break_the_policy_are_no_answer(nine, monkeypatch):
    nine.model.policy.ceiling = tollset.policies.bounds(nine.model, upper=7)
    monkeypatch.setattr("tollset.solvers.tolls.model.TollModel.add_rule", lambda *_: None)
    result = nine.solve(search=False)
    assert result.status == "not_converged" and "rules_broken" in codes(result)
    assert "break policy.ceiling[6]" in str(result)


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("stored/format-*/*")), ids=lambda p: p.name
)
def test_stored_scenarios_and_results_still_open(folder, cli):
    stored = tollset.load(folder)
    assert stored.summary["revenue"] == json.loads((folder / "summary.json").read_text())["revenue"]
    assert cli("verify", folder).exit_code == 0
    again = tollset.read_study(folder / "scenario.toml").solve(warm_start=stored)
    assert again.summary["revenue"] == approx(stored.summary["revenue"], rel=1e-4)


def test_a_time_limit_or_ctrl_c_keeps_the_last_iterate(nine):
    for options in {"time_limit": 0}, {"progress": lambda _: signal.raise_signal(signal.SIGINT)}:
        result = nine.solve(warm_start=False, **options)
        assert result.status == "not_converged"
        assert result.routes.flow.sum() == approx(100)
        assert nine.solve(warm_start=result).status == "solved"


def test_a_full_disk_leaves_the_previous_results(nine, tmp_path, monkeypatch):
    nine.solve().save(tmp_path)
    before, synced = contents(tmp_path), []

    def fill_up(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(InputError, match="No space left"):
        two_roads().solve().save(tmp_path)
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)


@pytest.mark.parametrize(("call", "moves"), [("os.fsync", 1), ("os.replace", 1), ("os.replace", 4)])
@pytest.mark.slow
def test_a_kill_leaves_one_whole_result_and_the_next_save_tidies_up(
    nine, tmp_path, cli, call, moves
):
    nine.solve().save(out := tmp_path / "out")
    script = f"""
import os, tollset
result = tollset.Study(tollset.example("braess")).solve()
real, calls = {call}, set()
def dying(*a):
    if len(calls) == {moves}:
        os._exit(9)
    if a[0] != a[-1] or len(a) == 1:
        calls.add(len(calls))
    real(*a)
{call} = dying
result.save({str(out)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 9
    assert len(tollset.load(out).links) == 18
    assert cli("verify", out).exit_code == (0 if call == "os.fsync" else 1)
    nine.solve().save(out)
    assert not list(out.glob(".*")) and cli("verify", out).exit_code == 0


@pytest.mark.parametrize("name", ["links.csv", "goals.csv", "history.csv", "summary.json"])
def test_verify_names_a_table_of_another_result(tmp_path, cli, name):
    for limit in 5, 6:
        study = two_roads()
        study.model.goals.cap = goals.capacity(study.model, {1: limit})
        study.solve().save(str(limit))
    assert cli("verify", "5").exit_code == 0
    os.replace(f"6/{name}", f"5/{name}")
    done = cli("verify", "5")
    assert done.exit_code == 1 and f"Not verified: {name} no longer matches" in done.output


def test_staging_that_a_kill_left_long_ago_goes_and_that_of_a_running_write_stays(tmp_path):
    for name in "old", "running":
        (tmp_path / f".tollset-staging-{name}").mkdir()
    os.utime(tmp_path / ".tollset-staging-old", (0, 0))
    two_roads().solve().save(tmp_path)
    assert [path.name for path in tmp_path.glob(".*")] == [".tollset-staging-running"]


def test_stored_cases_grow_with_their_number_and_keep_the_account(tmp_path):
    sizes = []
    for count in 10, 50:
        cases = [tollset.Case(f"c{k}", 1 / count, demand={(1, 2): 6 + k}) for k in range(count)]
        result = Study(tollset.example("braess"), cases=cases).evaluate({4: 2})
        result.save(tmp_path)
        with zipfile.ZipFile(tmp_path / "state.npz") as state:
            sizes.append(sum(member.file_size for member in state.infolist()))
    assert sizes[1] < 5 * sizes[0]
    assert tollset.load(tmp_path).case["c7"].summary == result.case["c7"].summary


def test_a_file_that_a_spreadsheet_holds_open(nine, tmp_path, monkeypatch):
    nine.solve().save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    replace = os.replace

    def locked(source, target):
        if tmp_path / "links.csv" in (Path(source), Path(target)):
            raise PermissionError(13, "Access is denied", str(tmp_path / "links.csv"))
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(tollset.TollsetError, match="links.csv"):
        nine.solve("min_max_toll").save(tmp_path)
    assert {name: (tmp_path / name).read_bytes() for name in before} == before
    assert tollset.load(tmp_path).summary["revenue"] == approx(887.5722)


def test_other_files_are_neither_cleared_nor_overwritten(nine, tmp_path):
    result = nine.solve()
    (tmp_path / "links.csv").write_text("my network")
    with pytest.raises(InputError, match="links.csv would be overwritten"):
        result.save(tmp_path)
    (tmp_path / "links.csv").rename(tmp_path / "mine.csv")
    result.save(tmp_path, nine.toll_ranges(result))
    result.save(tmp_path)
    assert (tmp_path / "mine.csv").read_text() == "my network"
    assert not (tmp_path / "ranges.csv").exists()


def test_names_stay_text_in_spreadsheets(tmp_path, cli):
    study = Study(
        linear([("=A1", "-Tøyen", 1, 1), ("=A1", "-Tøyen", 5, 1)], {("=A1", "-Tøyen"): 10})
    )
    study.model.goals.add_component("=SUM(1,2)", goals.floor(study.model, {2: 4}))
    study.solve().save(out := tmp_path / "out")
    links, named = (
        list(csv.DictReader((out / n).open(encoding="utf-8-sig")))
        for n in ("links.csv", "goals.csv")
    )
    assert (links[1]["from"], links[1]["to"], float(links[1]["toll"])) == (
        "'=A1",
        "'-Tøyen",
        approx(-2),
    )
    assert named[0]["goal"] == "'=SUM(1,2)[2]"
    assert tollset.load(out).links["from"][1] == "=A1"
    assert cli("verify", out).exit_code == 0


def test_geojson(nine, tmp_path):
    nine.solve().to_geojson(path := tmp_path / "links.geojson")
    feature = json.loads(path.read_text())["features"][5]
    assert feature["geometry"] == {"type": "LineString", "coordinates": [[1.6, 2], [4.4, 2]]}
    assert feature["properties"]["flow"] == approx(21.303, abs=1e-3)
    with pytest.raises(InputError, match="no coordinates"):
        two_roads().solve().to_geojson(path)
