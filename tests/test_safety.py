"""Other people's scenarios, results and networks run nothing, and touch no other file."""

import csv
import gzip
import itertools
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import h5py
import highspy
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from truth import two_roads

import tollset
from tollset import InputError, Study, UserClass, goals, policies
from tollset.tables.text import MOST

BRAESS = tollset.example("braess")


def scenario(tmp_path, solver):
    (tmp_path / "links.csv").write_text("from,to,capacity,free_time\n1,2,9,4\n1,2,9,5\n")
    (tmp_path / "demand.csv").write_text("origin,destination,volume\n1,2,20\n")
    goal = '[[goals]]\ntype = "system_optimum"\n'
    (tmp_path / "s.toml").write_text(f'[network]\npath = "."\n{goal}[solver]\n{solver}\n')
    return tmp_path / "s.toml"


@pytest.mark.parametrize(
    ("solver", "named"),
    [
        ('name = "asl:./run"', "asl:./run"),
        ('toll_solver = "highs.sh"', "highs.sh"),
        ('toll_solver = "gams"', "gams"),
        ('options = { log_file = "x" }', "log_file"),
        ("toll_options = { write_model_to_file = true }", "write_model_to_file"),
        ('name = "ipopt"\ntoll_options = { hsllib = "evil" }', "hsllib"),
        ('name = "ipopt"\noptions = { option_file_name = "opt" }', "option_file_name"),
        ('toll_solver = "gurobi"\ntoll_options = { ResultFile = "a" }', "ResultFile"),
        ('toll_solver = "glpk"\ntoll_options = { write = 1 }', "write"),
        ('toll_solver = "glpk"\ntoll_options = { nopresol = "--output" }', "number or a word"),
        ('toll_solver = "cbc"\ntoll_options = { sec = "1 -solu x" }', "number or a word"),
    ],
)
def test_a_scenario_names_only_known_solvers_and_harmless_options(tmp_path, solver, named):
    with pytest.raises(InputError, match=rf"s.toml, line \d.*{named}.*--trust"):
        tollset.read_study(scenario(tmp_path, solver))


def test_a_trusted_scenario_keeps_its_freedom(tmp_path, cli):
    path = scenario(tmp_path, 'toll_options = { log_file = "mine.log", output_flag = true }')
    assert cli("solve", path).exit_code == 2 and not Path("mine.log").exists()
    assert cli("solve", path, "--trust").exit_code == 0 and Path("mine.log").exists()
    harmless = 'name = "HiGHS"\noptions = { mip_rel_gap = 1e-6, presolve = "off" }'
    assert tollset.read_study(scenario(tmp_path, harmless)).solve().status == "solved"


@pytest.fixture
def received(tmp_path):
    """A result from someone else, beside a folder of the user's own."""
    Study(BRAESS).solve().save(tmp_path / "received")
    (tmp_path / "mine").mkdir()
    for name in "links.csv", "notes.txt":
        (tmp_path / "mine" / name).write_text("mine")
    yield tmp_path / "received"
    own = {f.name: (f.read_text(), f.stat().st_nlink) for f in (tmp_path / "mine").iterdir()}
    assert own == {"links.csv": ("mine", 1), "notes.txt": ("mine", 1)}


def test_saving_over_a_received_result_follows_neither_its_links_nor_its_names(received):
    mine, summary = received.parent / "mine", json.loads((received / "summary.json").read_text())
    summary["files"] += ["../mine/notes.txt", str(mine / "notes.txt"), ".."]
    (received / "summary.json").write_text(json.dumps(summary))
    (received / "links.csv").unlink()
    (received / "links.csv").symlink_to(mine / "links.csv")
    (received / ".tollset-staging-1").symlink_to(mine)
    Study(BRAESS).solve().save(received)
    assert len(pd.read_csv(received / "links.csv")) == 5


def test_a_received_sweep_is_not_written_through_a_link(received):
    (sweep := received / "sweep").mkdir()
    (sweep / "points").symlink_to(received.parent / "mine")
    with pytest.raises(InputError, match="leads out of the folder"):
        tollset.sweep(Study(BRAESS), {"demand": [1]}, out=sweep)


@pytest.mark.parametrize("name", ["head", "through", "destination", "zone_start", "delay.b"])
def test_stored_arrays_are_checked_before_any_kernel_trusts_them(received, name):
    arrays, key = dict(np.load(received / "state.npz")), f"travel.network.{name}"
    arrays[key] = arrays[key] + 10**6 if name in ("destination", "zone_start") else arrays[key][:1]
    np.savez(received / "state.npz", **arrays)
    with pytest.raises(InputError, match="damaged"):
        tollset.load(received)


@pytest.mark.parametrize("value", ["x", [[1]], {"a": 1}])
def test_a_field_of_the_wrong_kind_is_refused_as_damage(received, value):
    arrays = dict(np.load(received / "state.npz"))
    for field in "summary.revenue", "summary.status", "accuracy.gap", "travel.classes", "history":
        document = holder = json.loads(arrays["document"].tobytes())
        *parents, key = field.split(".")
        for parent in parents:
            holder = holder[parent]
        holder[key] = value
        text = np.frombuffer(json.dumps(document).encode(), np.uint8)
        np.savez(received / "state.npz", **arrays | {"document": text})
        with pytest.raises(InputError, match="damaged"):
            tollset.load(received)


def test_files_that_point_to_other_files_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "secret.h5", "w") as file:
        file["m"] = np.ones((4, 4))
    with h5py.File(tmp_path / "trips.omx", "w") as file:
        file["data/m"] = h5py.ExternalLink(str(tmp_path / "secret.h5"), "m")
    with pytest.raises(InputError, match="another file"):
        tollset.read_network(BRAESS.links, demand=tmp_path / "trips.omx", lookup="position")
    (tmp_path / "links.fgb").write_bytes(b"fgb\x03<OGRVRTDataSource></OGRVRTDataSource>")
    with pytest.raises(InputError, match="only points to other data"):
        tollset.read_network(tmp_path / "links.fgb", demand={})
    with sqlite3.connect(tmp_path / "p.sqlite") as database:
        endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"
        database.execute(f"CREATE VIEW links AS {endless}")
    with pytest.raises(InputError, match="not an AequilibraE project"):
        tollset.read_network(tmp_path / "p.sqlite", demand={})


@pytest.mark.parametrize("name", ["a\r=1+1", "a\r\n=1+1", "\t=1+1", "a\n@x"])
def test_a_name_stays_one_cell_of_text(tmp_path, name):
    links = BRAESS.links.set_axis(pd.Index([name + "!", 2, 3, 4, 5], name="link"))
    Study(BRAESS.with_links(links)).solve().save(tmp_path)
    with open(tmp_path / "links.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert len(rows) == 6 and rows[1][0].lstrip("'") == name + "!"
    assert rows[1][0].lstrip()[0] in "'a"


def test_control_characters_never_reach_a_terminal(tmp_path, cli):
    bad = "\x1b]0;x\x07\x9b2J\u202e"
    Path("links.csv").write_text(f"link,from,to,capacity,free_time,period{bad}\n{bad},1,2,9,4,3\n")
    Path("demand.csv").write_text("origin,destination,volume\n1,2,5\n")
    study = tollset.Study(network := tollset.read_network("."), classes=[UserClass(bad, 1)])
    study.model.goals.cap = goals.capacity(study.model, 1)
    with pytest.raises(InputError) as refusal:
        tollset.read_network(".", columns={"speed": bad})
    result = study.solve()
    shown = [cli("check", ".").output, cli("solve", ".").output, str(refusal.value)]
    shown += map(
        repr, (study, result, network.account, tollset.compare({bad: result, "b": result}))
    )
    assert all("\\x1b" in text and not set(text) & set("\x1b\x07\x9b\u202e") for text in shown)


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "xlsx", "parquet", "tntp"])
def test_a_table_past_its_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, ending):
    monkeypatch.setitem(MOST, "cells", 50)
    monkeypatch.setattr("tollset.tables.table.Table.__init__", None)
    links, path = pd.concat([BRAESS.links] * 9), tmp_path / f"links.{ending}"
    write = {"xlsx": links.to_excel, "parquet": links.to_parquet}.get(ending, links.to_csv)
    if ending == "tntp":
        path.write_text("1\t2\t9\t1\t1\t;\n" * 30)
    else:
        write(path)
    with pytest.raises(InputError, match="cells are more than the limit of 50"):
        tollset.read_network(path, demand={})


def test_a_packed_demand_of_too_many_rows_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(MOST, "rows", 100)
    (tmp_path / "od.gz").write_bytes(gzip.compress(b"o,d,trips\n" + b"1,2,1\n" * 200))
    with pytest.raises(InputError, match="200 rows are more than"):
        tollset.read_network(BRAESS.links, demand=tmp_path / "od.gz")


def test_counts_have_limits():
    with pytest.raises(InputError, match="100,000 points"):
        tollset.sweep(Study(BRAESS), {"demand": range(400), "toll[4]": range(400)})
    with pytest.raises(InputError, match="100,000 points"):
        tollset.site_curve(Study(BRAESS), itertools.count())
    with pytest.raises(InputError, match="count must be less than or equal to 200"):
        UserClass("car", 1, value_of_time=1).lognormal(0.5, 10**9)
    with pytest.raises(InputError, match="at most 200 classes"):
        Study(BRAESS, classes=[UserClass(str(k), 1 / 256) for k in range(256)])


@pytest.mark.slow
def test_a_damaged_kernel_cache_is_done_without_and_mended(tmp_path):
    code = "from tollset.network.paths.kernels import kernel\n@kernel\ndef f(x): return x + 1\n"
    (tmp_path / "own.py").write_text(code + "print(f(1), len(f.stats.cache_hits))")
    own = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        words = [sys.executable, tmp_path / "own.py"]
        return subprocess.run(words, env=own, capture_output=True, text=True).stdout.strip()

    assert run() == "2 0"
    for data in (tmp_path / "cache").rglob("*.nbc"):
        data.write_bytes(data.read_bytes()[:99])
    assert [run(), run()] == ["2 0", "2 1"]


def test_ctrl_c_ends_a_curve_and_keeps_no_unfinished_point(tmp_path, monkeypatch):
    from tollset.solvers.bilevel.follower import Follower

    respond = Follower.respond
    monkeypatch.setattr(
        Follower, "respond", lambda *given: signal.raise_signal(signal.SIGINT) or respond(*given)
    )
    with pytest.raises(KeyboardInterrupt):
        tollset.site_curve(Study(tollset.example("ninenode")), [1, 2], out=tmp_path)
    assert not (tmp_path / "points").exists()


@pytest.mark.parametrize("ending", ["lp", "mps"])
@pytest.mark.parametrize("objective", ["max_revenue", "min_booths"])
def test_model_files_have_one_optimum_in_highs_cbc_and_glpk(tmp_path, ending, objective):
    ids = ["a b", "a-b", "Ø" * 300, "e1", "free"]
    study = Study(BRAESS.with_links(BRAESS.links.set_axis(pd.Index(ids, name="link"))))
    m, path = study.model, str(tmp_path / f"m.{ending}")
    m.goals.cap, m.policy.top = goals.capacity(m, {"e1": 1}), policies.bounds(m, -3, 9)
    (best,) = study.solve(objective, free_tolls=True).summary["objective_values"]
    best *= -1 if (ending, objective) == ("mps", "max_revenue") else 1
    study.write(path, objective=objective, free_tolls=True)
    (highs := highspy.Highs()).silent()
    highs.readModel(path)
    highs.run()
    assert highs.getObjectiveValue() == approx(best)
    if not (shutil.which("cbc") and shutil.which("glpsol")):
        pytest.skip("CBC or GLPK is not installed")
    subprocess.run(["cbc", path, "solve", "solu", tmp_path / "cbc"], capture_output=True)
    assert float((tmp_path / "cbc").read_text().split("\n")[0].split()[-1]) == approx(best)
    form = "--cpxlp" if ending == "lp" else "--freemps"
    subprocess.run(["glpsol", form, path, "-w", tmp_path / "glpk"], capture_output=True)
    (line,) = (row for row in (tmp_path / "glpk").read_text().split("\n") if row.startswith("s "))
    assert float(line.split()[-1]) == approx(best)


def test_a_model_file_that_cannot_be_written_names_itself(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="m.lp: could not be written"):
        two_roads().write(tmp_path / "m.lp", "equilibrium")
